"""Starts real servers on loopback, for the tests that need outside tools."""

import json
import os
import signal
import socket
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TENURE = str(Path(os.environ.get("TENURE", ROOT / "target/release/tenure")).resolve())
# No proxy stands between a test and its own server.
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_until(probe, what, seconds=60):
    """Returns the first true result of `probe`."""
    deadline = time.monotonic() + seconds
    while not (result := probe()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what}")
        time.sleep(0.02)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Server:
    """A `tenure serve`, to be used with `with`. `ports` has the port of each tenant that has its own."""

    def __init__(self, *flags, config=None, port=0, admin="127.0.0.1:0", env=None):
        self._folder = tempfile.TemporaryDirectory()
        self.folder = Path(self._folder.name)
        command = [TENURE, "serve", "-p", str(port), "--admin", admin, "--log-format", "json"]
        if config is not None:
            (self.folder / "tenure.toml").write_text(config)
            command += ["--config", str(self.folder / "tenure.toml")]
        with open(self.folder / "log", "w") as log:
            self.process = subprocess.Popen([*command, *map(str, flags)], stderr=log, env={**os.environ, **(env or {})})
        try:
            self.admin = wait_until(self._ready, "the server to start").get("admin")
        except BaseException:
            self.stop(signal.SIGKILL)
            raise
        listening = [event for event in self.events() if event["message"] == "listening"]
        tcp = [event for event in listening if not event["address"].startswith("unix:")]
        self.ports = {event.get("tenant"): int(event["address"].rsplit(":", 1)[1]) for event in tcp}
        self.port = self.ports.get(None)

    def _ready(self):
        assert self.process.poll() is None, f"the server stopped: {self.log()}"
        return next((event for event in self.events() if event["message"] == "ready"), None)

    def log(self):
        return (self.folder / "log").read_text()

    def events(self):
        return [json.loads(line) for line in self.log().split("\n")[:-1] if line.startswith("{")]

    def http(self, method, path, body=None, token=None, headers=None):
        """Returns the status and the body, parsed if it is JSON."""
        headers = {**({"Authorization": f"Bearer {token}"} if token else {}), **(headers or {})}
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"http://{self.admin}{path}", data, headers, method=method)
        try:
            response = HTTP.open(request, timeout=120)
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            text = response.read().decode()
            return response.status, json.loads(text) if "json" in response.headers.get("Content-Type", "") else text

    def cli(self, *arguments, token=None, **options):
        """Runs a `tenure` command against this server."""
        env = {**os.environ, "TENURE_ADMIN": self.admin, "TENURE_TOKEN": token or ""}
        command = [TENURE, *map(str, arguments)]
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=900, **options)

    def stop(self, how=signal.SIGTERM):
        if self.process.poll() is None:
            self.process.send_signal(how)
        return self.process.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        self._folder.cleanup()


def output_of(*command, **options):
    """Fails with all that the command has said, unless it succeeds."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1800, **options)
    assert done.returncode == 0, f"{command} exited with {done.returncode}:\n{done.stdout}{done.stderr}"
    return done.stdout.strip()
