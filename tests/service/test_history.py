"""The history survives, stays bounded, and can be copied while it is in use."""

import sqlite3
import zipfile
from contextlib import closing, suppress
from datetime import date, timedelta

import numpy as np
import pytest
from deployed_runs import peerwatt

from peerwatt.community._service.clock import DAY
from peerwatt.community._service.history import HISTORY, KEPT_MONTHS, History
from peerwatt.schema._errors import InputError


def test_a_change_that_is_cut_short_leaves_nothing(tmp_path):
    with History(tmp_path) as history:
        with suppress(KeyError), history.transaction():
            history.put("outcome", "a", {})
            history.record("meter", [0], [1.0])
            raise KeyError
        assert (history.every("outcome"), history.last_reading("meter")) == ([], None)


def test_only_a_reading_that_has_changed_is_news(tmp_path):
    with History(tmp_path) as history:
        history.record("meter", np.arange(3), [1.0, 2.0, 3.0])
        seen = history.serial
        history.record("meter", np.arange(3), [1.0, 5.0, np.nan])
        assert [row[:3] for row in history.readings_after(seen, ["meter"], 9)] == [("meter", 1, 5.0)]
        np.testing.assert_array_equal(history.read("meter", np.arange(4)), [1, 5, 3, np.nan])


def test_it_stops_growing(tmp_path):
    sizes, chance = [], np.random.default_rng(0)
    with History(tmp_path) as history:
        for month in range(3 * KEPT_MONTHS):
            with history.transaction():
                for number in range(30 * month, 30 * month + 30):
                    now = number * DAY
                    history.put("day", str(date(1970, 1, 1) + timedelta(number)), {}, at=now)
                    history.put("call", str(number), chance.random(50), at=now)
                    history.record("meter", range(now, now + DAY, 3600), chance.random(24))
                    history.add_samples("meter", [(now + at, 1.0) for at in range(24)])
            history.prune(now - 3 * DAY, ["call"])
            sizes.append(history._one("PRAGMA page_count"))
        assert len({day[:7] for day in history.keys("day")}) == KEPT_MONTHS
    assert sizes[-1] <= 1.1 * sizes[KEPT_MONTHS + 1]


def test_a_clock_that_leaps_ahead_does_not_empty_it(tmp_path):
    with History(tmp_path) as history:
        history.put("day", "2026-06-01", {}, at=0)
        history.record("meter", [0], [1.0])
        history.put("day", "2036-06-01", {}, at=3653 * DAY)
        history.prune(3650 * DAY, [])
        assert history.last_reading("meter") == 0


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        ("PRAGMA user_version = 2", "Upgrade peerwatt"),
        ("PRAGMA application_id = 1", "not the history"),
        (None, "backup"),
    ],
)
def test_a_later_or_a_foreign_file_is_refused_and_left_alone(damage, words, tmp_path):
    with History(tmp_path):
        pass
    if damage:
        with closing(sqlite3.connect(tmp_path / HISTORY)) as database:
            database.execute(damage)
    else:
        (tmp_path / HISTORY).write_bytes(b"no database" * 100)
    before = (tmp_path / HISTORY).read_bytes()
    with pytest.raises(InputError, match=words):
        History(tmp_path)
    assert (tmp_path / HISTORY).read_bytes() == before


def test_a_backup_is_a_folder_that_can_be_served(lane, tmp_path):
    lane.admit("ann")
    lane.pass_to("2026-06-03 12:00")
    for _ in range(2):
        assert peerwatt("backup", lane.host, tmp_path / "copy.zip") == 0
    assert (tmp_path / "copy.zip").stat().st_mode & 0o077 == 0
    zipfile.ZipFile(tmp_path / "copy.zip").extractall(tmp_path / "again")
    assert peerwatt("check", tmp_path / "again") == 0
    assert (tmp_path / "again/secret.key").read_text() == (lane.host / "secret.key").read_text()
    with History(tmp_path / "again") as copy:
        assert copy.every("outcome") == lane.history.every("outcome") != []


def test_a_backup_replaces_nothing_but_a_backup(lane, tmp_path):
    (tmp_path / "thesis.zip").write_text("mine")
    assert peerwatt("backup", lane.host, tmp_path / "thesis.zip") == 2
    assert (tmp_path / "thesis.zip").read_text() == "mine"
