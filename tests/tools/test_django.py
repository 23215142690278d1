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


def crawl(port, mebibytes, times):
    return json.loads(output_of(PYTHON, ROOT / "tests/tools/django_site.py", port, mebibytes, times))


class Django(unittest.TestCase):
    def renders_against_memcached(self, mebibytes, times, *flags):
        with Server("-m", mebibytes, *flags) as server:
            ours = crawl(server.port, mebibytes, times)
        with memcached("-m", mebibytes) as port:
            theirs = crawl(port, mebibytes, times)
        print(f"\nTenure: {ours}\nmemcached: {theirs}", file=sys.stderr)
        self.assertEqual([ours["logged_in"], ours["locked_out"], ours["locks_held"]], [100, 100, 100])
        return ours["rendered"] / theirs["rendered"]

    def test_state_is_kept_and_fewer_pages_are_rendered_than_on_memcached(self):
        self.assertLess(self.renders_against_memcached(MEBIBYTES, 12), 1)

    def test_with_compression_a_quarter_fewer_are(self):
        """In the shorter crawl most misses are a page's first request, which no room can save."""
        self.assertLess(self.renders_against_memcached(MEBIBYTES, 36, "--compress"), 0.75)
