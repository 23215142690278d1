"""Settings from the environment."""

import os
import re
import subprocess
import tempfile
import unittest
from pathlib import Path

from harness import ROOT, TENURE, Server


def memory_of(server, token=None):
    return server.http("GET", "/v1/status", token=token)[1]["server"]["memory_bytes"] >> 20


def check(**variables):
    with tempfile.NamedTemporaryFile(suffix=".toml") as file:
        env = {**os.environ, **variables}
        done = subprocess.run([TENURE, "config", "check", file.name], env=env, capture_output=True, text=True)
    return done.stdout + done.stderr


class Environment(unittest.TestCase):
    def test_it_overrides_the_file_and_a_flag_overrides_it(self):
        env = {"TENURE_MEMORY": " 24 mib\r\n", "TENURE_POLICY": "lru", "TENURE_THREADS": ""}
        with Server(config='memory = "16MiB"', env=env) as server:
            self.assertEqual(server.cli("reload").returncode, 0)
            self.assertEqual(memory_of(server), 24)
            self.assertEqual(server.http("GET", "/v1/tenants/default")[1]["policy"], "lru")
        with Server("-m", 32, env=env) as server:
            self.assertEqual(memory_of(server), 32)

    def test_it_names_the_file_and_replaces_any_form_of_the_token(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        (folder / "tenure.toml").write_text('memory = "16MiB"\nadmin.token_env = "TENURE_ADMIN_TOKEN"')
        (folder / "token").write_text("from a file\n")
        for name, value, token in [("TOKEN", "secret", "secret"), ("TOKEN_FILE", folder / "token", "from a file")]:
            env = {"TENURE_CONFIG": str(folder / "tenure.toml"), f"TENURE_ADMIN_{name}": str(value)}
            with Server(env=env) as server:
                self.assertEqual(server.http("GET", "/v1/status")[0], 401)
                self.assertEqual(memory_of(server, token), 16)

    def test_a_list_has_commas(self):
        self.assertIn("on 127.0.0.1:1 and 127.0.0.1:2,", check(TENURE_LISTEN="1, 127.0.0.1:2"))

    def test_a_mistake_names_its_variable(self):
        self.assertRegex(check(TENURE_MEMORY="64"), "with TENURE_MEMORY set: .*memory: .*give a unit")
        self.assertIn("are both set", check(TENURE_ADMIN_TOKEN="a", TENURE_ADMIN_TOKEN_FILE="b"))
        self.assertIn("TENURE_ADMIN_TOKEN is not UTF-8", check(TENURE_ADMIN_TOKEN="\udcff"))

    def test_every_key_of_the_manual_has_its_variable(self):
        page = (ROOT / "docs/configuration.md").read_text()
        for heading, prefix in [("The server", ""), ("`[tls]`", "tls."), ("`[arbiter]`", "arbiter.")]:
            section = page.split(f"## {heading}\n")[1].split("\n## ")[0]
            cells = re.findall(r"^\| (`.*?`) \|", section, re.M)
            for key in (prefix + key for cell in cells for key in re.findall(r"`(.*?)`", cell)):
                name = "TENURE_" + key.upper().replace(".", "_")
                self.assertRegex(check(**{name: "1", "TENURE_CLEANERS": "0"}), rf"with [\w, ]*{name}\b")
