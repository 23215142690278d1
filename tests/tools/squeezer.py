"""A server whose memory is short, so that it compresses the differential test's items but never evicts them."""

import random
import tempfile

from upheaval import Upheaval
from wire import Connection

CONFIG = """
memory = "32MiB"
compress = true
tenants.default.reserved = "8MiB"
tenants.ballast = { listen = "127.0.0.1:0", compress = false }
"""
BALLAST = b"".join(b"set %d 0 0 50000 noreply\r\n%s\r\n" % (number, bytes(50_000)) for number in range(600))


class Squeezer(Upheaval):
    def __init__(self, seed, *flags):
        super().__init__(tempfile.TemporaryDirectory(), CONFIG, flags, ["--reserved", "8MiB"])
        self.random, self.dictionaries = random.Random(seed), 0
        self.counts |= {"reads of compressed items": 0, "new dictionaries": 0}
        self.change_words()

    def change_words(self):
        # MN would pass for the end of a reply.
        self.words = [b"<%s>" % self.random.randbytes(28).replace(b"MN", b"mn") for _ in range(100)]
        self.filler = b"".join(
            b"set k%d 0 0 900 noreply\r\n%s\r\n" % (number, self.text(900)) for number in range(1000, 3000)
        )

    def text(self, size):
        return b"".join(self.random.choices(self.words, k=size // 30 + 1))[:size]

    def step(self, sides):
        """The filler is of the same family as the test's keys, and pushes those out of the newest segments."""
        with Connection(self.server.ports["ballast"]) as ballast:
            if self.random.random() < 0.05 or not ballast.get("599"):
                ballast.socket.sendall(BALLAST)
                ballast.ask("version")
        with Connection(self.port) as connection:
            connection.socket.sendall(self.filler)
            connection.ask("version")
        self.steps += 1
        if self.steps % 31 == 0:
            self.change_words()
        if self.steps % 47 == 0:
            self.move(sides)
        if self.steps % 83 == 0:
            self.restart(sides)
        tenants = self.server.http("GET", "/v1/status?brief=true")[1]["tenants"]
        dictionaries = sum(tenant["compression"]["dictionaries"] for tenant in tenants)
        self.counts["new dictionaries"] += max(0, dictionaries - self.dictionaries)
        self.dictionaries = dictionaries

    def count_reads(self, name=None):
        label = f'tenant="{name}"' if name else ""
        for line in self.server.http("GET", "/metrics")[1].splitlines():
            if "compressed_reads_total{" + label in line:
                self.counts["reads of compressed items"] += int(line.split()[-1])
