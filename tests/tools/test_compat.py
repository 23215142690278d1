"""memcached's own tools, what monitoring reads, and the meta flags that are newer than Debian's memcached."""

import re
import subprocess
import sys
import time
import unittest

from harness import ROOT, Server, wait_until
from wire import Connection, memcached, packet

CASES = ROOT.parent / "shared/protocol"
TOOL = "/usr/share/memcached/scripts/memcached-tool"


class Served(unittest.TestCase):
    def setUp(self):
        self.server = self.enterContext(Server())
        self.address = f"127.0.0.1:{self.server.port}"
        self.client = self.enterContext(Connection(self.server.port))

    def output(self, *command):
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600)
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)
        return done.stdout

    def expect(self, *steps):
        for request, *reply in steps:
            self.assertEqual(self.client.ask(request), reply, request)


class Tools(Served):
    def test_case_files(self):
        if not CASES.is_dir():
            print(f"\nWARNING: {CASES} IS MISSING, SO ITS PROTOCOL CASES WERE NOT RUN", file=sys.stderr)
            return
        files = [CASES / f"{name}.toml" for name in ("text", "meta", "binary")]
        with memcached() as port:
            sides = ["--reference", f"127.0.0.1:{port}", "--subject", self.address]
            report = self.output(sys.executable, CASES / "compare", *sides, *files)
        count = sum(file.read_text().count("[[case]]\n") for file in files)
        self.assertEqual(report.strip(), f"{count} passed, 0 failed")

    def test_memccapable(self):
        report = self.output("memccapable", "-h", "127.0.0.1", "-p", self.server.port, "-t", 30)
        self.assertEqual(report.count("[pass]"), 54, report)

    def test_memcached_tool(self):
        expires = int(time.time()) + 5000
        self.expect((f"set a/b 7 {expires} 4\r\nplum", "STORED"), ("set c 0 0 3\r\nfig", "STORED"))
        self.assertIn("Item_Size", self.output(TOOL, self.address, "display"))
        self.assertRegex(self.output(TOOL, self.address, "stats"), r"curr_items +2\n")
        self.assertRegex(self.output(TOOL, self.address, "settings"), r"maxbytes +67108864\n")
        sizes = re.findall(r"(?m)^ *\d+ +(\d+)$", self.output(TOOL, self.address, "sizes"))
        self.assertEqual(sum(map(int, sizes)), 2)
        dump = self.output(TOOL, self.address, "dump")
        self.assertIn(f"add a/b 7 {expires} 4\nplum\n", dump)
        self.assertIn("add c 0 0 3\nfig\n", dump)

    def test_a_dump_of_memcached_loads(self):
        with memcached() as port, Connection(port) as old:
            old.set("fruit", "plum")
            dump = subprocess.run([TOOL, f"127.0.0.1:{port}", "dump"], capture_output=True, timeout=60, check=True)
        self.assertEqual(self.client.line(dump.stdout.decode()), "STORED")
        self.assertEqual(self.client.get("fruit"), "plum")

    def test_metadump_lists_each_key_once(self):
        keys = [f"key{n}" for n in range(20_000)]
        self.client.ask("\r\n".join(f"set {key} 0 0 1 noreply\r\nx" for key in keys))
        *rows, end = self.client.ask("lru_crawler metadump all")
        self.assertEqual((sorted(row.split()[0][4:] for row in rows), end), (sorted(keys), "END"))


class Monitoring(Served):
    def test_counters_are_those_of_memcached(self):
        names = "cmd_get cmd_set cmd_touch cmd_flush get_hits get_misses delete_hits delete_misses incr_hits"
        names += " incr_misses decr_hits decr_misses cas_hits cas_misses cas_badval touch_hits touch_misses"
        names += " curr_items limit_maxbytes store_too_large"

        def figures(client):
            client.ask("flush_all\r\nset a 0 0 1\r\n5\r\nset b 0 0 1\r\nx\r\nadd b 0 0 1\r\ny\r\nms c 1\r\nz")
            token = client.ask("gets a")[0].split()[-1]
            client.ask("\r\n".join(f"cas {key} 0 0 1 {token}\r\n7" for key in "aaax"))
            for command in ["get {}", "mg {} v", "incr {} 1", "decr {} 1", "touch {} 500", "delete {}"]:
                client.ask("\r\n".join(map(command.format, "axx")))
            client.set("large", "x" * (2 << 20))
            stats = client.stats()
            return {name: stats[name] for name in names.split()}

        with memcached() as port, Connection(port) as reference:
            self.assertEqual(figures(self.client), figures(reference))

    def test_what_the_prometheus_exporter_needs(self):
        stats = self.client.stats()
        self.assertRegex(stats["rusage_user"] + " " + stats["rusage_system"], r"^\d+\.\d{6} \d+\.\d{6}$")
        self.assertEqual([name for name in stats if ":" in name], [])
        self.assertEqual([stats[name] for name in ("cmd_set", "cas_hits", "cas_misses", "cas_badval")], ["0"] * 4)
        self.expect(("stats slabs", "STAT active_slabs 0", "STAT total_malloced 0", "END"), ("stats items", "END"))
        self.assertEqual(self.client.stats("settings")["maxconns"], "4096")

    def test_what_datadog_needs_in_binary(self):
        self.client.ask("set a 0 0 1\r\nx\r\nget a b")
        with Connection(self.server.port) as binary:
            stats = {key.decode(): value.decode() for _, _, key, value in binary.responses(packet(0x10))}
        figures = [stats[name] for name in ("get_hits", "cmd_get", "limit_maxbytes", "curr_items")]
        self.assertEqual(figures, ["1", "2", str(64 << 20), "1"])
        self.assertGreater(int(stats["bytes"]), 0)

    def test_one_version_that_clients_can_parse(self):
        version = self.client.stats()["version"]
        self.assertRegex(version, r"^1\.6\.\d\d$")
        self.assertGreaterEqual(version, "1.6.27")
        self.expect(("version", f"VERSION {version}"))
        with Connection(self.server.port) as binary:
            self.assertEqual(binary.response(packet(0x0B))[3].decode(), version)
            self.assertEqual(binary.response(packet(0x20))[1], 0x81, "tells a client that no login is needed")

    def test_one_class_has_the_evictions_and_the_age(self):
        self.client.ask("cache_memlimit 16")
        for number in range(300):
            self.client.set(f"k{number}", "x" * 100_000)

        def settled():
            stats, items, slabs = (self.client.stats(group) for group in ("", "items", "slabs"))
            counts = {stats["curr_items"], items["items:1:number"], slabs["1:used_chunks"]}
            return len(counts) == 1 and stats["evictions"] == items["items:1:evicted"] != "0"

        wait_until(settled, "the class to agree with the totals")
        wait_until(lambda: int(self.client.stats("items")["items:1:age"]) > 0, "the items to age")

    def test_the_cleaners_stretches_are_counted(self):
        wait_until(lambda: int(self.client.stats("cleaner")["stretches"]) > 0, "a stretch to end")
        figures = self.client.stats("cleaner")
        self.assertLessEqual(int(figures["p50_us"]), int(figures["p999_us"]))

    def test_requests_are_counted_by_the_start_of_their_keys(self):
        with Server("-D", "/") as server, Connection(server.port) as client:
            client.ask("set a/1 0 0 1\r\nx\r\nget a/1 a/2 plain\r\ndelete a/1")
            self.assertEqual(client.ask("stats detail dump"), ["PREFIX a get 2 hit 1 set 1 del 1", "END"])
            client.ask("stats detail off\r\nget a/1")
            self.assertEqual(client.ask("stats detail dump")[0], "PREFIX a get 2 hit 1 set 1 del 1")

    def test_other_groups_and_settings(self):
        self.client.ask("set a 0 0 1\r\nx\r\nget a")
        self.assertEqual(self.client.stats("tenants")["default:get_hits"], "1")
        own = f":{self.client.socket.getsockname()[1]}"
        self.assertTrue(any(value.endswith(own) for value in self.client.stats("conns").values()))
        self.expect(("stats reset", "RESET"), ("verbosity 1", "OK"), ("cache_memlimit 32", "OK"))
        stats = self.client.stats()
        self.assertEqual([stats["get_hits"], stats["curr_items"], stats["limit_maxbytes"]], ["0", "1", str(32 << 20)])


class NewerMetaFlags(Served):
    def test_e_sets_the_cas_value(self):
        self.expect(
            ("ms k 1 E70 c\r\n5", "HD c70"),
            ("gets k", "VALUE k 0 1 70", "5", "END"),
            ("ms k 1 C69 E71\r\n6", "EX"),
            ("ms k 1 C70 E71\r\n6", "HD"),
            ("ma k E72 c v", "VA 1 c72", "7"),
            ("md k I E73", "HD"),
            ("mg k c E99", "HD c73 X W"),
            ("mg new N60 E74 c", "HD c74 W"),
            ("ma count N0 J3 E75 c v", "VA 1 c75", "3"),
        )

    def test_mg_c_leaves_out_a_value_that_the_client_has(self):
        self.expect(("ms k 2 E5\r\nhi", "HD"), ("mg k v C5 c", "HD c5"), ("mg k v C4 c", "VA 2 c5", "hi"))

    def test_ms_n_creates_on_append_and_s_gives_the_size(self):
        self.expect(("ms k 2 MA\r\nab", "NS"), ("ms k 2 MA N500 s\r\nab", "HD s2"), ("ms k 1 MP N9 s\r\n>", "HD s3"))
        head, value = self.client.ask("mg k v t")
        self.assertEqual(value, ">ab")
        self.assertIn(int(head.split(" t")[1]), range(400, 501))

    def test_a_failed_ms_gives_the_size_that_was_sent(self):
        self.expect(("ms k 3 MR s c\r\nabc", "NS s3 c0"))

    def test_errors_are_worded_as_in_the_version_that_is_reported(self):
        self.expect(
            *((line, "CLIENT_ERROR bad command line format") for line in ["", "get", "delete", "decr", "set k 0 0"]),
            ("bogus", "ERROR"),
            ("delete k 5", "NOT_FOUND"),
            ("incr k x", "CLIENT_ERROR invalid numeric delta argument"),
            ("touch k x", "CLIENT_ERROR invalid exptime argument"),
            ("mg k !", "CLIENT_ERROR bad command line format"),
            ("mg k Y", "CLIENT_ERROR invalid flag"),
            ("md k q q", "CLIENT_ERROR duplicate flag"),
            ("ma k Dx", "CLIENT_ERROR invalid or duplicate flag"),
        )

    def test_md_x_empties_an_item(self):
        self.expect(("ms k 2\r\nhi", "HD"), ("md k x", "HD"), ("mg k s", "HD s0"), ("md absent x", "NF"))
        self.expect(("ms k 2\r\nhi", "HD"), ("md k x I", "HD"), ("mg k s", "HD s0 X W"))


class Differences(Served):
    """The rows of docs/memcached.md that the generated commands stay away from."""

    def test_the_block_of_a_refused_line_is_skipped(self):
        self.expect(("set k x 0 7\r\nversion", "CLIENT_ERROR bad command line format"))

    def test_numbers(self):
        self.expect(("ma n N0 J10 q",), ("decr n 1", "9"), ("get n", "VALUE n 0 1", "9", "END"))
        self.expect((f"incr n {2**64 - 10}", str(2**64 - 1)), ("incr n 2", "1"))
        self.expect(("ma n O" + "o" * 33, "CLIENT_ERROR opaque token too long"), ("mg n v", "VA 1", "1"))
        self.expect(("md n I", "HD"), ("ma n D1000 T5000", "HD"))
        self.assertRegex(self.client.ask("mg n t")[0], r"^HD t(5000|49\d\d) X W$")

    def test_a_value_may_be_as_large_as_the_limit(self):
        self.assertEqual(self.client.set("k", "x" * (1 << 20)), "STORED")
        self.assertEqual(self.client.set("k", "x" * ((1 << 20) + 1)), "SERVER_ERROR object too large for cache")

    def test_a_key_is_echoed_as_it_was_sent(self):
        self.expect(("ms YWJj 1 b\r\nx", "HD"), ("mg abc k", "HD kabc"), ("mg YWJj b k", "HD kYWJj b"))

    def test_tuning_commands_change_nothing(self):
        for command in ["slabs automove 1", "lru mode flat", "lru_crawler crawl all"]:
            self.expect((command, "OK"))
        self.expect(("lru tune", "ERROR"), ("config get cluster", "ERROR"))

    def test_an_emptied_item_gets_a_new_cas_value(self):
        self.expect(("ms k 2 E5\r\nhi", "HD"), ("md k x", "HD"), ("ms k 1 C5\r\nx", "EX"))

    def test_a_number_needs_a_digit(self):
        self.expect(("gat - k", "CLIENT_ERROR invalid exptime argument"))
        self.expect(("mg k T", "CLIENT_ERROR bad token in command line format"))
