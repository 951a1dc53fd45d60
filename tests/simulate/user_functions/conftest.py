import pytest

from simulate.user_functions import choice


@pytest.fixture
def eager(monkeypatch):
    """Compiles after the first few answers, in a process that has compiled nothing. Gives what it has then."""
    histories = {}
    monkeypatch.setattr(choice, "COMPILING_SECONDS", 0)
    monkeypatch.setattr(choice, "_HISTORIES", histories)
    return lambda: sum(history.code is not None for history in histories.values())
