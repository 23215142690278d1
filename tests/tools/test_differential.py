"""Tenure against memcached on generated commands. DIFFERENTIAL_COMMANDS and DIFFERENTIAL_SEED give other runs."""

import itertools
import os
import sys
import unittest

from differential import differences
from harness import Server
from sequences import MAX_VALUE
from sinker import Sinker
from squeezer import Squeezer
from wire import memcached

COMMANDS = int(os.environ.get("DIFFERENTIAL_COMMANDS", 30_000))
SEED = int(os.environ.get("DIFFERENTIAL_SEED", 1))
FLAGS = ["-m", 256, "-t", 2, "-I", MAX_VALUE]
# memcached's flush_all passes over an item that one of these threads has locked.
FLAGS += ["-o", "no_lru_maintainer,no_lru_crawler"]


class Differential(unittest.TestCase):
    def test_replies_are_those_of_memcached(self):
        with memcached(*FLAGS) as reference, Server(*FLAGS) as server:
            found = list(itertools.islice(differences(reference, server.port, SEED, COMMANDS), 20))
        self.assertFalse(bool(found), "\n" + "\n".join(found))

    def test_they_are_so_with_compression_through_moves_and_restarts(self):
        with memcached(*FLAGS) as reference, Squeezer(SEED, "-t", 2, "-I", MAX_VALUE) as squeezer:
            found = list(itertools.islice(differences(reference, squeezer.port, SEED, COMMANDS, squeezer), 20))
        self.assertFalse(bool(found), "\n" + "\n".join(found))
        print(f"\n{squeezer.counts}", file=sys.stderr)
        self.assertGreater(min(squeezer.counts.values()), 1, squeezer.counts)

    def test_they_are_so_for_items_on_flash(self):
        for io in ("uring", "threads"):
            with memcached(*FLAGS) as reference, Sinker(io, "-t", 2, "-I", MAX_VALUE) as sinker:
                found = list(itertools.islice(differences(reference, sinker.port, SEED, COMMANDS // 2, sinker), 20))
            self.assertFalse(bool(found), "\n" + "\n".join(found))
            print(f"\n{sinker.counts}", file=sys.stderr)
            self.assertGreater(min(sinker.counts.values()), 0, sinker.counts)

    def test_a_difference_is_noticed(self):
        with memcached(*FLAGS) as reference, Server(*FLAGS, "-I", 1024) as server:
            found = list(itertools.islice(differences(reference, server.port, 1, 30_000), 1))
        self.assertEqual(len(found), 1)
