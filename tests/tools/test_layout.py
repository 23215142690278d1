"""Holds the source's folders and imports to the table in docs/architecture.md."""

import re
import unittest

from harness import ROOT

TABLE = re.search(r"\| Folders \| Job \|\n.*?\n(.*?)\n\n", (ROOT / "docs/architecture.md").read_text(), re.S)[1]
ORDER = [name for row in TABLE.splitlines() for name in re.findall(r"`(\w+)`", row.split("|")[1])]


class Layout(unittest.TestCase):
    def test_the_table_has_every_module(self):
        self.assertEqual(sorted(ORDER), re.findall(r"^pub mod (\w+);", (ROOT / "src/lib.rs").read_text(), re.M))

    def test_imports_run_one_way(self):
        for path in (ROOT / "src").rglob("*.rs"):
            own, text = path.relative_to(ROOT / "src").parts[0].removesuffix(".rs"), path.read_text()
            if own in ORDER:
                self.assertLessEqual(set(re.findall(r"\bcrate::(\w+)", text)), set(ORDER[ORDER.index(own) :]), path)
                self.assertFalse("tokio" in text and ORDER.index(own) > ORDER.index("server"), path)
