"""Debian's memcached clients, with logins and TLS where they have them."""

import contextlib
import os
import random
import signal
import ssl
import subprocess
import tempfile
import unittest
from pathlib import Path

import pylibmc
import pymemcache
from certificates import Authority
from harness import Server, wait_until
from wire import Connection

PROGRAMS = Path(__file__).parent / "clients"
LOGIN = {"MC_USER": "shop", "MC_PASSWORD": "open sesame"}
CONFIG = '[tenants.shop]\npassword = "open sesame"\n'
ROWS = {f"row{n}": b"%d" % n for n in range(300)}
LARGE = random.Random(1).randbytes(500_000)


class Clients(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def serve(self, *flags):
        self.server = self.enterContext(Server(*flags, config=CONFIG))
        return self.server.port

    def serve_tls(self, *options):
        self.authority = Authority(self.folder)
        certificate, key = self.authority.issue("server")
        return self.serve("-Z", "-o", ",".join([f"ssl_chain_cert={certificate}", f"ssl_key={key}", *options]))

    def program(self, *command, env=None):
        env = {**os.environ, **(env or {})}
        done = subprocess.run(list(map(str, command)), env=env, capture_output=True, text=True, timeout=180)
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)

    def assert_wrote(self, value, login=False, tls=None):
        """The client's last value is in the tenant that it asked for, and not in the other."""
        with Connection(self.server.port, tls) as anonymous, Connection(self.server.port, tls) as shop:
            self.assertEqual(shop.login(*LOGIN.values()), "STORED")
            self.assertEqual((anonymous.get("last"), shop.get("last")), (None, value) if login else (value, None))

    def use_pymemcache(self, cache):
        self.addCleanup(cache.close)
        cache.flush_all()
        self.assertIsNone(cache.get("a"))
        cache.set("a", b"mid", expire=600)
        cache.add("a", b"silently refused")
        cache.append("a", b">")
        cache.prepend("a", b"<")
        value, token = cache.gets("a")
        self.assertEqual(value, b"<mid>")
        self.assertEqual([cache.cas(key, b"5", token) for key in "aab"], [True, False, None])
        self.assertEqual([cache.incr("a", 10), cache.decr("a", 99), cache.incr("b", 1)], [15, 0, None])
        self.assertEqual([cache.touch("a", 900, noreply=False), cache.replace("b", b"", noreply=False)], [True, False])
        self.assertEqual(cache.set_many({**ROWS, "large": LARGE}, noreply=False), [])
        self.assertEqual(cache.get_many([*ROWS, "large", "absent"]), {**ROWS, "large": LARGE})
        cache.delete_many(list(ROWS))
        self.assertEqual(cache.stats()[b"curr_items"], 2)
        self.assertTrue(cache.version().startswith(b"1.6."))
        cache.set("last", b"pymemcache", noreply=False)

    def test_pymemcache(self):
        self.use_pymemcache(pymemcache.Client(("127.0.0.1", self.serve()), timeout=60))
        self.assert_wrote("pymemcache")

    def test_pymemcache_with_text_login_and_tls(self):
        port = self.serve_tls()
        cache = pymemcache.Client(("localhost", port), timeout=60, tls_context=self.authority.client())
        self.assertTrue(cache.set("login", "shop open sesame", noreply=False))
        self.use_pymemcache(cache)
        self.assert_wrote("pymemcache", login=True, tls=self.authority.client())

    def use_pylibmc(self, **options):
        cache = pylibmc.Client([f"127.0.0.1:{self.serve()}"], behaviors={"cas": True, "tcp_nodelay": True}, **options)
        self.addCleanup(cache.disconnect_all)
        cache.flush_all()
        self.assertIsNone(cache.get("a"))
        self.assertTrue(cache.set("a", {"list": [1, 2]}, time=600))
        value, token = cache.gets("a")
        self.assertEqual(value, {"list": [1, 2]})
        self.assertEqual([cache.add("a", 1), cache.cas("a", 5, token), cache.cas("a", 6, token)], [False, True, False])
        self.assertEqual([cache.incr("a", 10), cache.decr("a", 2), cache.touch("a", 900)], [15, 13, True])
        self.assertTrue(cache.set("b", b"mid") and cache.append("b", b">") and cache.prepend("b", b"<"))
        self.assertEqual(cache.get("b"), b"<mid>")
        self.assertEqual(cache.set_multi({**ROWS, "large": LARGE}), [])
        self.assertEqual(cache.get_multi([*ROWS, "large", "absent"]), {**ROWS, "large": LARGE})
        self.assertEqual([cache.delete("a"), cache.delete("a")], [True, False])
        self.assertEqual(int(cache.get_stats()[0][1]["curr_items"]), 302)
        self.assertRaises(pylibmc.TooBig, cache.set, "x", bytes(2 << 20))
        self.assertTrue(cache.set("last", b"pylibmc"))
        self.assert_wrote("pylibmc", login="username" in options)

    def test_pylibmc_text(self):
        self.use_pylibmc()

    def test_pylibmc_binary(self):
        self.use_pylibmc(binary=True)

    def test_pylibmc_with_login(self):
        self.use_pylibmc(binary=True, username="shop", password="open sesame")
        stranger = pylibmc.Client([f"127.0.0.1:{self.server.port}"], binary=True, username="shop", password="wrong")
        self.assertRaises(pylibmc.Error, stranger.set, "last", b"stranger")

    def test_dalli(self):
        self.program("ruby", PROGRAMS / "dalli.rb", self.serve())
        self.assert_wrote("dalli")

    def test_dalli_with_login_and_tls(self):
        port = self.serve_tls()
        self.program("ruby", PROGRAMS / "dalli.rb", port, env={**LOGIN, "MC_CA": str(self.authority.certificate)})
        self.assert_wrote("dalli", login=True, tls=self.authority.client())

    def test_php(self):
        for protocol, login in [("text", None), ("binary", None), ("binary", LOGIN)]:
            with self.subTest(protocol=protocol, login=bool(login)):
                self.program("php", PROGRAMS / "memcached.php", self.serve(), protocol, env=login)
                self.assert_wrote("php", login)

    def test_spymemcached(self):
        path = f"/usr/share/java/spymemcached.jar:{self.folder}"
        self.program("javac", "-cp", path, "-d", self.folder, PROGRAMS / "Spy.java")
        for protocol, login in [("TEXT", None), ("BINARY", None), ("BINARY", LOGIN)]:
            with self.subTest(protocol=protocol, login=bool(login)):
                self.program("java", "-cp", path, "Spy", self.serve(), protocol, env=login)
                self.assert_wrote("spy", login)

    def is_served(self, tls):
        try:
            with Connection(self.server.port, tls) as connection:
                return connection.line("version\r\n").startswith("VERSION")
        except (ssl.SSLError, ConnectionError):
            return False

    def test_client_certificates(self):
        for mode, without in [(1, True), (2, False)]:
            with self.subTest(ssl_verify_mode=mode):
                self.serve_tls(f"ssl_ca_cert={self.folder / 'ca.pem'}", f"ssl_verify_mode={mode}")
                identities = [self.authority.issue("client"), None, Authority(self.folder, "other").issue("client")]
                served = [self.is_served(self.authority.client(identity)) for identity in identities]
                self.assertEqual(served, [True, without, False])
                self.assertFalse(self.is_served(None))

    def test_least_tls_version(self):
        self.serve_tls("ssl_min_version=tlsv1.3")
        old = self.authority.client()
        old.maximum_version = ssl.TLSVersion.TLSv1_2
        self.assertEqual([self.is_served(self.authority.client()), self.is_served(old)], [True, False])

    def test_certificates_reload_without_a_restart(self):
        def serial():
            with Connection(port, self.authority.client()) as connection:
                return connection.socket.getpeercert()["serialNumber"]

        port = self.serve_tls()
        earlier = self.enterContext(Connection(port, self.authority.client()))
        earlier.set("kept", "yes")
        first = serial()
        self.authority.issue("server")
        self.server.process.send_signal(signal.SIGHUP)
        wait_until(lambda: serial() != first, "the new certificate")
        second = serial()

        self.authority.issue("server")[1].write_text("half written")
        self.assertIn("tls.key", self.server.cli("reload").stderr)
        self.assertEqual(serial(), second)

        self.authority.issue("server")
        self.assertEqual(self.server.cli("reload").returncode, 0)
        self.assertNotIn(serial(), (first, second))
        self.assertEqual(earlier.get("kept"), "yes")

    def test_new_terms_of_tls_end_the_connections_that_came_on_the_old(self):
        authority = Authority(self.folder)
        certificate, key = authority.issue("server")
        tls = f'[tls]\ncertificate = "{certificate}"\nkey = "{key}"\n'
        server = self.enterContext(Server(config=""))
        client_ca = f'client_ca = "{authority.certificate}"\n'
        context = authority.client(authority.issue("client"))
        for before, after in [(None, tls), (context, tls + client_ca), (context, "")]:
            with Connection(server.port, before) as connection:
                self.assertEqual(connection.set("k", "v"), "STORED")
                (server.folder / "tenure.toml").write_text(after)
                self.assertEqual(server.cli("reload").stderr, "")
                with contextlib.suppress(ssl.SSLError, ConnectionError):
                    self.assertEqual(connection.line("get k\r\n"), "")
