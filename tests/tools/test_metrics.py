"""`/metrics` and the operator's examples, against promtool and against `stats`."""

import json
import re
import socket
import subprocess
import tempfile
import unittest
from pathlib import Path

from harness import ROOT, TENURE, Server, wait_until

ALERTS = ROOT / "examples/alerts.yml"
CONFIG = """
memory = "16MiB"
max_value = "64KiB"
policy = "lru"
admin.token = "operator"
tenants.shop = { prefix = "shop:", reserved = "4MiB", token = "shopkeeper" }
tenants.small = { prefix = "small:", max = "512KiB" }
tenants.'o"d\\d' = { prefix = "odd:" }
"""


def send(server, commands):
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as client:
        client.sendall("".join(f"{command}\r\n" for command in [*commands, "quit"]).encode())
        with client.makefile() as replies:
            return replies.read()


def stats(server, group=""):
    return dict(re.findall(r"^STAT (\S+) (\S+)$", send(server, [f"stats {group}"]), re.M))


def store(key, size):
    return f"set {key} 0 0 {size} noreply\r\n{'v' * size}"


def promtool(*arguments, page=None):
    done = subprocess.run(["promtool", *map(str, arguments)], input=page, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr


class Metrics(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.server = server = cls.enterClassContext(Server(config=CONFIG))
        send(server, [store(f"shop:{n}", 100) for n in range(300)])
        send(server, [f"get shop:{n}" for n in range(400)])
        send(server, [f"delete shop:{n}" for n in range(280, 310)])
        send(server, [store("shop:large", 100_000), store("plain", 1), "get plain odd:1"])
        send(server, [store(f"small:{n}", 1000) for n in range(2000)])

    def page(self, token="operator"):
        status, page = self.server.http("GET", "/metrics", token=token)
        self.assertEqual(status, 200)
        return page

    def samples(self, token="operator"):
        return {name: float(value) for name, value in re.findall(r"^tenure_(\S+) (\S+)$", self.page(token), re.M)}

    def busy_page(self):
        """With the estimates, which need traffic."""

        def probe():
            send(self.server, [f"get odd:{n % 50}" for n in range(500)])
            page = self.page()
            return "tenure_estimated_miss_ratio{" in page and page

        return wait_until(probe, "estimates")

    def test_promtool_accepts_the_page(self):
        promtool("check", "metrics", page=self.busy_page())
        promtool("check", "metrics", page=self.page("shopkeeper"))

    def test_the_figures_are_those_of_the_workload(self):
        samples = self.samples()
        counted = {"hits_total": 300, "misses_total": 100, "deletes_total": 30, "refused_writes_total": 1}
        for name, value in {**counted, "items": 280, "evictions_total": 0, "reserved_bytes": 4 << 20}.items():
            self.assertEqual(samples[f'tenant_{name}{{tenant="shop"}}'], value, name)
        self.assertEqual(samples['tenant_sets_total{tenant="small"}'], 2000)
        self.assertGreater(samples['tenant_evictions_total{tenant="small"}'], 1000)
        self.assertGreater(samples['policy_ranked_items_total{tenant="small"}'], 0)

    def test_the_figures_are_those_of_stats(self):
        def read():
            before, samples, whole = stats(self.server, "tenants"), self.samples(), stats(self.server)
            return before == stats(self.server, "tenants") and (before, samples, whole)

        tenants, samples, whole = wait_until(read, "the cleaner to rest")
        names = {"hits_total": "get_hits", "misses_total": "get_misses", "sets_total": "cmd_set"}
        for metric, stat in {**names, "evictions_total": "evictions", "items": "curr_items"}.items():
            total = sum(value for name, value in samples.items() if name.startswith(f"tenant_{metric}{{"))
            self.assertEqual(total, int(whole[stat]), stat)
            for tenant in ["default", "shop", "small"]:
                self.assertEqual(samples[f'tenant_{metric}{{tenant="{tenant}"}}'], int(tenants[f"{tenant}:{stat}"]))
        self.assertEqual(samples['tenant_bytes{tenant="shop"}'], int(tenants["shop:bytes"]))
        self.assertEqual(samples["memory_limit_bytes"], int(whole["limit_maxbytes"]))

    def test_requests_and_waits_are_timed(self):
        count = "request_duration_seconds_count"
        with Server("-t", 1, "-m", 8) as server, socket.create_connection(("127.0.0.1", server.port)) as client:

            def samples():
                page = server.http("GET", "/metrics")[1]
                return {name: float(value) for name, value in re.findall(r"^tenure_(\S+) (\S+)$", page, re.M)}

            self.assertEqual(server.http("GET", "/v1/status")[1]["server"]["latency"]["requests"], None)
            for _ in range(50):
                client.sendall(b"get absent\r\n")
                client.recv(100)
            wait_until(lambda: samples()[count] == 50, "the last request's time")
            self.assertEqual(samples()['request_duration_seconds_bucket{le="+Inf"}'], 50)
            self.assertRegex(server.cli("status").stdout, r"requests took: median .*\n.*waited for room: never")

            # Each of these needs more room than the cleaner keeps free.
            send(server, [store(f"large{n}", 1_000_000) for n in range(30)])
            after = samples()
            self.assertGreater(after["write_waits_total"], 0)
            self.assertEqual(after["write_wait_duration_seconds_count"], after["write_waits_total"])
            self.assertGreater(after["request_duration_seconds_sum"], after["write_wait_duration_seconds_sum"])
            waits = server.http("GET", "/v1/status")[1]["server"]["latency"]["write_waits"]
            self.assertEqual(waits["count"], after["write_waits_total"])

    def test_a_tenant_sees_only_its_own_series(self):
        samples = self.samples("shopkeeper")
        self.assertIn('tenant_hits_total{tenant="shop"}', samples)
        self.assertEqual([name for name in samples if 'tenant="shop"' not in name], [])
        self.assertEqual(self.server.http("GET", "/metrics")[0], 401)

    def test_labels_are_bounded(self):
        labels = set(re.findall(r'[{,](\w+)="', self.busy_page()))
        self.assertEqual(labels, {"tenant", "policy", "size", "split", "version", "arbiter", "le"})
        self.server.http("POST", "/v1/tenants/brief", {"prefix": "brief:"}, token="operator")
        self.assertIn('tenant="brief"', self.page())
        self.server.http("DELETE", "/v1/tenants/brief", token="operator")
        self.assertNotIn('tenant="brief"', self.page())

    def test_the_alerts_and_the_manual_name_real_metrics(self):
        with tempfile.TemporaryDirectory() as folder, Server("--flash", f"{folder}/flash:16MiB") as other:
            other.cli("tenant", "flush", "default", check=True)
            pages = self.busy_page() + other.http("GET", "/metrics")[1]
        served = set(re.findall(r"^# TYPE (\w+)", pages, re.M))
        for path in [ALERTS, ROOT / "docs/operations.md"]:
            named = {name.removesuffix("_bucket") for name in re.findall(r"\btenure_\w+", path.read_text())}
            self.assertEqual(named - served, set(), path.name)


class Examples(unittest.TestCase):
    def test_promtool_accepts_the_alerts(self):
        promtool("check", "rules", ALERTS)

    def test_alerts_fire_for_trouble_alone(self):
        series = {
            'tenure_policy_healthy{tenant="bad"}': "1+0x300 0+0x100",
            'tenure_policy_healthy{tenant="good"}': "1+0x400",
            'tenure_tenant_hits_total{tenant="bad"}': "0+60000x360 21630000+30000x40",
            'tenure_tenant_misses_total{tenant="bad"}': "0+1000x360 391000+31000x40",
            'tenure_tenant_hits_total{tenant="good"}': "0+30000x400",
            'tenure_tenant_misses_total{tenant="good"}': "0+30000x400",
            'tenure_estimated_miss_ratio{split="planned"}': "0.2+0x400",
            'tenure_estimated_miss_ratio{split="double_memory"}': "0.05+0x400",
        }
        firing = [
            'alertname="TenurePolicyFailing", tenant="bad"',
            'alertname="TenureMissesDoubled", tenant="bad"',
            'alertname="TenureMoreMemoryWouldHelp"',
        ]
        expression = 'count by (alertname, tenant) (ALERTS{alertstate="firing"})'
        samples = [{"labels": f"{{{labels}}}", "value": 1} for labels in firing]
        case = {
            "interval": "1m",
            "input_series": [{"series": name, "values": values} for name, values in series.items()],
            "promql_expr_test": [
                {"expr": expression, "eval_time": "290m", "exp_samples": []},
                {"expr": expression, "eval_time": "390m", "exp_samples": samples},
            ],
        }
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "test.yml")
            path.write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": [case]}))
            promtool("test", "rules", path)

    def test_the_example_configuration_is_valid(self):
        done = subprocess.run([TENURE, "config", "check", ROOT / "examples/tenure.toml"], capture_output=True)
        self.assertEqual(done.returncode, 0, done.stderr)

    def test_the_server_notifies_as_the_unit_expects(self):
        self.assertIn("\nType=notify\n", (ROOT / "examples/tenure.service").read_text())
        with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.bind(f"{folder}/notify")
            manager.settimeout(60)
            with Server(env={"NOTIFY_SOCKET": f"{folder}/notify"}) as server:
                self.assertEqual(manager.recv(100).strip(), b"READY=1")
                self.assertIn("VERSION", send(server, ["version"]))
            self.assertEqual(manager.recv(100).strip(), b"STOPPING=1")
