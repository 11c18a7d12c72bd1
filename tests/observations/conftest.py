import pytest


@pytest.fixture
def formats(data):
    """The folder of real files in each format."""
    if not (folder := data.parent / "formats").is_dir():
        pytest.skip(f"{folder} is absent")
    return folder
