"""/healthz and /readyz over a server's life. A named pipe in place of a file holds the server where it reads that."""

import os
import signal
import socket
import subprocess
import tempfile
import unittest
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import HTTP, TENURE, Server, free_port, is_listening, wait_until


def status_of(admin, path):
    try:
        with HTTP.open(f"http://{admin}{path}", timeout=60) as answer:
            return answer.status
    except urllib.error.HTTPError as refusal:
        refusal.close()
        return refusal.code


def health(admin):
    done = subprocess.run([TENURE, "health", "--admin", admin], capture_output=True, text=True, timeout=60)
    return done.returncode, (done.stdout + done.stderr).strip()


class Probes(unittest.TestCase):
    def test_it_is_alive_and_not_ready_while_a_snapshot_loads(self):
        state = Path(self.enterContext(tempfile.TemporaryDirectory()))
        os.mkfifo(state / "snapshot")
        port, admin_port = free_port(), free_port()
        admin = f"127.0.0.1:{admin_port}"
        command = [TENURE, "serve", "-p", str(port), "--admin", admin, "--state-dir", state]
        pool = self.enterContext(ThreadPoolExecutor())
        process = self.enterContext(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        self.addCleanup(process.kill)
        wait_until(lambda: is_listening(admin_port), "the admin listener")

        status = pool.submit(status_of, admin, "/v1/status")
        client = self.enterContext(socket.create_connection(("127.0.0.1", port), timeout=60))
        client.sendall(b"mn\r\n")
        self.assertEqual([status_of(admin, "/healthz"), status_of(admin, "/readyz")], [200, 503])
        self.assertEqual(health(admin), (1, "error: the server is starting"))
        self.assertFalse(status.done())

        (state / "snapshot").write_bytes(b"")
        self.assertEqual(client.recv(100), b"MN\r\n")
        self.assertEqual(status.result(), 200)
        self.assertEqual(health(admin), (0, "ready"))

    def test_it_is_alive_before_it_has_its_configuration_and_its_policies(self):
        state = Path(self.enterContext(tempfile.TemporaryDirectory()))
        os.mkfifo(state / "changes")
        admin_port = free_port()
        admin = f"127.0.0.1:{admin_port}"
        command = [TENURE, "serve", "-p", "0", "--admin", admin, "--state-dir", state]
        process = self.enterContext(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        self.addCleanup(process.kill)
        wait_until(lambda: is_listening(admin_port), "the admin listener")
        self.assertEqual([status_of(admin, "/healthz"), status_of(admin, "/readyz")], [200, 503])

    def test_it_is_not_ready_once_a_stop_begins(self):
        with Server(config="") as server:
            # A stop waits for the reload that is under way.
            file = server.folder / "tenure.toml"
            file.unlink()
            os.mkfifo(file)
            server.process.send_signal(signal.SIGHUP)
            with open(file, "w"):
                # The server asks for this request's body once it has let the request in.
                flush = self.enterContext(socket.create_connection(server.admin.split(":"), timeout=60))
                flush.sendall(b"POST /v1/tenants/default/flush HTTP/1.1\r\n")
                flush.sendall(b"Host: localhost\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n")
                self.assertIn(b" 100 ", flush.recv(100))
                self.assertEqual(status_of(server.admin, "/readyz"), 200)
                server.process.send_signal(signal.SIGTERM)
                wait_until(lambda: status_of(server.admin, "/readyz") == 503, "the stop to begin")
                self.assertEqual(health(server.admin), (1, "error: the server is stopping"))
                self.assertEqual([status_of(server.admin, "/healthz"), status_of(server.admin, "/metrics")], [200, 503])
                flush.sendall(b"{}")
                self.assertIn(b" 503 ", flush.recv(100))
            self.assertEqual(server.process.wait(60), 0)
