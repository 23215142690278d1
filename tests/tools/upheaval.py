"""A server that the differential test restarts, and whose keys it moves between tenants."""

from harness import Server, free_port


class Upheaval:
    """A subclass counts its own kind of reads in `count_reads`, before a move or a stop resets the server's count."""

    def __init__(self, folder, config, flags, tenant_flags=()):
        self.folder, self.config, self.port = folder, config, free_port()
        self.flags = [*flags, "--state-dir", f"{folder.name}/state"]
        self.tenant_flags = tenant_flags
        self.server = Server(*self.flags, config=config, port=self.port)
        self.steps, self.has_moved = 0, False
        self.counts = {"moves": 0, "restarts": 0}

    def restart(self, sides):
        self.count_reads()
        self.server.__exit__()
        self.server = Server(*self.flags, config=self.config, port=self.port)
        self.counts["restarts"] += 1
        sides[1].close()

    def move(self, sides):
        self.count_reads("k")
        adding, removing = ["add", "k", "--prefix", "k", *self.tenant_flags], ["remove", "k", "--keep-items"]
        done = self.server.cli("tenant", *(removing if self.has_moved else adding))
        assert done.returncode == 0, done.stderr
        self.has_moved = not self.has_moved
        self.counts["moves"] += 1
        # A move gives new CAS values.
        for side in sides:
            side.names, side.latest = {}, {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.count_reads()
        self.server.__exit__()
        self.folder.cleanup()
