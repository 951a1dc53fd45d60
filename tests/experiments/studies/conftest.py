import pytest

from experiments.studies import jobs


@pytest.fixture
def performed(monkeypatch):
    """The methods of the jobs that really ran in this process."""
    methods, perform = [], jobs._perform
    monkeypatch.setattr(jobs, "_perform", lambda job: methods.append(job.method) or perform(job))
    return methods
