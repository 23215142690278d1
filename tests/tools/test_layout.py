"""Holds the source's folders and imports to docs/architecture.md."""

import functools
import graphlib
import re
import unittest

from harness import ROOT

SOURCE = ROOT / "src"
PAGE = (ROOT / "docs/architecture.md").read_text()
TABLE = re.search(r"\| Folders \| Job \|\n.*?\n(.*?)\n\n", PAGE, re.S)[1]
ORDER = [name for row in TABLE.splitlines() for name in re.findall(r"`(\w+)`", row.split("|")[1])]
# Each file by its module's path, such as ("cache", "tenant").
FILES = {
    tuple(part for part in path.relative_to(SOURCE).with_suffix("").parts if part != "mod"): path
    for path in SOURCE.rglob("*.rs")
    if path.name not in ("lib.rs", "main.rs")
}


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
            module = {"crate": (), "super": module[:-1], "self": module}[name]
        elif (*module, name) in FILES:
            module = (*module, name)
        else:
            # A macro is exported by its bare name, from the file that defines it.
            origins = [origin for origin in exported_by(module) if origin[1:][-1:] == [name]] if module else []
            return defining_module(module, origins[0]) if origins else module
    return module


def used_by(module):
    """The files whose items it names. A re-export is no use."""
    code = re.sub(r"\bpub(?:\(\w+\))? use [^;]+;", "", code_of(module))
    paths = [path for tree in re.findall(r"\buse ([^;]+);", code) for path in expand(tree)]
    paths += [path.split("::") for path in re.findall(r"\b\w+(?:::\w+)+", re.sub(r"\buse [^;]+;", "", code))]
    return {defining_module(module, path) for path in paths} - {module, ()}


class Layout(unittest.TestCase):
    def test_the_table_has_every_module(self):
        self.assertEqual(sorted(ORDER), re.findall(r"^pub mod (\w+);", (SOURCE / "lib.rs").read_text(), re.M))

    def test_the_diagram_has_every_module(self):
        diagram = re.search(r"```text\n(.*?)```", PAGE, re.S)[1]
        self.assertEqual(set(ORDER) - set(re.findall(r"\w+", diagram)), set())

    def test_imports_run_one_way(self):
        for module, path in FILES.items():
            rank = ORDER.index(module[0])
            self.assertLessEqual({used[0] for used in used_by(module)}, set(ORDER[rank:]), path)
            # `ReadBuf` is only a buffer.
            has_runtime = "tokio" in code_of(module).replace("tokio::io::ReadBuf", "")
            self.assertFalse(has_runtime and rank > ORDER.index("server"), path)

    def test_policies_know_nothing_of_the_log(self):
        used = {used[0] for module in FILES if module[0] == "policy" for used in used_by(module)}
        self.assertIn("system", used)
        self.assertNotIn("storage", used)

    def test_no_files_use_each_other_in_a_circle(self):
        for folder in ORDER:
            with self.subTest(folder):
                graph = {module: used_by(module) for module in FILES if module[0] == folder}
                try:
                    graphlib.TopologicalSorter(graph).prepare()
                except graphlib.CycleError as error:
                    self.fail(" uses ".join("::".join(module) for module in reversed(error.args[1])))
