"""A server that keeps sending the differential test's items to flash, through moves and restarts."""

import tempfile
import time

from upheaval import Upheaval
from wire import Connection


class Sinker(Upheaval):
    # The test's own values will do.
    text = None

    def __init__(self, io, *flags):
        folder = tempfile.TemporaryDirectory()
        config = f"flash = {{ files = '{folder.name}/flash:256MiB', idle_time = 0, io = '{io}' }}"
        super().__init__(folder, config, [*flags, "-m", 32])
        self.counts["reads from flash"] = 0

    def step(self, sides):
        self.steps += 1
        if self.steps % 20 == 0:
            self.sink()
        if self.steps % 45 == 0:
            self.move(sides)
        if self.steps % 65 == 0:
            self.restart(sides)

    def sink(self):
        """Idle items go at the next second. The filler fills blocks, so that some are read from the disk."""
        with Connection(self.port) as connection:
            connection.socket.sendall(b"set filler 0 0 %d noreply\r\n%s\r\n" % (60_000, bytes(60_000)))
            connection.ask("version")
        time.sleep(1.05 - time.time() % 1)

    def count_reads(self, name=None):
        tenants = self.server.http("GET", "/v1/status?brief=true")[1]["tenants"]
        self.counts["reads from flash"] += sum(own["flash"]["hits"] for own in tenants if name in (None, own["name"]))
