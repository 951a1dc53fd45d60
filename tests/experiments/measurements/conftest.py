import warnings
from pathlib import Path

import pytest


@pytest.fixture
def files():
    """Small synthetic files, made after the forms of real ones."""
    return Path(__file__).parent / "files"


@pytest.fixture
def write(tmp_path):
    def write(content, name="file"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def warned():
    """Returns all warnings so far as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield lambda: "\n".join(str(warning.message) for warning in caught)
