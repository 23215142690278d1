"""The container image under podman, with a read-only root, no capabilities and a network of its own. Needs root."""

import json
import subprocess
import tempfile
import unittest
from pathlib import Path

from harness import ROOT, TENURE, output_of, wait_until

CLIENT = "from pymemcache import Client; cache = Client('{}', default_noreply=False); print(cache.{})"
CONFINED = ["--network=none", "--read-only", "--read-only-tmpfs=false", "--cap-drop=all", "--pull=never"]
# podman's own defaults may be above what it is allowed to set.
CONFINED += ["--ulimit=nofile=8192:8192", "--ulimit=nproc=4096:4096"]


class Image(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.folder = folder = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        places = ["--root", folder / "store", "--runroot", folder / "run", "--tmpdir", folder / "tmp"]
        manner = ["--storage-driver=vfs", "--cgroup-manager=cgroupfs", "--events-backend=none", "--runtime=runc"]
        cls.command = ["podman", *places, *manner]
        output_of(ROOT / "packaging/build-image", TENURE, folder / "image.tar")
        cls.image = output_of(*cls.command, "load", "--quiet", "--input", folder / "image.tar").split()[-1]

    def podman(self, *arguments):
        return output_of(*self.command, *arguments)

    def start(self, *arguments, options=()):
        name = self.podman("run", "--detach", "--log-driver=k8s-file", *CONFINED, *options, self.image, *arguments)
        self.addCleanup(self.podman, "rm", "--force", "--time=0", name)
        wait_until(lambda: " ready " in self.log(name), "the server to start")
        return name

    def log(self, name):
        return subprocess.run([*self.command, "logs", name], capture_output=True, text=True).stderr

    def inspect(self, name):
        return json.loads(self.podman("inspect", name))[0]

    def cache(self, name, call, address="127.0.0.2:11211"):
        """By default from an address that is served only by listening on every interface."""
        network = ["nsenter", "--net", "--target", self.inspect(name)["State"]["Pid"]]
        return output_of(*network, "/usr/bin/python3", "-c", CLIENT.format(address, call))

    def test_it_serves_as_an_ordinary_user_and_is_healthy(self):
        name = self.start()
        self.assertEqual(self.cache(name, "set('greeting', 'hello')"), "True")
        self.assertEqual(self.cache(name, "get('greeting')"), "b'hello'")
        self.assertEqual(self.cache(name, "stats()[b'pid']"), "1")
        self.assertEqual(Path(f"/proc/{self.inspect(name)['State']['Pid']}/status").stat().st_uid, 11211)
        self.podman("healthcheck", "run", name)
        self.assertIn("s3fifo", self.podman("exec", name, "tenure", "policy", "load", "s3fifo", "--tenant", "default"))
        self.assertNotIn("WARN", self.log(name))

    def test_it_takes_the_arguments_of_the_official_image(self):
        for arguments, options in [
            (["-m", "96", "-I", "2m"], []),
            (["memcached", "--memory-limit=96", "-u", "memcache", "-o", "modern"], []),
            (["-m 96"], ["--entrypoint=memcached"]),
            (["docker-entrypoint.sh", "-m", "96"], ["--entrypoint="]),
            (["-m", "96"], ["--env=TENURE_MEMORY=1GiB"]),
            ([], ["--env=TENURE_MEMORY=96MiB", "--env=TENURE_PORT=tcp://192.0.2.1:11211"]),
        ]:
            with self.subTest(arguments=arguments, options=options):
                name = self.start(*arguments, options=options)
                self.assertEqual(self.cache(name, "stats()[b'limit_maxbytes']"), str(96 << 20))
        self.assertRegex(self.podman("run", "--rm", *CONFINED, self.image, "tenure", "--version"), "^tenure ")
        with self.assertRaisesRegex(AssertionError, "cannot run perl; this image has little besides"):
            self.podman("run", "--rm", *CONFINED, self.image, "perl")

    def test_it_starts_through_a_shell_and_is_checked_with_nc(self):
        name = self.start("sh", "-euc", 'exec memcached -m "$SIZE"', options=["--env=SIZE=96"])
        self.assertEqual(self.cache(name, "stats()[b'limit_maxbytes']"), str(96 << 20))
        for check in [
            "nc -z localhost 11211 && ! nc -z 127.0.0.1 11212",
            "echo stats | nc -w 1 127.0.0.1 11211 | grep -q uptime",
            "echo version | timeout 60 nc localhost 11211 | grep VERSION",
        ]:
            self.podman("exec", name, "sh", "-c", check)

    def test_a_stop_saves_the_items_in_a_volume(self):
        options = ["--volume=state:/var/lib/tenure", "--env=TENURE_STATE_DIR=/var/lib/tenure"]
        first = self.start(options=options)
        self.cache(first, "set('greeting', 'hello')")
        self.podman("stop", "--time=60", first)
        self.assertEqual(self.inspect(first)["State"]["ExitCode"], 0)
        self.assertEqual(self.cache(self.start(options=options), "get('greeting')"), "b'hello'")

    def test_it_fits_itself_to_its_limits(self):
        name = self.start("-m", "256", options=["--cpus=1", "--memory=200m"])
        self.assertEqual(self.cache(name, "stats()[b'threads']"), "1")
        self.assertRegex(self.log(name), r'WARN.*cgroup.*memory="256 MiB".*needed="312 MiB" limit="200 MiB"')
        self.assertNotIn("WARN", self.log(self.start("-m", "128", options=["--memory=200m"])))
