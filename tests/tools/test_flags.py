"""memcached's command line."""

import contextlib
import os
import pwd
import re
import signal
import stat
import subprocess
import tempfile
import unittest
from pathlib import Path

from harness import TENURE, Server, free_port, is_listening, wait_until
from wire import Connection, listener, packet


class Flags(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.memcached = self.folder / "memcached"
        self.memcached.symlink_to(TENURE)
        self.port = free_port()

    def connect(self, *flags, **options):
        self.server = self.enterContext(Server(*flags, **options))
        return self.enterContext(Connection(self.server.port))

    def as_memcached(self, *flags):
        """Runs a command line that returns."""
        command = [self.memcached, "-l", "127.0.0.1", "-p", self.port, "--admin", "off", *flags]
        return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120)

    def assert_runs_as(self, pid, user):
        """Only root can become another user."""
        uid = pwd.getpwnam(user).pw_uid if os.geteuid() == 0 else os.geteuid()
        self.assertRegex(Path(f"/proc/{pid}/status").read_text(), rf"Uid:(\s+{uid}){{4}}\n")

    def test_debians_configuration(self):
        # The start script drops comments, -d and its own directives, and passes on the rest.
        lines = [line.split("#")[0].strip() for line in Path("/etc/memcached.conf").read_text().splitlines()]
        flags = " ".join(line for line in lines if re.match(r"-[^dh]", line)).split()
        self.assertEqual(flags[flags.index("-l") + 1], "127.0.0.1")
        flags[flags.index("-p") + 1], flags[flags.index("-P") + 1] = self.port, self.folder / "pid"
        command = [self.memcached, *flags, "--admin", "off"]
        with listener(command, self.port, stderr=subprocess.DEVNULL) as process, Connection(self.port) as client:
            self.assertEqual((client.set("k", "v"), client.get("k")), ("STORED", "v"))
            self.assertEqual(client.stats()["limit_maxbytes"], str(int(flags[flags.index("-m") + 1]) << 20))
            self.assertEqual((self.folder / "pid").read_text(), f"{process.pid}\n")
            self.assert_runs_as(process.pid, flags[flags.index("-u") + 1])
        self.assertEqual(process.returncode, 0)

    def test_daemon(self):
        self.folder.chmod(0o777)
        pid_file = self.folder / "pid"
        started = self.as_memcached("-d", "-P", pid_file)
        self.assertEqual(started.returncode, 0, started.stderr)
        pid = int(pid_file.read_text())
        try:
            with Connection(self.port) as client:
                self.assertEqual(client.stats()["pid"], str(pid))
            self.assertEqual(os.getsid(pid), pid)
            second = self.as_memcached("-d")
            self.assertNotEqual(second.returncode, 0)
            self.assertIn(str(self.port), second.stderr)
        finally:
            os.kill(pid, signal.SIGTERM)
        wait_until(lambda: not pid_file.exists() and not is_listening(self.port), "the daemon to stop")

    def test_version(self):
        self.assertRegex(self.as_memcached("-V").stdout, r"^memcached 1\.6\.\d+ \(tenure ")

    def test_unix_socket(self):
        for flags, mode in [([], 0o700), (["-a", "0660"], 0o660)]:
            path = self.folder / "socket"
            with Server("-s", path, *flags) as server, Connection(str(path)) as client:
                self.assertEqual((client.set("k", "v"), client.get("k")), ("STORED", "v"))
                self.assertEqual((stat.S_IMODE(path.stat().st_mode), server.ports), (mode, {}))

    def test_ipv6_beside_ipv4(self):
        with Server("-l", "127.0.0.1,::1", port=self.port), Connection(self.port) as four:
            with Connection(("::1", self.port)) as six:
                self.assertEqual((four.set("k", "v"), six.get("k")), ("STORED", "v"))

    def test_sizes_and_threads(self):
        client = self.connect("-m128", "-t", 3, "-I", "4m", "-U", 0, "-B", "auto")
        settings = client.stats("settings")
        self.assertEqual([int(settings[name]) for name in ("maxbytes", "num_threads")], [128 << 20, 3])
        self.assertEqual((client.set("k", "x" * (4 << 20)), len(client.get("k"))), ("STORED", 4 << 20))
        self.assertEqual(client.set("k", "x" * ((4 << 20) + 1)), "SERVER_ERROR object too large for cache")

    def test_no_evictions(self):
        client = self.connect("-m", 8, "-M")
        replies = {f"k{n}": client.set(f"k{n}", "x" * 4000) for n in range(3000)}
        self.assertEqual(set(replies.values()), {"STORED", "SERVER_ERROR out of memory storing object"})
        self.assertEqual([key for key, reply in replies.items() if reply == "STORED" and not client.get(key)], [])
        self.assertEqual(client.stats()["evictions"], "0")

    def test_no_flush(self):
        client = self.connect("-F")
        client.set("k", "v")
        self.assertEqual(client.ask("flush_all"), ["CLIENT_ERROR flush_all not allowed"])
        with Connection(self.server.port) as binary:
            self.assertEqual(binary.response(packet(0x08))[1], 0x20)
        self.assertEqual(client.get("k"), "v")

    def test_connection_limit(self):
        first = self.connect("-c", 5)
        with contextlib.ExitStack() as stack:
            *_, fifth, sixth = [stack.enter_context(Connection(self.server.port)) for _ in range(5)]
            self.assertEqual((fifth.get("k"), sixth.line()), (None, "ERROR Too many open connections"))
            self.assertEqual(first.stats()["rejected_connections"], "1")

    def test_each_user_of_an_auth_file_is_a_tenant(self):
        (self.folder / "users").write_text("ann:one\nbob:two:2\n")
        ann = self.connect("-Y", self.folder / "users")
        self.assertEqual(ann.line("version\r\n"), "CLIENT_ERROR unauthenticated")
        self.assertEqual(ann.login("ann", "two:2"), "CLIENT_ERROR authentication failure")
        self.assertEqual((ann.login("ann", "one"), ann.set("k", "v")), ("STORED", "STORED"))
        with Connection(self.server.port) as bob:
            self.assertEqual((bob.login("bob", "two:2"), bob.get("k")), ("STORED", None))

    def test_sasl(self):
        (self.folder / "users").write_text("ann:one\n")
        ann = self.connect("-S", env={"MEMCACHED_SASL_PWDB": str(self.folder / "users")})
        self.assertEqual([ann.response(packet(0x0B))[1], ann.response(packet(0x20))[3]], [0, b"PLAIN"])
        self.assertEqual([ann.sasl("ann", "two"), ann.sasl("ann", "one")], [0x20, 0])
        self.assertEqual(ann.response(packet(0x00, b"k"))[1], 0x01)
        with Connection(self.server.port) as stranger:
            self.assertEqual((stranger.response(packet(0x00, b"k"))[1], stranger.reader.read()), (0x20, b""))

    def test_tuning_flags_get_one_notice(self):
        client = self.connect(*"-f 1.1 -n 64 -R 40 -b 512 -L -C -r -W -o modern,hashpower=20,slab_automove=1".split())
        self.assertEqual(client.set("k", "v"), "STORED")
        notices = [event["flags"] for event in self.server.events() if "flags" in event]
        self.assertEqual(notices, ["-f -n -R -b -L -C -r -W -o modern -o hashpower -o slab_automove"])

    def test_refusals_name_the_flag(self):
        refused = ["-k", "-A", "-X", "-D :", "-e file", "-N 2", "-B ascii", f"-U {self.port}", "-Z"]
        for flags in [*refused, "-o ext_path=file:1G", "-o idle_timeout=5", "-o ssl_key=file"]:
            with self.subTest(flags):
                done = self.as_memcached(*flags.split())
                self.assertNotEqual(done.returncode, 0)
                self.assertIn(flags.split("=")[0] if flags.startswith("-o") else flags[:2], done.stderr)
        self.assertIn("nobody could log in", self.as_memcached("-S").stderr)
