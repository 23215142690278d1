"""A real Django site on Tenure and on memcached, each with every default. DJANGO_MEBIBYTES=64 is a longer crawl."""

import json
import os
import sys
import unittest

from harness import ROOT, Server, output_of
from wire import memcached

MEBIBYTES = int(os.environ.get("DJANGO_MEBIBYTES", 16))
# .ci/run installs Django there.
PYTHON = ROOT / "target/tools/python/bin/python"


def crawl(port):
    return json.loads(output_of(PYTHON, ROOT / "tests/tools/django_site.py", port, MEBIBYTES))


class Django(unittest.TestCase):
    def test_state_is_kept_and_fewer_pages_are_rendered_than_on_memcached(self):
        with Server("-m", MEBIBYTES) as server:
            ours = crawl(server.port)
        with memcached("-m", MEBIBYTES) as port:
            theirs = crawl(port)
        print(f"\nTenure: {ours}\nmemcached: {theirs}", file=sys.stderr)
        self.assertEqual([ours["logged_in"], ours["locked_out"], ours["locks_held"]], [100, 100, 100])
        self.assertLess(ours["rendered"], theirs["rendered"])
