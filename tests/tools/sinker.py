"""A server that keeps sending the differential test's items to flash, through moves and restarts."""

import tempfile
import time

from harness import Server, free_port
from wire import Connection


class Sinker:
    # The test's own values will do.
    text = None

    def __init__(self, io, *flags):
        self.folder, self.port = tempfile.TemporaryDirectory(), free_port()
        self.flags = [*flags, "-m", 32, "--state-dir", f"{self.folder.name}/state"]
        self.config = f"flash = {{ files = '{self.folder.name}/flash:256MiB', idle_time = 0, io = '{io}' }}"
        self.server = Server(*self.flags, config=self.config, port=self.port)
        self.steps, self.has_moved = 0, False
        self.counts = {"reads from flash": 0, "moves": 0, "restarts": 0}

    def step(self, sides):
        self.steps += 1
        if self.steps % 20 == 0:
            self.sink()
        if self.steps % 45 == 0:
            self.move(sides)
        if self.steps % 65 == 0:
            self.count_reads()
            self.server.__exit__()
            self.server = Server(*self.flags, config=self.config, port=self.port)
            self.counts["restarts"] += 1
            sides[1].close()

    def sink(self):
        """Idle items go at the next second. The filler fills blocks, so that some are read from the disk."""
        with Connection(self.port) as connection:
            connection.socket.sendall(b"set filler 0 0 %d noreply\r\n%s\r\n" % (60_000, bytes(60_000)))
            connection.ask("version")
        time.sleep(1.05 - time.time() % 1)

    def move(self, sides):
        self.count_reads("k")
        adding, removing = ["add", "k", "--prefix", "k"], ["remove", "k", "--keep-items"]
        done = self.server.cli("tenant", *(removing if self.has_moved else adding))
        assert done.returncode == 0, done.stderr
        self.has_moved = not self.has_moved
        self.counts["moves"] += 1
        # A move gives new CAS values.
        for side in sides:
            side.names, side.latest = {}, {}

    def count_reads(self, name=None):
        tenants = self.server.http("GET", "/v1/status?brief=true")[1]["tenants"]
        self.counts["reads from flash"] += sum(own["flash"]["hits"] for own in tenants if name in (None, own["name"]))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.count_reads()
        self.server.__exit__()
        self.folder.cleanup()
