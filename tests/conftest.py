from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of real files, which lies beside the checkout."""
    if not DATA.is_dir():
        pytest.skip("the folder of real files, ../shared/data, is absent")
    return DATA
