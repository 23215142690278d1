"""The Debian packages, in a fresh Debian 12 that runs its own systemd and has a network of its own. Needs root.

With OLD_PACKAGE, the upgrade starts from that file. Otherwise the package is upgraded to itself."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
import unittest
from pathlib import Path

from harness import ROOT, TENURE, output_of, wait_until

# Made once, and copied for each test.
BASE = ROOT / "target/debian-12"
CLIENT = "from pymemcache import Client; cache = Client('127.0.0.1:11211', default_noreply=False); print(cache.{})"


def make_base():
    if not BASE.exists():
        draft = BASE.with_suffix(".draft")
        shutil.rmtree(draft, ignore_errors=True)
        packages = "systemd,systemd-sysv,dbus,python3-pymemcache,memcached"
        output_of("debootstrap", "--variant=minbase", f"--include={packages}", "bookworm", draft)
        draft.rename(BASE)


class Machine:
    """A booted copy of the base, in which memcached is running."""

    def __init__(self, packages):
        self.folder = tempfile.TemporaryDirectory(dir=BASE.parent)
        self.root = Path(self.folder.name, "root")
        output_of("cp", "-a", BASE, self.root)
        for package in packages:
            shutil.copy(package, self.root / "srv")
        self.log = tempfile.TemporaryFile()
        flags = ["--boot", "--private-network", "--register=no", "--keep-unit", "--link-journal=no", "--console=pipe"]
        self.process = subprocess.Popen(
            ["systemd-nspawn", "--quiet", "--directory", self.root, *flags],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=self.log,
        )

    def __enter__(self):
        try:
            self.init = wait_until(self._find_init, "systemd to start")
            wait_until(lambda: self.succeeds("systemctl", "is-active", "multi-user.target"), "the boot")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.send_signal(signal.SIGTERM)
        self.process.wait(120)
        self.log.close()
        self.folder.cleanup()

    def _find_init(self):
        assert self.process.poll() is None, os.pread(self.log.fileno(), 10_000, 0).decode()
        found = subprocess.run(["pgrep", "-x", "-P", str(self.process.pid), "systemd"], capture_output=True, text=True)
        return found.stdout.strip()

    def run(self, *command):
        env = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "DEBIAN_FRONTEND": "noninteractive"}
        return output_of("nsenter", "--all", "--target", self.init, *command, env=env)

    def succeeds(self, *command):
        try:
            self.run(*command)
        except AssertionError:
            return False
        return True

    def install(self, *packages):
        self.run("dpkg", "--install", *(f"/srv/{Path(package).name}" for package in packages))

    def cache(self, call):
        wait_until(lambda: self.succeeds("python3", "-c", CLIENT.format("version()")), "port 11211")
        return self.run("python3", "-c", CLIENT.format(call))

    def service(self, name, field):
        return self.run("systemctl", "show", "--value", "--property", field, name)

    def upgrades(self):
        return json.loads(self.run("tenure", "status", "--json"))["server"]["upgrades"]["count"]

    def traces(self):
        """Every file that has Tenure in its name, but for the packages."""
        found = self.run("find", "/", "-xdev", "-path", "/srv", "-prune", "-o", "-iname", "*tenure*", "-print")
        return found.splitlines()


class Package(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        folder = cls.enterClassContext(tempfile.TemporaryDirectory())
        env = {**os.environ, "DEBFULLNAME": "Test", "DEBEMAIL": "test@example.com", "CARGO_TARGET_DIR": folder}
        built = output_of(ROOT / "packaging/build-deb", TENURE, env=env).splitlines()
        (cls.package,) = (path for path in built if "/tenure_" in path)
        (cls.stand_in,) = (path for path in built if "/tenure-memcached_" in path)
        cls.old_package = os.environ.get("OLD_PACKAGE", cls.package)
        make_base()

    def test_lintian_has_no_complaint(self):
        output_of("lintian", "--fail-on", "error,warning", self.package, self.stand_in)

    def test_it_installs_serves_upgrades_and_goes(self):
        with Machine([self.old_package, self.package]) as machine:
            machine.install(self.old_package)
            self.assertEqual(machine.service("tenure", "ActiveState"), "inactive")
            self.assertEqual(machine.run("sh", "-c", "systemd-analyze verify --man=no tenure.service 2>&1"), "")
            machine.run("systemctl", "disable", "--now", "memcached")
            machine.run("systemctl", "enable", "--now", "tenure")
            machine.run("tenure", "tenant", "add", "shop", "--prefix", "shop:")
            self.assertEqual(machine.cache("set('shop:cart', 'kept')"), "True")
            process = machine.service("tenure", "MainPID")
            self.assertEqual(machine.run("stat", "--format=%U", f"/proc/{process}"), "tenure")

            machine.run("sed", "-i", "s/64MiB/96MiB/", "/etc/tenure/tenure.toml")
            machine.run("systemctl", "reload", "tenure")
            wait_until(lambda: "of 96 MiB" in machine.run("tenure", "status"), "the reload")
            if self.old_package == self.package:
                machine.run("sed", "-i", "1i evictions = false", "/etc/tenure/tenure.toml")
                self.assertFalse(machine.succeeds("systemctl", "reload", "tenure"))
                machine.run("sed", "-i", "1d", "/etc/tenure/tenure.toml")

            machine.install(self.package)
            if self.old_package == self.package:
                self.assertEqual((machine.service("tenure", "MainPID"), machine.upgrades()), (process, 1))
                machine.run("systemctl", "reload", "tenure")
                self.assertEqual(machine.upgrades(), 1)
                machine.run("sh", "-c", "cp /usr/bin/tenure /usr/bin/copy && mv /usr/bin/copy /usr/bin/tenure")
                machine.run("systemctl", "reload", "tenure")
                self.assertEqual(machine.upgrades(), 2)
            else:
                self.assertNotIn(machine.service("tenure", "MainPID"), [process, "0"])
            self.assertEqual(machine.cache("get('shop:cart')"), "b'kept'")
            self.assertRegex(machine.run("tenure", "status"), r"(?s)of 96 MiB.*shop:\*")
            for path in ["man/man1/tenure-policy-load.1.gz", "bash-completion/completions/tenure"]:
                self.assertIn(f"/usr/share/{path}", machine.traces())

            machine.run("dpkg", "--remove", "tenure")
            self.assertFalse(machine.succeeds("tenure", "health"))
            self.assertTrue((machine.root / "var/lib/tenure/snapshot").exists())
            machine.run("dpkg", "--purge", "tenure")
            self.assertEqual(machine.traces(), [])
            self.assertFalse(machine.succeeds("id", "tenure"))

    def test_it_takes_memcacheds_place_and_gives_it_back(self):
        is_tenure = "stats().get(b'tenure_version') is not None"
        with Machine([self.package, self.stand_in]) as machine:
            machine.run("sed", "-i", "s/^-m 64/-m 80/", "/etc/memcached.conf")
            self.assertEqual(machine.cache(is_tenure), "False")
            machine.install(self.package, self.stand_in)
            self.assertEqual(machine.cache(is_tenure), "True")
            self.assertEqual(machine.cache("stats()[b'limit_maxbytes']"), str(80 << 20))

            process = machine.service("memcached", "MainPID")
            self.assertEqual(machine.cache("set('cart', 'kept')"), "True")
            machine.install(self.package)
            self.assertEqual((machine.service("memcached", "MainPID"), machine.upgrades()), (process, 1))
            self.assertEqual(machine.cache("get('cart')"), "b'kept'")

            machine.run("dpkg", "--purge", "tenure-memcached", "tenure")
            self.assertEqual(machine.cache(is_tenure), "False")
            self.assertEqual(machine.service("memcached", "MemoryDenyWriteExecute"), "yes")
            self.assertEqual(machine.traces(), [])
