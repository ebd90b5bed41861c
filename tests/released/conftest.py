from pathlib import Path

from ..helpers import short_signals


def pytest_collection_modifyitems(items):
    """The programs of format 1 are older than the warning about rows that outlast the signal."""
    for item in items:
        if item.path.parent == Path(__file__).parent:
            item.add_marker(short_signals)
