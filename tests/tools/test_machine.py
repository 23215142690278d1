"""When the machine says no, one request fails with its cause and the cache goes on."""

import base64
import fcntl
import os
import re
import resource
import subprocess
import tempfile
import unittest
from pathlib import Path

from certificates import Authority
from harness import HTTP, ROOT, TENURE, Server, free_port, wait_until
from wire import Connection, listener

UPLOAD = {"policy": {"wasm": base64.b64encode((ROOT / "tests/fixtures/misbehaving.wasm").read_bytes()).decode()}}
needs_root = unittest.skipUnless(os.geteuid() == 0, "SKIPPED: only root can start a server as another user")


class Machine(unittest.TestCase):
    def assert_serves(self, port, tls=None):
        with Connection(port, tls) as client:
            self.assertEqual((client.set("k", "v"), client.get("k")), ("STORED", "v"))

    @needs_root
    def test_no_more_threads(self):
        def allow(threads):
            # As the server's own user, since root may lack the right to change another's limits.
            subprocess.run(["prlimit", f"--pid={server.process.pid}", f"--nproc={threads}:"], check=True, **nobody)

        nobody = {"user": "nobody", "group": "nogroup"}
        server = self.enterContext(Server("-u", "nobody"))
        allow(1)
        status, body = server.http("GET", "/metrics")
        self.assertEqual(status, 503)
        self.assertIn("cannot start a thread", body["error"])
        self.assert_serves(server.port)
        allow(1000)
        self.assertEqual(server.http("GET", "/metrics")[0], 200)
        self.assertEqual(server.stop(), 0)

    def test_no_child_process(self):
        server = self.enterContext(Server())
        pid = server.process.pid
        usual = resource.prlimit(pid, resource.RLIMIT_NOFILE)
        # Enough for the request's connection, but not for the pipes to a child.
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (len(os.listdir(f"/proc/{pid}/fd")) + 3, usual[1]))
        status, body = server.http("PUT", "/v1/tenants/default/policy", UPLOAD)
        self.assertEqual(status, 503)
        self.assertIn("cannot start a process", body["error"])
        self.assertEqual(server.http("PUT", "/v1/tenants/default/policy", {"policy": "lfu"})[0], 200)
        self.assert_serves(server.port)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, usual)
        self.assertEqual(server.http("PUT", "/v1/tenants/default/policy", UPLOAD)[0], 200)

    def test_fewer_processors(self):
        server = self.enterContext(Server())
        for thread in os.listdir(f"/proc/{server.process.pid}/task"):
            os.sched_setaffinity(int(thread), [min(os.sched_getaffinity(0))])
        self.assertEqual(server.cli("tenant", "add", "shop", "--prefix", "shop:").stderr, "")
        self.assertEqual(server.http("POST", "/v1/reload", {})[0], 204)
        self.assertEqual(server.http("GET", "/v1/tenants/shop")[0], 200)

    @needs_root
    def test_a_key_that_only_root_may_read(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        authority = Authority(folder)
        certificate, key = authority.issue("server")
        folder.chmod(0o755)
        key.chmod(0o600)
        server = self.enterContext(Server("-u", "nobody", "-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={key}"))
        self.assertEqual(server.cli("tenant", "add", "shop", "--prefix", "shop:").returncode, 0)
        self.assertEqual(server.cli("reload").returncode, 0)
        self.assertIn("may no longer read the key", server.log())
        self.assert_serves(server.port, authority.client())

    @needs_root
    def test_a_state_folder_that_cannot_be_written(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        folder.chmod(0o777)
        server = self.enterContext(Server("-u", "nobody", "--state-dir", folder / "state"))
        (folder / "state").chmod(0o500)
        self.assertIn("Permission denied", server.cli("tenant", "add", "shop", "--prefix", "shop:").stderr)
        self.assertEqual(server.http("GET", "/v1/tenants/shop")[0], 404)
        self.assert_serves(server.port)

    def test_a_log_that_is_closed_or_that_nobody_reads(self):
        for is_closed in (False, True):
            port, admin = free_port(), f"127.0.0.1:{free_port()}"
            command = [TENURE, "serve", "-p", port, "--admin", admin]
            with self.subTest(is_closed=is_closed), listener(command, port, stderr=subprocess.PIPE) as process:
                self.assert_serves(port)
                fcntl.fcntl(process.stderr, fcntl.F_SETPIPE_SZ, 4096)
                if is_closed:
                    process.stderr.close()
                # Each reload has a line in the log, and together they overfill the pipe.
                for _ in range(200):
                    HTTP.open(f"http://{admin}/v1/reload", b"{}", timeout=60).close()
                self.assert_serves(port)
                if not is_closed:
                    self.assertLess(os.read(process.stderr.fileno(), 1 << 20).count(b"reloaded"), 200)

    def test_a_policys_memory_has_no_huge_pages(self):
        server = self.enterContext(Server("-m", 8))
        with Connection(server.port) as client:
            for number in range(200):
                client.set(f"k{number}", "v" * 50_000)

        def flags_of_instances():
            # An instance's memory is the mapping before the 4 GiB that are set aside for it to grow into.
            text = Path(f"/proc/{server.process.pid}/smaps").read_text()
            mappings = re.findall(r"(?ms)^\w+-\w+ (\S+) .*?^Size: +(\d+) .*?^VmFlags: (.*?)$", text)
            pairs = zip(mappings, mappings[1:], strict=False)
            return [own[2].split() for own, after in pairs if after[0] == "---p" and int(after[1]) > 4_000_000]

        for flags in wait_until(flags_of_instances, "the policy to start"):
            self.assertIn("nh", flags)
