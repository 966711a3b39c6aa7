import signal
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """Folder of real telescope data, which is not distributed with the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("no real data beside the checkout")
    return folder


@pytest.fixture(autouse=True)
def ctrl_c_as_in_a_terminal():
    """A run started in the background inherits an ignored Ctrl-C."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
