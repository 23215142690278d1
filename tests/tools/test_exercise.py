"""The load from which the shipped binary's profile is made still runs."""

import os
import subprocess
import sys
import unittest

from harness import ROOT, TENURE


class Exercise(unittest.TestCase):
    def test_every_part_is_served(self):
        command = [sys.executable, ROOT / "scripts/exercise.py", "--seconds", "0.1"]
        env = {**os.environ, "TENURE": str(TENURE)}
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=600)
        self.assertEqual(done.returncode, 0, done.stderr)
