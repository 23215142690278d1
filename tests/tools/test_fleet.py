"""examples/fleet: three nodes behind twemproxy, and commands that reach all three."""

import http.server
import json
import os
import random
import re
import shutil
import signal
import subprocess
import tempfile
import threading
import unittest
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import ROOT, TENURE, Server, free_port, is_listening, wait_until
from wire import Connection, listener

EXAMPLE = ROOT / "examples/fleet"
CONFIG = (EXAMPLE / "tenure.toml").read_text()
PROXY, STATS, NODES, ADMINS = 11300, 11380, [11301, 11302, 11303], [11381, 11382, 11383]


def tenure(admins, *arguments):
    command = [TENURE, *map(str, arguments), *(word for admin in admins for word in ("--admin", admin))]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def policies(nodes):
    return [node.http("GET", "/v1/tenants/shop")[1]["policy"] for node in nodes]


class Load:
    """Reads and writes its own keys through the proxy, and knows what each may hold."""

    def __init__(self, port, homes, seed):
        self.port, self.homes, self.random = port, homes, random.Random(seed)
        self.hits, self.failures, self.stopping = Counter(), Counter(), False

    def run(self):
        allowed, keys = {key: {"0"} for key in self.homes}, list(self.homes)
        with Connection(self.port) as proxy:
            for turn in range(1, 1_000_000):
                if self.stopping:
                    return
                key = self.random.choice(keys)
                if self.random.random() < 0.3:
                    stored = proxy.set(key, value := f"{key}={turn}") == "STORED"
                    # A write that failed may still have happened.
                    allowed[key] = {value} if stored else allowed[key] | {value}
                    self.failures[self.homes[key]] += not stored
                elif proxy.line(f"get {key}\r\n").startswith("VALUE"):
                    value, _ = proxy.line(), proxy.line()
                    assert value in allowed[key], f"{key} holds {value}, not one of {allowed[key]}"
                    self.hits[self.homes[key]] += 1
                else:
                    self.failures[self.homes[key]] += 1


class Example(unittest.TestCase):
    def copy(self, ports):
        """The example, moved to free ports."""
        folder = Path(self.enterContext(tempfile.TemporaryDirectory())) / "fleet"
        shutil.copytree(EXAMPLE, folder)
        for file in folder.iterdir():
            file.write_text(re.sub(r"\b113\d\d\b", lambda old: str(ports.get(int(old[0]), old[0])), file.read_text()))
        return folder

    def test_the_script_starts_and_stops_everything(self):
        ports = {}
        while len(set(ports.values())) < 8:
            ports = {port: free_port() for port in [PROXY, STATS, *NODES, *ADMINS]}
        options = {"env": {**os.environ, "TENURE": TENURE}, "stderr": subprocess.DEVNULL}
        with listener([self.copy(ports) / "run.sh"], ports[PROXY], **options):
            wait_until(lambda: all(map(is_listening, ports.values())), "every node")
            with Connection(ports[PROXY]) as proxy:
                self.assertEqual({proxy.set(f"shop:{n}", "x") for n in range(100)}, {"STORED"})
            flushed = tenure([f"127.0.0.1:{ports[port]}" for port in ADMINS], "tenant", "flush", "shop")
            self.assertEqual((flushed.returncode, len(flushed.stdout.splitlines())), (0, 3), flushed.stderr)
        self.assertFalse(any(map(is_listening, ports.values())))

    def test_a_node_is_killed_under_load_and_comes_back(self):
        nodes = [self.enterContext(Server(config=CONFIG)) for _ in NODES]
        port = free_port()
        folder = self.copy({PROXY: port, **{old: node.port for old, node in zip(NODES, nodes, strict=True)}})
        command = ["/usr/sbin/nutcracker", "-c", folder / "nutcracker.yml", "-o", folder / "log"]
        self.enterContext(listener([*command, "-a", "127.0.0.1", "-s", free_port()], port))
        keys, homes = [f"{tenant}:{n}" for tenant in ("shop", "search", "other") for n in range(0, 9000, 37)], {}
        with Connection(port) as proxy:
            self.assertEqual({proxy.set(key, "0") for key in keys}, {"STORED"})
        for number, node in enumerate(nodes):
            with Connection(node.port) as direct:
                homes |= {key: number for key in keys if direct.get(key)}
        loads = [Load(port, {key: homes[key] for key in keys[seed::3]}, seed) for seed in range(3)]

        def await_more(counts, numbers):
            def reached():
                for run in runs:
                    self.assertFalse(run.done() and (run.result() or True), "a load stopped")
                return all(getattr(load, counts)[number] >= goal for load, number, goal in goals)

            goals = [(load, number, getattr(load, counts)[number] + 300) for load in loads for number in numbers]
            wait_until(reached, f"{counts} on nodes {numbers}")

        with ThreadPoolExecutor(len(loads)) as pool:
            runs = [pool.submit(load.run) for load in loads]
            try:
                await_more("hits", [0, 1, 2])
                nodes[1].stop(signal.SIGKILL)
                await_more("failures", [1])
                await_more("hits", [0, 2])
                nodes[1] = self.enterContext(Server(config=CONFIG, port=nodes[1].port))
                loaded = tenure([node.admin for node in nodes], "policy", "load", "s3fifo", "--tenant", "shop")
                await_more("hits", [0, 1, 2])
            finally:
                for load in loads:
                    load.stopping = True
        for load, run in zip(loads, runs, strict=True):
            run.result()
            self.assertEqual((load.failures[0], load.failures[2]), (0, 0))
        self.assertEqual((loaded.returncode, policies(nodes)), (0, ["s3fifo"] * 3), loaded.stderr)


class FailsToLoad(http.server.BaseHTTPRequestHandler):
    """A node that passes the check and then refuses the load."""

    def answer(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = json.dumps({"error": "the disk is full"}).encode()
        self.send_response(500 if self.command == "PUT" else 200)
        self.send_header("Content-Length", len(body))
        self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = do_PUT = answer

    def log_message(self, *_):
        pass


class Commands(unittest.TestCase):
    def setUp(self):
        self.nodes = [self.enterContext(Server(config=CONFIG)) for _ in NODES]
        self.admins = [node.admin for node in self.nodes]

    def load(self, admins, policy="lfu"):
        return tenure(admins, "policy", "load", policy, "--tenant", "shop")

    def test_a_file_is_loaded_on_all_and_rolled_back(self):
        self.assertEqual(self.load(self.admins, ROOT / "policies/built/hyperbolic.wasm").returncode, 0)
        self.assertEqual(policies(self.nodes), ["hyperbolic"] * 3)
        self.assertEqual(tenure(self.admins, "policy", "rollback", "--tenant", "shop").returncode, 0)
        self.assertEqual(policies(self.nodes), ["slru"] * 3)

    def test_one_refusal_leaves_all_unchanged(self):
        self.assertEqual(self.nodes[2].http("DELETE", "/v1/tenants/shop")[0], 204)
        refused = self.load(self.admins)
        self.assertNotEqual(refused.returncode, 0)
        self.assertIn(f"nothing was loaded: {self.admins[2]}", refused.stderr)
        self.assertEqual(policies(self.nodes[:2]), ["slru"] * 2)

    def test_a_failure_after_the_check_is_rolled_back(self):
        broken = self.enterContext(http.server.HTTPServer(("127.0.0.1", 0), FailsToLoad))
        threading.Thread(target=broken.serve_forever).start()
        self.addCleanup(broken.shutdown)
        self.assertEqual(self.load(self.admins[:1]).returncode, 0)
        refused = self.load([*self.admins[:2], f"127.0.0.1:{broken.server_port}", self.admins[2]])
        self.assertNotEqual(refused.returncode, 0)
        self.assertIn("the disk is full", refused.stderr)
        self.assertEqual(policies(self.nodes), ["lfu", "slru", "slru"])

    def test_tenant_and_status_go_on_past_a_node_that_is_down(self):
        self.nodes[0].stop()
        added = tenure(self.admins, "tenant", "add", "ads", "--prefix", "ads:")
        self.assertNotEqual(added.returncode, 0)
        self.assertIn("1 of 3 servers failed", added.stderr)
        status = tenure(self.admins, "status")
        self.assertNotEqual(status.returncode, 0)
        self.assertEqual(status.stdout.count("ads:"), 2, status.stdout)
