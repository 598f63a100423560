import pytest
from service_runs import Lane


@pytest.fixture
def lane(tmp_path, monkeypatch):
    with Lane(tmp_path, monkeypatch, "2026-06-01 12:00") as lane:
        yield lane
