"""Runs the stand-alone checker as a recipient would: isolated, and with no installed package."""

import subprocess
import sys

from tests.lab import ROOT

SCRIPT = ROOT / "scripts" / "check_disclosure.py"


def run_script(*words):
    command = [sys.executable, "-I", "-S", SCRIPT, *words]
    return subprocess.run(command, capture_output=True, text=True)
