#!/usr/bin/env python3
"""Prints the licence of each crate that is linked into the server, to be shipped with the binary."""

import json
import subprocess
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NOTICE_NAMES = ("LICENSE", "LICENCE", "COPYING", "COPYRIGHT", "NOTICE", "UNLICENSE")


def output_of(*command: str) -> str:
    return subprocess.check_output(command, cwd=ROOT, text=True)


def linked_crates() -> set[tuple[str, str]]:
    """Each is a name and a version."""
    tree = output_of("cargo", "tree", "--locked", "-p", "tenure", "--edges", "normal,no-proc-macro", "--prefix", "none")
    lines = (line.split() for line in tree.splitlines())
    return {(name, version.removeprefix("v")) for name, version, *_ in lines if not name.startswith("tenure")}


def notices_in(folder: Path) -> list[str]:
    files = (path for path in sorted(folder.iterdir()) if path.is_file())
    return [path.read_text(errors="replace").strip() for path in files if path.name.upper().startswith(NOTICE_NAMES)]


def main() -> None:
    host = output_of("rustc", "--print", "host-tuple").strip()
    metadata = json.loads(
        output_of("cargo", "metadata", "--locked", "--format-version", "1", "--filter-platform", host)
    )
    linked = linked_crates()
    crates_by_notice: dict[str, list[str]] = defaultdict(list)
    print("Tenure is built with these crates, unchanged. `cargo vendor` fetches their source. Their notices follow.\n")
    for package in metadata["packages"]:
        if (package["name"], package["version"]) in linked:
            print(f"{package['name']} {package['version']}: {package['license']}")
            for notice in notices_in(Path(package["manifest_path"]).parent):
                crates_by_notice[notice].append(package["name"])
    for notice, crates in crates_by_notice.items():
        print(f"\n{'=' * 80}\n{', '.join(crates)}\n\n{notice}")


if __name__ == "__main__":
    main()
