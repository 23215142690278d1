"""What a server meets in use: odd times, a corrected clock, watchers, slow readers and old certificates."""

import contextlib
import os
import socket
import ssl
import struct
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

from certificates import Authority
from harness import Server, free_port, wait_until
from wire import Connection, packet

YEAR_2040 = 2_208_988_800
# Adds the number of seconds in the file that CLOCK_ERROR names to the system's clock.
WRONG_CLOCK = r"""
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t which, struct timespec *out) {
    int status = syscall(SYS_clock_gettime, which, out);
    if (which == CLOCK_REALTIME || which == CLOCK_REALTIME_COARSE) {
        char digits[16] = {0};
        int file = open(getenv("CLOCK_ERROR"), O_RDONLY);
        if (read(file, digits, sizeof digits - 1) > 0) out->tv_sec += atol(digits);
        close(file);
    }
    return status;
}
"""


class Served(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def start(self, *flags, **options):
        self.server = self.enterContext(Server(*flags, **options))

    def connect(self):
        return self.enterContext(Connection(self.server.port))


class Times(Served):
    def test_a_negative_time_expires_at_once_however_it_is_sent_and_a_late_date_does_not(self):
        self.start()
        text, binary = self.connect(), self.connect()
        writes = ["set k 0 {} 1\r\n5", "replace k 0 {} 1\r\n5", "delete k\r\nadd k 0 {} 1\r\n5", "ms k 1 T{}\r\n5"]
        touches = ["touch k {}", "gat {} k", "gats {} k", "mg k T{}", "ma k T{}", "md k I T{}"]
        creations = ["delete k\r\nmg k N{}", "delete k\r\nma k N{}", "delete k\r\nms k 1 MA N{}\r\n5"]
        for exptime, is_kept in [(-1, False), (-86400, False), (YEAR_2040, True)]:
            unsigned = exptime % 2**32
            for command in writes + touches + creations:
                for number in (exptime, unsigned):
                    text.set("k", "5")
                    text.ask(command.format(number))
                    self.assertEqual(text.get("k") is not None, is_kept, command.format(number))
            field = struct.pack(">I", unsigned)
            for request in [packet(0x01, b"k", bytes(4) + field, b"5"), *(packet(op, b"k", field) for op in (28, 29))]:
                text.set("k", "5")
                self.assertEqual(binary.response(request)[1], 0)
                self.assertEqual(text.get("k") is not None, is_kept, request)

    def test_dates_follow_a_corrected_clock_and_spans_do_not(self):
        library, error = self.folder / "clock.so", self.folder / "error"
        subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=WRONG_CLOCK.encode(), check=True)
        env = {"LD_PRELOAD": str(library), "CLOCK_ERROR": str(error)}

        def assert_lives(client, **lives):
            for key, seconds in lives.items():
                (reply,) = client.ask(f"mg {key} t")
                self.assertAlmostEqual(int(reply.removeprefix("HD t")), seconds, delta=200)

        for wrong_by in (7200, -7200):
            with self.subTest(wrong_by):
                flags = ["--state-dir", self.folder / f"state{wrong_by}"]
                error.write_text(str(wrong_by))
                self.start(*flags, env=env)
                client = self.connect()
                client.ask("set span 0 1000 1\r\nx")
                error.write_text("0")
                wait_until(lambda: abs(int(self.connect().stats()["time"]) - time.time()) < 100, "the correction")
                client.ask(f"set date 0 {int(time.time()) + 3000} 1\r\nx\r\nset past 0 {int(time.time()) - 9} 1\r\nx")
                self.assertIsNone(client.get("past"))
                assert_lives(client, span=1000, date=3000)
                self.server.stop()
                self.start(*flags, env=env)
                assert_lives(self.connect(), span=1000, date=3000)


class Watching(Served):
    def watch(self, topics):
        watcher = self.connect()
        self.assertEqual(watcher.line(f"watch {topics}\r\n"), "OK")
        return watcher

    def test_each_topic_has_its_own_events(self):
        self.start("-m", 8)
        watchers = {topic: self.watch(topic) for topic in ("fetchers", "mutations", "deletions", "evictions")}
        client = self.connect()
        client.ask("set a%b 0 500 3\r\nabc\r\nget a%b\r\nget absent\r\ndelete a%b")
        for number in range(200):
            client.set(f"k{number}", "x" * 100_000)
        expected = [
            # As in memcached, a write looks its key up too.
            ("fetchers", "type=item_get key=a%25b status=not_found "),
            ("fetchers", "type=item_get key=a%25b status=found "),
            ("fetchers", "type=item_get key=absent status=not_found "),
            ("mutations", "type=item_store key=a%25b status=stored cmd=set ttl=500 "),
            ("deletions", "type=deleted key=a%25b cmd=delete "),
            ("evictions", r"type=eviction key=k\d+ fetch=no ttl=-1 "),
        ]
        for topic, pattern in expected:
            self.assertRegex(watchers[topic].line(), r"^ts=\d+\.\d{6} gid=\d+ " + pattern)

    def test_a_watcher_that_does_not_read_loses_events_and_holds_nobody_up(self):
        self.start()
        watcher, client = self.watch("fetchers"), self.connect()
        for _ in range(100):
            self.assertEqual(client.ask("get" + (" " + "k" * 200) * 2000), ["END"])
        self.assertTrue(any(watcher.line().startswith("skipped=") for _ in range(200_000)))


class SlowReaders(Served):
    KEYS = [f"k{number}" for number in range(10)]
    SIZE = 1_000_000

    def paused_readers(self, count):
        """Together they ask for far more than the buffers hold."""
        self.start("-m", 64, "-t", 2)
        self.writer = self.connect()
        for key in self.KEYS:
            self.writer.set(key, "a" * self.SIZE)
        readers = [self.connect() for _ in range(count)]
        for reader in readers:
            reader.socket.sendall(f"get {' '.join(self.KEYS)}\r\n".encode())
        time.sleep(1.5)
        return readers

    def values(self, reader):
        """Those that come whole, before the end of the reply or of the connection."""
        found = []
        with contextlib.suppress(ConnectionResetError):
            while reader.line().startswith("VALUE") and len(block := reader.reader.read(self.SIZE + 2)) > self.SIZE:
                found.append(block[: self.SIZE])
        return found

    def test_a_pause_costs_a_reader_nothing(self):
        for reader in self.paused_readers(60):
            self.assertEqual([value.count(b"a") for value in self.values(reader)], [self.SIZE] * 10)

    def test_a_value_that_is_overwritten_during_a_pause_is_never_torn(self):
        readers = self.paused_readers(60)
        for key in self.KEYS:
            self.writer.set(key, "b" * self.SIZE)
        counts = {value.count(b"a") for reader in readers for value in self.values(reader)}
        self.assertLessEqual(counts, {0, self.SIZE})
        self.assertIn(self.SIZE, counts)


class Certificates(Served):
    def setUp(self):
        super().setUp()
        self.authority = Authority(self.folder)

    def start_with(self, identity, *flags, more=""):
        self.start("-Z", "-o", f"ssl_chain_cert={identity[0]},ssl_key={identity[1]}{more}", *flags)

    def works(self, port, tls):
        with contextlib.suppress(ssl.SSLError, ConnectionError), Connection(port, tls) as client:
            return client.set("k", "v") == "STORED"
        return False

    def subject(self):
        with Connection(self.server.port, self.authority.client()) as client:
            return client.socket.getpeercert()["subject"][0][0][1]

    def test_a_server_may_have_a_certificate_of_version_1(self):
        self.start_with(self.authority.issue_version_1("localhost"))
        self.assertEqual(self.subject(), "localhost")

    def test_a_client_with_one_is_logged_with_the_cure(self):
        self.start_with(self.authority.issue("s"), more=f",ssl_ca_cert={self.authority.certificate},ssl_verify_mode=2")
        self.assertFalse(self.works(self.server.port, self.authority.client(self.authority.issue_version_1("c"))))
        wait_until(lambda: "version 3" in self.server.log(), "the cause in the log")

    def test_optional_client_certificates_need_no_authority(self):
        self.start_with(self.authority.issue("s"), more=",ssl_verify_mode=1")
        self.assertTrue(self.works(self.server.port, self.authority.client()))

    def test_refresh_certs_takes_new_files_and_keeps_the_old_if_they_are_bad(self):
        identity = self.authority.issue("first")
        self.start_with(identity)
        client = self.enterContext(Connection(self.server.port, self.authority.client()))
        for old, new in zip(identity, self.authority.issue("second"), strict=True):
            os.replace(new, old)
        self.assertEqual((self.subject(), client.ask("refresh_certs"), self.subject()), ("first", ["OK"], "second"))
        identity[0].write_text("not a certificate")
        self.assertRegex(client.ask("refresh_certs")[0], "^SERVER_ERROR ")
        self.assertEqual(self.subject(), "second")

    def test_each_listener_may_have_its_own_terms(self):
        with socket.create_server(("127.0.0.1", 0)) as held:
            plain, mutual = free_port(), held.getsockname()[1]
        listeners = f"notls:127.0.0.1:{plain},mtls:127.0.0.1:{mutual}"
        self.start_with(self.authority.issue("s"), "-l", listeners, more=f",ssl_ca_cert={self.authority.certificate}")
        nobody, somebody = self.authority.client(), self.authority.client(self.authority.issue("c"))
        attempts = [(plain, None), (mutual, somebody), (mutual, nobody)]
        self.assertEqual([self.works(*attempt) for attempt in attempts], [True, True, False])
