"""Runs every entry of docs/gallery.md, and checks the effect that it states."""

import json
import re
import shlex
import sys
import tempfile
import unittest
from pathlib import Path

from harness import ROOT, TENURE
from newcomer import run

PAGE = (ROOT / "docs/gallery.md").read_text()
ENTRY = r"## ([^\n]+)\n.*?```sh\n(tenure [^\n]+)\n```\n\n([^\n]+): from ([\d.]+)[^\n]* to ([\d.]+)"


def figure(result, measure):
    """In the unit in which the page gives it."""
    if measure == "Miss ratio":
        return result["miss_ratio"] * 100
    if measure == "Miss cost":
        return result["miss_cost"] / 1e6
    (family,) = (family for family in result["families"] if f"`{family['pattern']}`" in measure)
    return family["hit_ratio"] * 100 if measure.startswith("Hit ratio") else family["bytes"] / 2**20


class Gallery(unittest.TestCase):
    def test_every_entry_has_its_effect(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        (folder / "shop.csv").write_text(run(sys.executable, ROOT / "examples/shop_trace.py").stdout)
        entries = re.findall(ENTRY, PAGE, re.DOTALL)
        self.assertEqual((len(entries), PAGE.count("\n## ")), (10, 10))
        for wish, command, measure, *stated in entries:
            with self.subTest(wish):
                runs = json.loads(run(TENURE, *shlex.split(command)[1:], "--json", cwd=folder).stdout)["runs"]
                before, after = map(float, stated)
                for result, expected in zip(runs, (before, after), strict=True):
                    self.assertAlmostEqual(figure(result, measure), expected, delta=abs(after - before) / 4)
