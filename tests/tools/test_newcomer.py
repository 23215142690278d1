"""Policies are written, built and loaded as the guide says, and then decide what a real server keeps."""

import re
import shlex
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

from harness import ROOT, TENURE, Server, wait_until
from newcomer import POLICY_ENV, build_keep_small, default_tenant, run, share_kept, small_items_kept

GUIDE = (ROOT / "docs/policies.md").read_text()


def guide_block(language, containing):
    return next(block for block in re.findall(rf"```{language}\n(.*?)```", GUIDE, re.DOTALL) if containing in block)


class Newcomer(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def test_keep_small_keeps_what_lru_loses(self):
        kept, under_lru = small_items_kept(build_keep_small(self.folder)), small_items_kept("lru")
        print(f"old small items kept: {kept:.1%} by keep-small, {under_lru:.1%} by lru", file=sys.stderr)
        self.assertGreater(kept, 0.9)
        self.assertLess(under_lru, 0.1)

    def test_a_new_crate_passes_its_own_test_and_builds(self):
        run(TENURE, "policy", "new", "untouched", cwd=self.folder)
        crate = self.folder / "untouched"
        self.assertIn("1 passed", run("cargo", "test", cwd=crate, env=POLICY_ENV).stdout)
        run(TENURE, "policy", "build", cwd=crate, env=POLICY_ENV)
        self.assertIn("parameter half_life", run(TENURE, "policy", "check", crate / "untouched.wasm").stdout)

    def test_two_crates_of_one_name_share_a_build_folder_and_each_gets_its_own_code(self):
        env = {"CARGO_TARGET_DIR": "", "XDG_CACHE_HOME": str(self.folder / "cache")}
        # This spares a build of the standard library.
        (self.folder / "cache/tenure").mkdir(parents=True)
        Path(POLICY_ENV["CARGO_TARGET_DIR"]).mkdir(exist_ok=True)
        (self.folder / "cache/tenure/policy-builds").symlink_to(POLICY_ENV["CARGO_TARGET_DIR"])
        for built_in in ("slru", "w-tinylfu"):
            run(TENURE, "policy", "new", f"{built_in}/mine", "--from", built_in, cwd=self.folder)
        for built_in, parameter in (("slru", "protected_percent"), ("w-tinylfu", "window_percent")):
            crate = self.folder / built_in / "mine"
            built = run(TENURE, "policy", "build", cwd=crate, env=env)
            self.assertIn(parameter, run(TENURE, "policy", "check", crate / "mine.wasm").stdout)
            self.assertFalse((crate / "target").exists())
        self.assertNotIn("Compiling wit-bindgen", built.stderr)

    def test_the_guide_leads_to_a_live_policy_in_six_commands(self):
        commands = [shlex.split(line, comments=True) for line in guide_block("sh", "policy new").splitlines()]
        self.assertLessEqual(len(commands), 6)
        serve, bench = (shlex.split(line.rstrip(" &")) for line in guide_block("sh", "tenure bench").splitlines())
        server = self.enterContext(Server(*serve[2:]))
        env, cwd, said = {**POLICY_ENV, "TENURE_ADMIN": server.admin}, self.folder, {}
        for program, *arguments in commands:
            if program == "cd":
                cwd /= arguments[0]
                (cwd / "src/lib.rs").write_text(guide_block("rust", "export_policy!"))
            elif program == "cargo":
                said["test"] = run(program, *arguments, cwd=cwd, env=env).stdout
            elif arguments[1] == "trial":
                said["trial"] = self.trial(server, bench, arguments, cwd=cwd, env=env)
                self.assertEqual(default_tenant(server)["policy"], "lru")
            else:
                run(TENURE, *arguments, cwd=cwd, env=env)
        self.assertIn("1 passed", said["test"])
        self.assertIn("verdict: better", said["trial"])
        tenant = default_tenant(server)
        self.assertEqual((tenant["policy"], tenant["policy_healthy"]), ("thrifty", True))

        run(TENURE, "policy", "rollback", "--tenant", "default", env=env)
        self.assertEqual(default_tenant(server)["policy"], "lru")

    def trial(self, server, bench, arguments, **options):
        """Runs the trial under the guide's traffic, and again if a slow machine gave it too little to tell."""

        def verdict():
            report = run(TENURE, *arguments, **options).stdout
            return None if "cannot tell yet" in report else report

        command = [TENURE, *bench[1:], "--server", f"127.0.0.1:{server.port}"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as traffic:
            try:
                return wait_until(verdict, "a verdict", seconds=240)
            finally:
                traffic.kill()

    def example(self, name):
        wasm = self.folder / f"{name}.wasm"
        run(TENURE, "policy", "build", ROOT / "examples/policies" / name, "-o", wasm, env=POLICY_ENV)
        return wasm

    def test_protect_prefix(self):
        wasm = self.example("protect-prefix")
        self.assertGreater(share_kept(wasm, "--param", "prefix=cart:", prefix="cart:"), 0.9)
        self.assertLess(share_kept(wasm, "--param", "prefix=cart:", prefix="page:"), 0.1)

    def test_soonest_expiry(self):
        wasm = self.example("soonest-expiry")
        self.assertGreater(share_kept(wasm, old={"expire": 86_400}, flood={"expire": 3600}), 0.9)
        self.assertLess(share_kept(wasm, old={"expire": 3600}, flood={"expire": 86_400}), 0.1)

    def test_flag_priority(self):
        wasm = self.example("flag-priority")
        self.assertGreater(share_kept(wasm, old={"flags": 2 << 24}, flood={"flags": 1 << 24}), 0.9)
        self.assertLess(share_kept(wasm, old={"flags": 1 << 24}, flood={"flags": 2 << 24}), 0.1)

    def test_the_c_example_keeps_what_was_read(self):
        module = self.folder / "keep-read.wasm"
        run(ROOT / "examples/c-policy/build", module)
        component = run(TENURE, "policy", "build", module).stdout.strip()
        self.assertGreater(share_kept(module, read=True), 0.9)
        self.assertGreater(share_kept(component, read=True), 0.9)
        self.assertLess(share_kept(module), 0.1)
        self.assertLess(share_kept("lru", read=True), 0.1)
