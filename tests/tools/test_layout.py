"""Holds the crates, their folders and their imports to docs/architecture.md."""

import functools
import graphlib
import re
import subprocess
import unittest

from harness import ROOT

PAGE = (ROOT / "docs/architecture.md").read_text()
SOURCES = {
    "tenure": ROOT / "src/tenure",
    "tenure-engine": ROOT / "src/engine/src",
    "tenure-sdk": ROOT / "sdk/src",
    "tenure-store": ROOT / "src/store/src",
    "tenure-wasm": ROOT / "src/wasm/src",
}
# Each file by its crate and its module's path, such as ("tenure-engine", "cache", "tenant").
FILES = {
    (crate, *(part for part in path.relative_to(source).with_suffix("").parts if part not in ("mod", "lib"))): path
    for crate, source in SOURCES.items()
    for path in source.rglob("*.rs")
    if path.name != "main.rs"
}


def order_of(crate):
    table = re.search(rf"\| Folders of `{crate}` \| Job \|\n.*?\n(.*?)\n\n", PAGE, re.S)[1]
    return [name for row in table.splitlines() for name in re.findall(r"`(\w+)`", row.split("|")[1])]


@functools.cache
def code_of(module):
    """Without its comments, its strings and the tests at its end."""
    text = re.split(r"#\[cfg\(test\)\]\nmod \w+ \{", FILES[module].read_text())[0]
    return re.sub(r"""'(?:\\.|[^\\'])'|"(?:\\.|[^\\"])*"|//[^\n]*""", "", text, flags=re.S)


def expand(tree):
    """Turns `a::{b, c::{d}}` into `a::b` and `a::c::d`."""
    while inner := re.search(r"([\w:]*)\{([^{}]*)\}", tree):
        names = (inner[1] + name.strip() for name in inner[2].split(",") if name.strip())
        tree = tree.replace(inner[0], ",".join(names))
    return [path.split()[0].split("::") for path in tree.split(",")]


@functools.cache
def exported_by(module):
    return [path for tree in re.findall(r"\bpub(?:\(\w+\))? use ([^;]+);", code_of(module)) for path in expand(tree)]


def defining_module(module, path):
    """Follows a path from a module, and through re-exports, to the file that defines what it names."""
    for name in path:
        if name in ("crate", "super", "self"):
            module = {"crate": module[:1], "super": module[:-1], "self": module}[name]
        elif (*module, name) in FILES:
            module = (*module, name)
        else:
            # A macro is exported by its bare name, from the file that defines it.
            origins = [origin for origin in exported_by(module) if origin[1:][-1:] == [name]]
            return defining_module(module, origins[0]) if origins else module
    return module


def used_by(module):
    """The files whose items it names. A re-export is no use."""
    code = re.sub(r"\bpub(?:\(\w+\))? use [^;]+;", "", code_of(module))
    paths = [path for tree in re.findall(r"\buse ([^;]+);", code) for path in expand(tree)]
    paths += [path.split("::") for path in re.findall(r"\b\w+(?:::\w+)+", re.sub(r"\buse [^;]+;", "", code))]
    return {defining_module(module, path) for path in paths} - {module, module[:1]}


def dependencies_of(crate):
    tree = subprocess.check_output(["cargo", "tree", "--locked", "-p", crate, "--prefix", "none"], cwd=ROOT, text=True)
    return {line.split()[0] for line in tree.splitlines() if line}


class Layout(unittest.TestCase):
    def test_the_tables_have_every_module_and_imports_run_down_them(self):
        for crate in ("tenure", "tenure-engine"):
            order = order_of(crate)
            self.assertEqual(sorted(order), re.findall(r"^pub mod (\w+);", FILES[crate,].read_text(), re.M))
            for module, path in FILES.items():
                if module[0] == crate and module[1:2] not in ((), ("tests",)):
                    below = order[order.index(module[1]) :]
                    self.assertLessEqual({used[1] for used in used_by(module)}, set(below), path)

    def test_the_engine_needs_neither_a_sandbox_nor_a_runtime(self):
        needed = dependencies_of("tenure-engine")
        self.assertIn("tenure-store", needed)
        self.assertEqual(needed & {"wasmtime", "tokio", "tracing"}, set())

    def test_the_engine_does_no_io_and_reads_no_clock(self):
        io = r"std::(?:fs|io|env|process)|Tcp|Udp|Unix(?:Stream|Listener)|e?println"
        outside = rf"\b(?:{io}|thread::(?:spawn|sleep)|Instant|SystemTime|rand::(?:random|rng\b))"
        for module, path in FILES.items():
            if module[0] == "tenure-engine" and not {"tests", "interleavings"} & set(module):
                self.assertEqual(re.findall(outside, code_of(module)), [], path)

    def test_policies_know_nothing_of_the_log(self):
        code = "".join(code_of(module) for module in FILES if module[0] == "tenure-wasm")
        used = {path[1] for tree in re.findall(r"use (tenure_store[^;]+);", code) for path in expand(tree)}
        self.assertEqual(used, {"Mapping", "PAGE_BYTES"})

    def test_no_files_use_each_other_in_a_circle(self):
        graph = {module: used_by(module) for module in FILES if module[1:]}
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            self.fail(" uses ".join("::".join(module) for module in reversed(error.args[1])))
