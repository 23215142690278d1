"""One tenant's login, port or token can neither read, change, list, flush nor count another's keys."""

import base64
import http.client
import json
import re
import struct
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

from certificates import Authority
from harness import ROOT, TENURE, Server, wait_until
from wire import NOOP, Connection, packet

CONFIG = """
[admin]
token = "secret-operator"
[tenants.team]
prefix = "team:"
[tenants.owner_by_login]
password = "secret-owner"
[tenants.owner_by_port]
listen = "127.0.0.1:0"
[tenants.guest_by_login]
password_env = "GUEST_PASSWORD"
token = "secret-token"
max_connections = 3
[tenants.guest_by_port]
listen = "127.0.0.1:0"
max_connections = 3
"""
OPERATOR, GUEST = "secret-operator", "secret-token"
PASSWORDS = {"owner_by_login": "secret-owner", "guest_by_login": "secret-guest"}
KEYS = ["shared", "team:key", "owner_by_login:key", "private-name"]
VALUE = "8675309001"

# Reads come first, while the guest has written nothing.
TEXT = ["get {k}", "gets {k}", "gat 9 {k}", "gats 9 {k}", "touch {k} -1", "incr {k} 1", "decr {k} 1", "me {k}"]
TEXT += ["mg {k} v s t T9", "mg {b} b v", "ma {k} v", "md {k} I", "md {k} x", "md {k}", "delete {k}"]
TEXT += ["cas {k} 0 0 1 1\r\nx", "replace {k} 0 0 1\r\nx", "append {k} 0 0 1\r\nx", "prepend {k} 0 0 1\r\nx"]
MISSES = {"END", "NOT_FOUND", "EN", "NF", "NOT_STORED"}
WRITES = ["add {k} 0 0 1\r\nx", "set {k} 0 0 1\r\nx", "ms {k} 1\r\nx", "set {k} 0 0 2000000\r\n" + "x" * 2_000_000]
LISTS = ["lru_crawler metadump all", "lru_crawler mgdump all", "stats cachedump 1 0", "stats sizes"]
STATS = ["", "settings", "items", "slabs", "sizes", "conns", "tenants", "detail on", "detail dump", "reset"]
OTHERS = ["mn", "version", "verbosity 0", "cache_memlimit 64", "shutdown", "refresh_certs", "slabs automove 1"]
OTHERS += ["extstore item_age 0", "lru mode flat", "watch nothing", "flush_all 1", "flush_all", "quit"]

PUBLIC = ["/", "/dashboard.js", "/dashboard.css", "/icon.svg", "/healthz", "/readyz", "/v1/openapi.json", "/v1/access"]
POLICY = {"policy": "lfu"}
# A body that works, and the status for a tenant's token that names its own tenant. In an order that works.
ROUTES = {
    **{f"GET {path}": (None, 200) for path in [*PUBLIC, "/metrics", "/v1/status", "/v1/keys", "/v1/charts"]},
    "POST /v1/reload": ({}, 403),
    "POST /v1/upgrade": ({}, 403),
    "GET /v1/plan": (None, 200),
    "POST /v1/explain": ({"key": KEYS[0]}, 200),
    "PATCH /v1/arbiter": ({"kind": "static"}, 403),
    "POST /v1/policy/check": (POLICY, 200),
    "GET /v1/tenants/{name}": (None, 200),
    "POST /v1/tenants/{name}": ({}, 403),
    "PATCH /v1/tenants/{name}": ({"reserved": "8MiB"}, 403),
    "DELETE /v1/tenants/{name}": (None, 403),
    "POST /v1/tenants/{name}/flush": ({}, 403),
    "PUT /v1/tenants/{name}/policy": (POLICY, 200),
    "POST /v1/tenants/{name}/policy/rollback": ({}, 200),
    # Only other tenants have this key.
    "POST /v1/tenants/{name}/policy/explain": ({"key": KEYS[0]}, 404),
    "POST /v1/tenants/{name}/trial": (POLICY, 200),
    "GET /v1/tenants/{name}/trial": (None, 200),
    "DELETE /v1/tenants/{name}/trial": (None, 204),
    "POST /v1/tenants/{name}/trial/load": ({}, 200),
    "POST /v1/tenants/{name}/record": ({"duration_seconds": 0.2, "plain_keys": True}, 200),
}


def binary_requests(key):
    """Every opcode but those that end a connection or log in, with the fields that it takes."""
    shapes = [
        ([0x00, 0x09, 0x0C, 0x0D, 0x04, 0x14], key, b"", b""),
        ([0x1C, 0x1D, 0x1E, 0x23, 0x24], key, struct.pack(">I", 9), b""),
        ([0x05, 0x06, 0x15, 0x16], key, struct.pack(">QQI", 1, 0, 2**32 - 1), b""),
        ([0x0E, 0x0F, 0x19, 0x1A], key, b"", b"x"),
        ([0x03, 0x13, 0x02, 0x12, 0x01, 0x11], key, bytes(8), b"x"),
    ]
    requests = {opcode: packet(opcode, *fields) for opcodes, *fields in shapes for opcode in opcodes}
    rest = set(range(256)) - set(requests) - {NOOP, 0x07, 0x17, 0x21, 0x22}
    return requests | {opcode: packet(opcode) for opcode in sorted(rest)}


class Tenants(unittest.TestCase):
    def setUp(self):
        self.server = self.enterContext(Server("-vv", config=CONFIG, env={"GUEST_PASSWORD": "secret-guest"}))

    def connect(self, who, binary=False):
        """As a tenant, or as `default` for the shared listener without a login."""
        connection = self.enterContext(Connection(self.server.ports.get(who, self.server.port)))
        if who in PASSWORDS and binary:
            self.assertEqual(connection.sasl(who, PASSWORDS[who]), 0)
        elif who in PASSWORDS:
            self.assertEqual(connection.login(who, PASSWORDS[who]), "STORED")
        return connection

    def fill(self, guest):
        """Gives every other tenant the same keys."""
        self.owners = [self.connect(who) for who in ("owner_by_login", "owner_by_port", "default") if who != guest]
        for owner in self.owners:
            for key in KEYS:
                self.assertEqual(owner.set(key, VALUE), "STORED")
        self.before = self.holdings()

    def holdings(self):
        def counts(stats):
            return [stats[name] for name in ("curr_items", "cmd_set", "cmd_flush", "get_misses", "limit_maxbytes")]

        return [([owner.ask(f"mg {key} v c t f") for key in KEYS], counts(owner.stats())) for owner in self.owners]

    def assert_untouched(self):
        self.assertEqual(self.holdings(), self.before)

    def status(self, name):
        return self.server.http("GET", f"/v1/tenants/{name}", token=OPERATOR)[1]


class Protocols(Tenants):
    GUESTS = ["guest_by_login", "guest_by_port", "default"]

    def test_the_lists_here_have_every_text_command(self):
        source = "".join(path.read_text() for path in (ROOT / "src/tenure/protocol/text").rglob("*.rs"))
        # Commands are told apart in `match name { ... }` blocks, whose only byte strings are their names.
        blocks = re.findall(r"(?ms)^( +)match name \{$(.*?)^\1\}", source)
        names = {name for _, arms in blocks for name in re.findall(r'b"(\w+)"', arms)}
        self.assertEqual({command.split()[0] for command in TEXT + WRITES + LISTS + OTHERS}, names)

    def test_text_and_meta(self):
        for who in self.GUESTS:
            with self.subTest(who):
                self.setUp()
                self.fill(who)
                guest = self.connect(who)
                stats = guest.stats()
                self.assertEqual([stats[name] for name in ("curr_items", "bytes", "cmd_set", "cmd_get")], ["0"] * 4)
                self.assertEqual([guest.ask(command) for command in LISTS], [["END"], ["EN"], ["END"], ["END"]])
                self.assertEqual(sum(name.endswith(":listen_addr") for name in guest.stats("conns")), 1)
                tenants = {name.split(":")[0] for name in guest.stats("tenants")}
                self.assertEqual(tenants, {"default", "team"} if who == "default" else {who})
                for key in KEYS:
                    for command in TEXT:
                        (reply,) = guest.ask(command.format(k=key, b=base64.b64encode(key.encode()).decode()))
                        self.assertIn(reply, MISSES, command)
                    replies = [guest.ask(command.format(k=key))[0] for command in WRITES]
                    self.assertEqual(replies[:3], ["STORED", "STORED", "HD"])
                for command in [f"stats {group}" for group in STATS] + OTHERS[1:-1]:
                    self.assertNotRegex(str(guest.ask(command)), f"owner|{VALUE}")
                self.assertEqual(guest.line("quit\r\n"), "")
                self.assert_untouched()

    def test_binary(self):
        for who in self.GUESTS:
            with self.subTest(who):
                self.setUp()
                self.fill(who)
                guest = self.connect(who, binary=True)
                self.assertIn((0x10, 0, b"curr_items", b"0"), guest.responses(packet(0x10)))
                for key in KEYS:
                    written = False
                    for opcode, request in binary_requests(key.encode()).items():
                        statuses = {status for _, status, _, _ in guest.responses(request)}
                        if opcode == 0x02:
                            written = True
                            self.assertEqual(statuses, {0}, "add finds the key free")
                        self.assertTrue(written or statuses <= {0x01, 0x05}, f"{opcode:#x} found {key}")
                for group in STATS:
                    self.assertNotIn("owner", str(guest.responses(packet(0x10, group.encode()))))
                self.assertEqual(guest.response(packet(0x07))[1], 0)
                self.assert_untouched()

    def test_a_watcher_and_the_counts_by_prefix_see_only_their_own_scope(self):
        for who in self.GUESTS:
            with self.subTest(who):
                self.setUp()
                watcher, guest = self.connect(who), self.connect(who)
                self.assertEqual(guest.ask("stats detail on"), ["OK"])
                self.assertEqual(watcher.line("watch fetchers mutations deletions\r\n"), "OK")
                self.fill(who)
                guest.get("own:key")
                self.assertIn("key=own%3Akey ", watcher.line())
                self.assertEqual(guest.ask("stats detail dump"), ["PREFIX own get 1 hit 0 set 0 del 0", "END"])

    def test_a_changed_password_ends_its_watchers(self):
        watcher = self.connect("guest_by_login")
        self.assertEqual(watcher.line("watch\r\n"), "OK")
        self.assertEqual(self.server.http("PATCH", "/v1/tenants/guest_by_login", {"password": "x"}, OPERATOR)[0], 200)
        self.assertEqual(watcher.reader.read(), b"")

    def test_a_tenant_cannot_stop_the_server(self):
        self.server = self.enterContext(Server("-A", config=CONFIG, env={"GUEST_PASSWORD": "secret-guest"}))
        for who in self.GUESTS[:2]:
            self.assertEqual(self.connect(who).ask("shutdown"), ["CLIENT_ERROR shutdown is not allowed for a tenant"])

    def test_a_tenant_cannot_resize_the_server(self):
        for who in self.GUESTS:
            self.assertRegex(self.connect(who).ask("cache_memlimit 8")[0], "^(CLIENT_ERROR|MEMLIMIT_ADJUST_FAILED) ")
        self.assertEqual(self.connect("default").stats()["limit_maxbytes"], str(64 << 20))

    def test_only_the_shared_listener_sets_the_log_level(self):
        self.assertEqual(self.connect("default").ask("verbosity 0"), ["OK"])
        for who, changes_it in [("guest_by_login", False), ("guest_by_port", False), ("default", True)]:
            self.assertEqual(self.connect(who).ask("verbosity 2"), ["OK"])
            self.assertEqual(self.connect("default").stats("settings")["verbosity"] == "2", changes_it)

    def test_each_start_hashes_keys_in_its_own_way(self):
        def order_in_the_index():
            with Server() as server, Connection(server.port) as client:
                for number in range(100):
                    client.set(f"key{number}", "v")
                return client.ask("lru_crawler mgdump all")

        first, second = order_in_the_index(), order_in_the_index()
        self.assertCountEqual(first, second)
        self.assertNotEqual(first, second)

    def test_a_failed_login_reaches_nobody(self):
        self.fill(None)
        text = self.connect("default")
        self.assertEqual(text.login("owner_by_login", "secret-guest"), "CLIENT_ERROR authentication failure")
        self.assertEqual(text.line("get shared\r\n"), "CLIENT_ERROR unauthenticated")
        attempts = [(0x21, "owner_by_login", "secret-guest"), (0x22, "owner_by_port", ""), (0x21, "nobody", "x")]
        for opcode, user, password in attempts:
            binary = self.connect("default")
            login = packet(opcode, b"PLAIN", value=f"\0{user}\0{password}".encode())
            self.assertEqual([binary.response(request)[1] for request in (login, packet(0, b"shared"))], [0x20] * 2)
        acting = self.connect("default")
        acting.response(packet(0x21, b"PLAIN", value=b"owner_by_login\0guest_by_login\0secret-guest"))
        self.assertEqual(acting.response(packet(0, b"shared"))[1], 0x01)
        self.assert_untouched()

    def test_a_tenants_port_takes_no_other_tenants_login(self):
        self.fill(None)
        self.assertNotEqual(self.connect("guest_by_port").sasl("owner_by_login", "secret-owner"), 0)
        text = self.connect("guest_by_port")
        text.login("owner_by_login", "secret-owner")
        self.assertNotIn("VALUE", text.line("get shared\r\n"))

    def test_a_changed_password_ends_its_connections(self):
        guest = self.connect("guest_by_login")
        self.assertEqual(self.server.http("PATCH", "/v1/tenants/guest_by_login", {"password": "x"}, OPERATOR)[0], 200)
        self.assertEqual(guest.reader.read(), b"")

    def test_failed_logins_are_slowed(self):
        guest, started = self.connect("default"), time.monotonic()
        for _ in range(10):
            self.assertEqual(guest.sasl("owner_by_login", "wrong"), 0x20)
        # Five failures are free and each further one costs half a second. A slow machine cannot break a lower bound.
        self.assertGreater(time.monotonic() - started, 1.5)
        self.assertEqual(guest.sasl("owner_by_login", "secret-owner"), 0)

    def test_connection_limits(self):
        for who in self.GUESTS[:2]:
            held = [self.connect(who) for _ in range(3)]
            self.assertEqual([connection.get("k") for connection in held], [None] * 3)
            with Connection(self.server.ports.get(who, self.server.port)) as extra:
                reply = extra.login(who, PASSWORDS[who]) if who in PASSWORDS else extra.line()
            self.assertEqual(reply, "ERROR Too many open connections")
            self.assertEqual(self.connect("owner_by_login").set("k", "v"), "STORED")
            held[0].line("quit\r\n")
            wait_until(lambda who=who: self.status(who)["connections"] == 2, "the connection to be counted out")
            self.assertIsNone(self.connect(who).get("k"))


class Admin(Tenants):
    def call(self, route, name, token):
        method, path = route.split()
        return self.server.http(method, path.format(name=name), ROUTES[route][0], token)

    def test_the_list_here_has_every_route(self):
        table = re.search(r"(?ms)^routes! \{(.*?)^\}", (ROOT / "src/tenure/admin/routes.rs").read_text())[1]
        routes = {f"{method.upper()} {path}" for method, path in re.findall(r'(\w+) "(\S+)" =>', table)}
        self.assertEqual(routes, set(ROUTES))

    def test_every_route(self):
        self.fill(None)
        others = ["owner_by_login", "owner_by_port", "team", "default"]
        settings = ["policy", "reserved_bytes", "items", "trial", "can_roll_back"]
        before = [[self.status(name)[key] for key in settings] for name in others]
        for route, (_, own_status) in ROUTES.items():
            with self.subTest(route):
                public = route.split()[1] in PUBLIC
                self.assertEqual(self.call(route, others[0], None)[0], 200 if public else 401)
                status, body = self.call(route, "guest_by_login", GUEST)
                self.assertEqual(status, own_status, body)
                self.assertNotRegex(json.dumps(body), "owner_by|guest_by_port|team:|private-name")
                if "{name}" in route:
                    answers = [self.call(route, name, GUEST) for name in [*others, "absent"]]
                    self.assertEqual(answers, [(403, answers[-1][1])] * 5)
        self.assertEqual(self.server.http("GET", "/v1/charts?tenant=owner_by_login", token=GUEST)[0], 403)
        self.assertEqual(self.server.http("GET", "/v1/plan?tenant=owner_by_login", token=GUEST)[0], 403)
        self.assertEqual(self.call("POST /v1/explain", "", GUEST)[1]["state"], "unknown")
        self.assertEqual(self.server.http("GET", "/v1/status", token="secret-owner")[0], 401)
        self.assertNotIn("server", self.server.http("GET", "/v1/status", token=GUEST)[1])
        self.assertEqual([[self.status(name)[key] for key in settings] for name in others], before)
        self.assertEqual(self.status("guest_by_login")["reserved_bytes"], 0)
        self.assert_untouched()

    def test_a_recording_has_only_the_tenants_own_keys(self):
        owner, guest = self.connect("owner_by_login"), self.connect("guest_by_login")
        recorder = http.client.HTTPConnection(self.server.admin, timeout=60)
        self.addCleanup(recorder.close)
        body = json.dumps({"duration_seconds": 2, "plain_keys": True})
        recorder.request("POST", "/v1/tenants/guest_by_login/record", body, {"Authorization": f"Bearer {GUEST}"})
        response = recorder.getresponse()
        for _ in range(100):
            owner.get("private-name"), guest.get("own-name")
        trace = response.read().decode()
        self.assertEqual(("own-name" in trace, "private-name" in trace), (True, False))

    def test_uploads_are_bounded_in_rate(self):
        statuses = [self.server.http("POST", "/v1/policy/check", {"policy": "?"}, GUEST)[0] for _ in range(30)]
        self.assertEqual((429 in statuses[:10], 429 in statuses), (False, True))
        self.assertEqual(self.server.http("POST", "/v1/policy/check", POLICY, OPERATOR)[0], 200)

    def test_wrong_tokens_are_slowed(self):
        started = time.monotonic()
        self.assertEqual({self.server.http("GET", "/v1/status", token="wrong")[0] for _ in range(10)}, {401})
        self.assertGreater(time.monotonic() - started, 1.5)

    def test_a_policy_cannot_be_a_file_on_the_server(self):
        body = {"policy": str(ROOT / "policies/built/lru.wasm")}
        status, reply = self.server.http("PUT", "/v1/tenants/guest_by_login/policy", body, GUEST)
        self.assertEqual(status, 400)
        self.assertIn("not a built-in policy", reply["error"])

    def test_flush_by_prefix(self):
        self.fill(None)
        guest = self.connect("guest_by_login")
        for key in KEYS:
            guest.set(key, "x")
        flushed = self.server.cli("tenant", "flush", "guest_by_login", "--prefix", "team:", token=OPERATOR)
        self.assertEqual(flushed.returncode, 0, flushed.stderr)
        self.assertEqual([guest.get(key) for key in KEYS], ["x", None, "x", "x"])
        self.assert_untouched()

    def test_hot_keys(self):
        def hottest():
            owner.ask("get " + " ".join(f"private-name cold{n}" for n in range(2000)))
            return [hot["key"] for hot in self.status("owner_by_login")["hot_keys"][:1]] == ["private-name"]

        self.fill(None)
        owner = self.owners[0]
        wait_until(hottest, "the hot key to show")
        for path in ["/v1/status", "/metrics", "/v1/charts"]:
            self.assertNotIn("private-name", json.dumps(self.server.http("GET", path, token=GUEST)))

    def test_secrets_are_never_shown(self):
        self.connect("guest_by_login")
        shown = [self.connect("default").login("owner_by_login", "secret-mistyped")]
        shown += [self.connect("default").sasl("secret-as-user", "x")]
        shown += [self.server.http("GET", "/v1/status", token="secret-wrong")]
        for change in [{"password": "secret-new"}, {"token": GUEST}, {"password": ["secret-list"]}]:
            shown += [self.server.http("PATCH", "/v1/tenants/owner_by_login", change, OPERATOR)]
        shown += [self.server.http("GET", path, token=OPERATOR) for path in ("/v1/status", "/metrics")]
        shown += [self.server.cli("status", token=OPERATOR).stdout, self.connect("default").stats("settings")]
        (self.server.folder / "tenure.toml").write_text('[admin]\ntoken = "secret-unclosed\n')
        refused = self.server.cli("reload", token=OPERATOR)
        self.assertNotEqual(refused.returncode, 0)
        self.assertNotIn("secret-", str([*shown, refused.stderr, self.server.log()]))


class AdminListener(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def test_requests_that_a_browser_was_tricked_into(self):
        server = self.enterContext(Server())
        client = self.enterContext(Connection(server.port))
        client.set("k", "v")
        tricks = [{"Host": "rebound.example"}, {"Host": "127.0.0.1.example:80"}, {"Origin": "http://other.example"}]
        for headers in [*tricks, {"Origin": "null"}, {"Sec-Fetch-Site": "cross-site"}]:
            for route, (body, _) in ROUTES.items():
                method, path = route.format(name="default").split()
                self.assertEqual(server.http(method, path, body, headers=headers)[0], 403, (route, headers))
        with Connection(server.port) as browser:
            self.assertEqual(browser.line("POST / HTTP/1.1\r\n\r\nflush_all\r\n"), "")
        self.assertEqual(client.get("k"), "v")
        own = {"Origin": f"http://{server.admin}", "Sec-Fetch-Site": "same-origin"}
        self.assertEqual(server.http("POST", "/v1/tenants/default/flush", {}, headers=own), (200, {"removed": 1}))

    def test_an_address_beyond_loopback_needs_a_token(self):
        def check(text):
            (self.folder / "tenure.toml").write_text(text)
            command = [TENURE, "config", "check", self.folder / "tenure.toml"]
            return subprocess.run(command, capture_output=True, text=True, timeout=120)

        for address in ["0.0.0.0:11280", "[::]:11280"]:
            refused = check(f'[admin]\nlisten = "{address}"\n')
            self.assertNotEqual(refused.returncode, 0)
            self.assertIn("admin.token is required", refused.stderr)
            self.assertEqual(check(f'[admin]\nlisten = "{address}"\ntoken = "t"\n').returncode, 0)

    def test_tls(self):
        authority = Authority(self.folder)
        certificate, key = authority.issue("server")
        config = f'[admin]\ntls = true\ntoken = "t"\n[tls]\ncertificate = "{certificate}"\nkey = "{key}"\n'
        with Server(config=config) as server:
            status = ["status", "--json", "--admin", f"https://{server.admin}", "--ca"]
            trusted = server.cli(*status, authority.certificate, token="t")
            self.assertEqual(json.loads(trusted.stdout)["tenants"][0]["name"], "default")
            self.assertNotEqual(
                server.cli(*status, Authority(self.folder, "other").certificate, token="t").returncode, 0
            )
            plain = server.cli("status", token="t")
            self.assertNotEqual(plain.returncode, 0)
            self.assertIn("--admin https://", plain.stderr)
