import subprocess
import sys
from pathlib import Path

import pytest
import torch


@pytest.mark.skipif(torch.__version__ < "2.13", reason="needs a backend that is written in Python")
@pytest.mark.slow
@pytest.mark.parametrize("selection", ["not manual", "manual"])
def test_on_the_simulated_device(selection):
    tests = Path(__file__).with_name("on_simulator.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", tests, "-k", selection]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tests.parents[2])
    assert result.returncode == 0, result.stdout
