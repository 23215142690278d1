"""Every query of the Grafana dashboard, against a real Prometheus that scrapes `tenure demo`, and flash."""

import json
import math
import re
import subprocess
import tempfile
import time
import unittest
import urllib.parse
from pathlib import Path

from harness import HTTP, ROOT, TENURE, Server, free_port, is_listening, output_of, wait_until

DASHBOARD = json.loads((ROOT / "examples/grafana.json").read_text())
QUERIES = [(panel["title"], target["expr"]) for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]


class Grafana(unittest.TestCase):
    def start(self, *command, **options):
        process = self.enterContext(subprocess.Popen(command, stderr=subprocess.DEVNULL, text=True, **options))
        self.addCleanup(process.kill)
        return process

    def ask(self, path, **query):
        with HTTP.open(f"http://127.0.0.1:{self.port}/api/v1/{path}?{urllib.parse.urlencode(query)}") as answer:
            return json.load(answer)["data"]

    def has_data(self, query, variables):
        for name, value in variables.items():
            query = query.replace(f"${name}", value)
        return any(math.isfinite(float(row["value"][1])) for row in self.ask("query", query=query)["result"])

    def test_every_query_returns_data(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        demo = self.start(TENURE, "demo", "--duration", "5m", stdout=subprocess.PIPE)
        _, admin, clients = (demo.stdout.readline().split()[-1] for _ in range(3))
        with_flash = self.enterContext(Server("-m", 8, "--flash", f"{folder}/flash:64MiB", "--write-budget", "9TiB"))
        with_flash.cli("tenant", "set", "default", "--max-requests-per-second", 1_000_000, check=True)
        targets = [admin, with_flash.admin]
        job = {"job_name": "tenure", "scrape_interval": "1s", "static_configs": [{"targets": targets}]}
        (folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
        self.port = free_port()
        places = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
        self.start("prometheus", *places, f"--web.listen-address=127.0.0.1:{self.port}")

        def is_scraping():
            try:
                return is_listening(self.port) and self.has_data("tenure_estimated_miss_ratio", {})
            except OSError:
                return False

        wait_until(is_scraping, "the first scrape")
        everything = {"instance": ".+", "tenant": ".+", "__rate_interval": "1m"}
        deadline = time.monotonic() + 120
        while empty := [title for title, query in QUERIES if not self.has_data(query, everything)]:
            self.assertLess(time.monotonic(), deadline, empty)
            # The demo's own writes seldom wait for room. A burst of large ones does.
            flood = ["--reads", 0, "--value-size", 1_000_000, "--connections", 8, "--duration", "1s"]
            output_of(TENURE, "bench", "--server", clients, *flood)
            wide = ["--keys", 30_000, "--value-size", 1000, "--fill", "--duration", "1s"]
            output_of(TENURE, "bench", "--server", f"127.0.0.1:{with_flash.port}", *wide)

        for variable in DASHBOARD["templating"]["list"]:
            if variable["type"] == "query":
                series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
                self.assertTrue(self.ask(f"label/{label}/values", **{"match[]": series.replace("$instance", admin)}))
        for title, query in QUERIES:
            self.assertFalse(self.has_data(query, {**everything, "instance": "another"}), title)

    def test_it_has_the_metrics_of_the_manuals_questions(self):
        table = re.search(r"\| Question \| Metrics \|\n(.*?)\n\n", (ROOT / "docs/operations.md").read_text(), re.S)[1]
        queries = " ".join(query for _, query in QUERIES)
        self.assertEqual([name for name in re.findall(r"tenure_\w+", table) if name not in queries], [])
