from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """Folder of real telescope data, which is not distributed with the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("no real data beside the checkout")
    return folder
