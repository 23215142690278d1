"""The tutorial's commands and the README's client do what those pages say."""

import json
import re
import shlex
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

from harness import ROOT, TENURE, Server, wait_until
from newcomer import POLICY_ENV, run

FILES = {"rust": "idle-bytes/src/lib.rs", "toml": "tenure.toml"}


def blocks_of(page):
    """Each block's language and text."""
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def shape_of(text):
    """The first word of each line, but for figures, which differ from run to run."""
    return [re.sub(r"\d+", "0", line.split()[0]) for line in text.splitlines() if line.strip()]


class Tutorial(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        (self.folder / "examples").symlink_to(ROOT / "examples")

    def play(self, line):
        """Runs a line on ports of the test's own, and returns what it prints."""
        words = shlex.split(line.removesuffix(" &"))
        if words[1] == "serve":
            self.server = self.enterContext(Server(*words[2:]))
            return ""
        if words[1] == "bench":
            command = [TENURE, *words[1:], "--server", f"127.0.0.1:{self.server.port}"]
            traffic = self.enterContext(subprocess.Popen(command, cwd=self.folder, stdout=subprocess.DEVNULL))
            self.addCleanup(traffic.kill)
            wait_until(lambda: self.tenant("shop")["bytes"] > 24 << 20, "the memory to go to the shop")
            wait_until(lambda: self.tenant("reports")["bytes"] < 2 << 20, "the reports to give theirs up")
            return ""
        line = re.sub("^tenure", shlex.quote(TENURE), line.replace("11211", str(self.server.port)))
        env = {**POLICY_ENV, "TENURE_ADMIN": self.server.admin}

        def output():
            printed = run("sh", "-c", line, cwd=self.folder, env=env).stdout
            return None if "cannot tell yet" in printed else [printed]

        return wait_until(output, "a verdict", seconds=240)[0]

    def tenant(self, name):
        return json.loads(self.server.cli("status", "--json", "--tenant", name).stdout)["tenants"][0]

    def test_every_step(self):
        printed, policies = {}, []
        for language, text in blocks_of("docs/tutorial.md"):
            if language == "sh":
                last = printed[text] = "".join(self.play(line) for line in text.splitlines())
                policies += [self.tenant("shop")["policy"]] if re.search("load|rollback", text) else []
            elif language == "text":
                self.assertEqual(shape_of(last), shape_of(text))
            else:
                (self.folder / FILES[language]).write_text(text)
        self.assertIn("verdict: better", "".join(printed.values()))
        self.assertEqual(policies, ["idle-bytes", "lru"])

    def test_the_readmes_client(self):
        (program,) = (text for language, text in blocks_of("README.md") if language == "python")
        server = self.enterContext(Server())
        self.assertEqual(run(sys.executable, "-c", program.replace("11211", str(server.port))).stdout, "b'hello'\n")
