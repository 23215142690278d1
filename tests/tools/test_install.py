"""`cargo install`, from a packaged crate and from a git URL, gives a binary that needs nothing of its source."""

import os
import secrets
import shutil
import tarfile
import tempfile
import unittest
from pathlib import Path
from unittest import mock

import harness
from newcomer import TARGET, build_keep_small, default_tenant, run, small_items_kept
from wire import Connection

CRATES = ["tenure", "tenure-engine", "tenure-store", "tenure-wasm"]
# A write drops another key's entry on flash if their fingerprints are equal. With 8 million pairs and 2^31
# fingerprints, one run in 270 loses an item, and one in 100 million loses more than this.
LOST_BY_CHANCE = 2


class Install(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        # A repository of the working tree, under a name that no other entry of Cargo's git cache has.
        self.clone = self.folder / "source" / f"tenure-{secrets.token_hex(8)}"
        ignore = shutil.ignore_patterns(".git", "target", "node_modules", "__pycache__", ".*_cache")
        shutil.copytree(harness.ROOT, self.clone, symlinks=True, ignore=ignore)
        git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
        for arguments in (["init"], ["add", "."], ["commit", "-m", "A copy"]):
            run(*git, *arguments, cwd=self.clone)

    def install(self, *source):
        """Reuses the project's compiled dependencies, but not its own crates or the place of its binary."""
        # Cargo would take one copy of the crate for another, and compile nothing. A profile of its own prevents that.
        settings = ["opt-level=0", f"codegen-units={256 + secrets.randbelow(9999)}"]
        profile = [f"--config=profile.release.package.{crate}.{setting}" for crate in CRATES for setting in settings]
        places = ["--root", self.folder / "root", "--target-dir", self.folder / "target"]
        before = set(TARGET.glob("release/.fingerprint/tenure-*"))
        try:
            env = {"CARGO_BUILD_BUILD_DIR": str(TARGET)}
            done = run("cargo", "install", "--locked", *source, *profile, *places, cwd=self.folder, env=env)
        finally:
            for unit in set(TARGET.glob("release/.fingerprint/tenure-*")) - before:
                shutil.rmtree(unit)
                for output in TARGET.glob(f"release/deps/*{unit.name}*"):
                    output.unlink()
        self.assertIn("Compiling tenure v", done.stderr)

    def assert_works_without_source(self):
        (self.folder / "source").rename(self.folder / "moved")
        with mock.patch.object(harness, "TENURE", str(self.folder / "root/bin/tenure")):
            self.assertGreater(small_items_kept(build_keep_small(self.folder)), 0.9)
            self.assert_compresses_and_uses_flash()

    def assert_compresses_and_uses_flash(self):
        config = "tenants.default = { max = '256KiB', policy = 'lru', compress = true }"
        pages = {f"page:{n}": f"<p>This is page {n}.</p>" * 40 for n in range(4000)}
        flash = f"{self.folder}/flash:16MiB"
        with harness.Server("--flash", flash, config=config) as server, Connection(server.port) as client:

            def has_used_both():
                for key, page in pages.items():
                    client.set(key, page)
                tenant = default_tenant(server)
                return tenant["compression"]["items"] > 0 and tenant["flash"]["items"] > 0

            harness.wait_until(has_used_both, "items to be compressed, and to go to flash")
            found = {key: value for key in pages if (value := client.get(key)) is not None}
            self.assertEqual([key for key, value in found.items() if value != pages[key]], [])
            self.assertGreaterEqual(len(found), len(pages) - LOST_BY_CHANCE)

    def test_from_a_package(self):
        run("cargo", "package", "--locked", "--no-verify", "--target-dir", self.folder / "target", cwd=self.clone)
        unpacked = {}
        for name in CRATES:
            (crate,) = self.folder.glob(f"target/package/{name}-[0-9]*.crate")
            with tarfile.open(crate) as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(self.folder / "source")
            unpacked[name] = self.folder / "source" / crate.stem
        shutil.rmtree(self.clone)
        # The other packages stand in for the registry, and the lock file has to say so.
        server = unpacked.pop("tenure")
        patches = [f'--config=patch.crates-io.{name}.path="{path}"' for name, path in unpacked.items()]
        run("cargo", "update", "--workspace", *patches, cwd=server)
        self.install("--path", server, *patches)
        self.assert_works_without_source()

    def test_the_sdk_is_whole_as_a_package(self):
        """Cargo compiles the package's own copy to check it."""
        run("cargo", "package", "--locked", "-p", "tenure-sdk", "--target-dir", self.folder / "target", cwd=self.clone)
        (crate,) = self.folder.glob("target/package/tenure-sdk-*.crate")
        with tarfile.open(crate) as archive:
            files = {name.split("/", 1)[1] for name in archive.getnames()}
        self.assertLessEqual({"wit/policy.wit", "README.md", "LICENSE-MIT", "LICENSE-APACHE"}, files)

    def test_from_a_git_url(self):
        try:
            self.install("--git", self.clone.as_uri(), "tenure")
        finally:
            cargo_home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
            for copy in list(cargo_home.glob(f"git/*/{self.clone.name}-*")):
                shutil.rmtree(copy)
        self.assert_works_without_source()
