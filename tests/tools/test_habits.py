"""What deployments of memcached take for granted: its unit, its files, its log, and the system's odd corners."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

from harness import TENURE, Server, free_port, wait_until
from wire import Connection, listener, packet

needs_root = unittest.skipUnless(os.geteuid() == 0, "SKIPPED: only root can act as another user")
NOBODY = pwd.getpwnam("nobody")


class Habits(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.folder.chmod(0o755)

    def connect(self, *flags, **options):
        self.server = self.enterContext(Server(*flags, **options))
        return self.enterContext(Connection(self.server.port))

    @needs_root
    def test_files_of_the_servers_user_open_under_debians_unit(self):
        own, port = self.folder / "own", free_port()
        own.mkdir(0o700)
        (own / "users").write_text("ann:one\n")
        for path in [own, own / "users"]:
            os.chown(path, NOBODY.pw_uid, NOBODY.pw_gid)
        unit = ["setpriv", "--no-new-privs", "--bounding-set", "-all,+setgid,+setuid,+sys_resource"]
        flags = ["-p", port, "--admin", "off", "-u", "nobody", "-Y", own / "users", "-P", own / "pid"]
        with listener([*unit, TENURE, "serve", *flags], port, stderr=subprocess.DEVNULL) as process:
            with Connection(port) as client:
                self.assertEqual(client.login("ann", "one"), "STORED")
            wait_until(lambda: (own / "pid").read_text() == f"{process.pid}\n", "the pid file")
        self.assertFalse((own / "pid").exists())

    def test_a_user_of_this_host_logs_in_by_either_name(self):
        host = socket.gethostname()
        (self.folder / "users").write_text(f"ann@{host}:one\nbob@elsewhere.invalid:two\n")
        client = self.connect("-S", env={"MEMCACHED_SASL_PWDB": str(self.folder / "users")})
        tries = [("ann", "two"), ("bob", "two"), ("ann", "one"), (f"ann@{host}", "one")]
        self.assertEqual([client.sasl(*login) for login in tries], [0x20, 0x20, 0, 0])

    def test_an_address_may_be_given_under_two_names(self):
        port = free_port()
        self.enterContext(Server("-l", "127.0.0.1,localhost", port=port))
        with Connection(port) as client:
            self.assertEqual(client.set("k", "v"), "STORED")

    def test_the_log_has_requests_from_two_vs_on_and_never_a_value(self):
        for flag, is_logged in [("-v", False), ("-vv", True)]:
            client = self.connect(flag)
            client.set("lamp", "secret")
            client.line("delete \x1b[2Jlamp\r\n")
            with Connection(self.server.port) as binary:
                binary.response(packet(0x01, b"desk", bytes(8), b"secret"))
            requests = [event["request"] for event in self.server.events() if event["message"] == "request"]
            expected = ["set lamp 0 0 6", "delete \x1b[2Jlamp", "opcode 0x01 desk"]
            self.assertEqual(requests, expected if is_logged else [])
            self.assertNotRegex(self.server.log(), "secret|\x1b")

    def test_a_service_manager_is_told_by_a_socket_with_or_without_a_file(self):
        for name in [str(self.folder / "notify"), f"@{self.folder.name}"]:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                manager.bind(name.replace("@", "\0"))
                manager.settimeout(60)
                with Server(env={"NOTIFY_SOCKET": name}):
                    self.assertEqual(manager.recv(100), b"READY=1\n")
                self.assertEqual(manager.recv(100), b"STOPPING=1\n")

    def test_requests_on_both_sides_of_an_urgent_byte_are_answered(self):
        client = self.connect()
        client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.assertEqual(client.line("mn\r\n"), "MN")
        # All three must have arrived before it reads.
        self.server.process.send_signal(signal.SIGSTOP)
        time.sleep(0.1)
        client.socket.sendall(b"mn\r\n")
        client.socket.send(b"!", socket.MSG_OOB)
        client.socket.sendall(b"mn\r\n")
        self.server.process.send_signal(signal.SIGCONT)
        self.assertEqual([client.line(), client.line()], ["MN", "MN"])

    def test_series_whose_labels_join_to_the_same_text_stay_apart(self):
        self.connect(config="tenants.user.policy = 'slru'\ntenants.users.policy = 'lru'")
        metrics = self.server.http("GET", "/metrics")[1]
        self.assertIn('tenure_policy_info{policy="slru",tenant="user"} 1\n', metrics)
        self.assertIn('tenure_policy_info{policy="lru",tenant="users"} 1\n', metrics)


@needs_root
class UnaskedAdmin(unittest.TestCase):
    """Each server has a network to itself, where the default admin port is free."""

    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.folder.chmod(0o777)
        self.binary = shutil.copy(TENURE, self.folder)
        (self.folder / "users").write_text("ann:one\n")

    def start(self, *flags):
        loopback = "import fcntl, os, socket, struct, sys; up = struct.pack('16sH22x', b'lo', 1); "
        loopback += "fcntl.ioctl(socket.socket(), 0x8914, up); os.execv(sys.argv[1], sys.argv[1:])"
        command = ["unshare", "--net", "/usr/bin/python3", "-c", loopback, self.binary, "serve", "-u", "daemon", *flags]
        log = self.folder / "log"
        with open(log, "w") as file:
            self.process = self.enterContext(subprocess.Popen(command, stderr=file))
        self.addCleanup(self.process.kill)
        wait_until(lambda: " ready " in log.read_text(), "the server to start")
        return log.read_text()

    def run_as(self, user, *command):
        entry = pwd.getpwnam(user)
        network = ["nsenter", "--net", f"--target={self.process.pid}"]
        identity = [f"--setuid={entry.pw_uid}", f"--setgid={entry.pw_gid}"]
        return subprocess.run([*network, *identity, self.binary, *command], capture_output=True, text=True, timeout=60)

    def test_where_clients_are_restricted_others_get_only_figures(self):
        for flags in [["-Y", self.folder / "users"], ["-s", self.folder / "socket"]]:
            self.assertIn("only to root and the server's own user", self.start(*flags))
            change = ["tenant", "set", "default", "--weight", "2"]
            for command in [change, ["keys"], ["reload"], ["record", "--tenant", "default"]]:
                self.assertIn("only root and its own user", self.run_as("nobody", *command).stderr)
            for user, command in [("nobody", ["status"]), ("nobody", ["health"]), ("root", change), ("daemon", change)]:
                done = self.run_as(user, *command)
                self.assertEqual(done.returncode, 0, done.stderr)

    def test_others_see_no_hot_key(self):
        self.start("-s", self.folder / "socket")
        client = self.enterContext(Connection(str(self.folder / "socket")))
        client.set("private-key", "v")

        def is_hot():
            client.get("private-key")
            return "private-key" in self.run_as("root", "status", "--json").stdout

        wait_until(is_hot, "the key to be hot")
        seen = self.run_as("nobody", "status", "--json").stdout
        self.assertIn('"hot_keys"', seen)
        self.assertNotIn("private-key", seen)

    def test_it_is_open_to_all_if_it_was_asked_for_or_the_cache_is(self):
        socket_for_all = ["-s", self.folder / "socket", "-a", "0777"]
        for flags in [[], socket_for_all, ["-Y", self.folder / "users", "--admin", "127.0.0.1:11280"]]:
            self.assertNotIn("only to root", self.start(*flags))
            self.assertEqual(self.run_as("nobody", "keys").returncode, 0)
