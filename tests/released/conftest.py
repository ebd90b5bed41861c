from pathlib import Path

import pytest

from ..helpers import short_signals


def pytest_collection_modifyitems(items):
    """The programs of format 1 are older than the warning about rows that outlast the signal."""
    for item in items:
        if item.path.parent == Path(__file__).parent:
            item.add_marker(short_signals)


@pytest.fixture(autouse=True)
def _modes_as_plain_sums(monkeypatch):
    """The released modes were too small near `f_min` and `f_max`. All but that factor must agree.

    tests/analysis/test_ridges.py checks the factor.
    """
    monkeypatch.setattr("torchcwt._analysis.ridges.completion", lambda *_: 1)
