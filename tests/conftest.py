import signal
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return folder


@pytest.fixture(scope="session", autouse=True)
def interrupts():
    """Let tests press Ctrl-C, which a shell tells its background jobs to ignore."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
