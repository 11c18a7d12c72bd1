import os
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_configure(config):
    """The workers, and the processes that tests start, share compiled code apart from the user's own."""
    os.environ.setdefault("XDAMP_CACHE", str(config.rootpath / ".pytest_cache" / "xdamp"))


@pytest.fixture(scope="session")
def data():
    """The folder of real files, which lies beside the checkout."""
    if not DATA.is_dir():
        pytest.skip("the folder of real files, ../shared/data, is absent")
    return DATA


def pytest_make_parametrize_id(val, argname):
    """Keep bytes out of the names of tests: packed ones hold the time, and all workers must agree."""
    return argname if isinstance(val, bytes) else None
