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
            self.assertEqual(Path(f"/proc/{pid}/comm").read_text(), "memcached\n")
            second = self.as_memcached("-d")
            self.assertNotEqual(second.returncode, 0)
            self.assertIn(str(self.port), second.stderr)
        finally:
            os.kill(pid, signal.SIGTERM)
        wait_until(lambda: not pid_file.exists() and not is_listening(self.port), "the daemon to stop")

    def test_version(self):
        self.assertRegex(self.as_memcached("-V").stdout, r"^memcached 1\.6\.\d+ \(tenure ")

    def test_closing_a_unix_socket_leaves_the_server_answering(self):
        with tempfile.TemporaryDirectory() as folder, Server() as server:
            path = f"{folder}/socket"
            for _ in range(200):
                self.assertEqual(server.http("POST", "/v1/tenants/own", {"listen": f"unix:{path}"})[0], 201)
                self.assertEqual(server.http("DELETE", "/v1/tenants/own")[0], 204)
                self.assertFalse(Path(path).exists())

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
        client = self.connect(*"-f 1.1 -n 64 -L -C -N 2 -o modern,hashpower=20,slab_automove=1,ssl_key=x".split())
        self.assertEqual(client.set("k", "v"), "STORED")
        notices = [event["flags"] for event in self.server.events() if "flags" in event]
        self.assertEqual(notices, ["-f -n -L -C -N -o modern -o hashpower -o slab_automove -o ssl_key"])

    def test_refusals_name_the_flag_and_the_cure(self):
        refusals = {
            f"-U {self.port}": "-U: there is no UDP; remove it",
            "-o ext_path=file:1GB": "give a size that ends in m, g or t",
            "-o ext_path=file:0m": "is not between 8 MiB and 16 TiB",
            "-M -o ext_path=file:1g": "remove -M",
            "-o proxy_config=routes.lua": "-o proxy_config: there is no built-in proxy",
            "-o bogus": "-o bogus",
            "-Z": "-Z needs -o ssl_chain_cert",
            "-B http": "ascii",
            "-S": "MEMCACHED_SASL_PWDB",
        }
        for flags, message in refusals.items():
            with self.subTest(flags):
                done = self.as_memcached(*flags.split())
                self.assertNotEqual(done.returncode, 0)
                self.assertIn(message, done.stderr)

    def test_lokis_line_starts_flash_in_the_file_that_memcached_has_left(self):
        file = self.folder / "file"
        file.write_bytes(b"extstore's pages")
        options = f"--extended=modern,track_sizes,ext_path={file}:1G,ext_wbuf_size=16"
        stats = self.connect("-m 8192", options, "-I 5m", "-c 16384", "-v").stats()
        self.assertEqual(int(stats["extstore_limit_maxbytes"]), 1023 << 20)
        self.assertEqual((file.stat().st_size, file.stat().st_mode & 0o777), (1 << 30, 0o600))

    def test_a_flag_and_its_value_may_be_one_argument(self):
        settings = self.connect("-m 96", "-I 2m", "-c 300", "-t 3", "-b 77", "-U 0", "-R 9").stats("settings")
        names = ["maxbytes", "item_size_max", "maxconns", "num_threads", "tcp_backlog", "reqs_per_event"]
        self.assertEqual([int(settings[name]) for name in names], [96 << 20, 2 << 20, 300, 3, 77, 9])

    def test_long_names_and_their_starts(self):
        settings = self.connect("--memory-limit=96", "--conn-limit", "300", "--max-item", "2m").stats("settings")
        names = ["maxbytes", "item_size_max", "maxconns"]
        self.assertEqual([int(settings[name]) for name in names], [96 << 20, 2 << 20, 300])

    def test_help_has_the_words_that_scripts_look_for(self):
        text = self.as_memcached("-h").stdout
        self.assertRegex(text, r"^memcached 1\.6\.\d+\n")
        self.assertEqual([word for word in ("sasl", "enable-ssl", "unix-socket", "ext_path") if word not in text], [])
        self.assertNotIn("proxy_config", text)

    def test_a_free_port_is_told_in_a_file(self):
        file = self.folder / "ports"
        self.connect("-p", -1, env={"MEMCACHED_PORT_FILENAME": str(file)})
        wait_until(file.exists, "the file of ports")
        self.assertEqual(file.read_text(), f"TCP INET: {self.server.port}\n")

    def test_a_memory_file_gives_a_warm_restart(self):
        for how in (signal.SIGUSR1, signal.SIGTERM):
            flags = ["-e", self.folder / f"memory{how}"]
            self.connect(*flags).set("k", "v")
            self.assertEqual(self.server.stop(how), 0)
            self.assertEqual(self.connect(*flags).get("k"), "v")

    def test_shutdown(self):
        self.assertEqual(self.connect().ask("shutdown"), ["SERVER_ERROR: shutdown not enabled"])
        client = self.connect("-A")
        self.assertEqual(client.ask("shutdown now"), ["CLIENT_ERROR invalid shutdown mode"])
        self.assertEqual((client.line("shutdown\r\n"), self.server.process.wait(60)), ("", 0))

    def test_one_protocol_only(self):
        text = self.connect("-B", "ascii")
        self.assertEqual(text.set("k", "v"), "STORED")
        with Connection(self.server.port) as binary:
            self.assertEqual(binary.line(packet(0x0B).decode("latin-1") + "\r\n"), "ERROR")
        text = self.connect("-B", "binary")
        self.assertEqual(text.line("version" + " " * 24 + "\r\n"), "")
        with Connection(self.server.port) as binary:
            self.assertEqual(binary.response(packet(0x0B))[1], 0)

    def test_no_listing_and_no_watching(self):
        client = self.connect("-X", "-W")
        client.set("k", "v")
        commands = ["lru_crawler metadump all", "lru_crawler mgdump all", "stats cachedump 1 0", "stats detail dump"]
        for command in [*commands, "watch"]:
            (reply,) = client.ask(command)
            self.assertRegex(reply, "ERROR .* not allowed")

    def test_locked_memory(self):
        self.connect("-k").set("k", "v")
        locked = re.search(r"VmLck:\s+(\d+)", Path(f"/proc/{self.server.process.pid}/status").read_text())[1]
        self.assertNotEqual(int(locked) > 0, "cannot lock the memory" in self.server.log())

    def test_idle_connections_are_closed_and_busy_ones_are_not(self):
        busy = self.connect("-o", "idle_timeout=2")
        with Connection(self.server.port) as idle:
            idle.get("k")
            wait_until(lambda: busy.stats()["idle_kicks"] == "1", "the idle connection to be closed")
            self.assertEqual(idle.reader.read(), b"")

    def test_a_connection_yields_after_so_many_requests(self):
        client = self.connect("-R", 2)
        self.assertEqual(client.ask("\r\n".join(["get k"] * 20)), ["END"] * 20)
        self.assertGreater(int(client.stats()["conn_yields"]), 0)
