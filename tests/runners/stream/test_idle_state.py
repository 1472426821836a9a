"""Sensors that are silent must cost no writes, and must still be in the checkpoint."""

import dataclasses
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.plots import CONFIG
from tests.runners.stream.simulated import TICK, plot, steady
from trackbeam.runners.stream.checkpoint import open_checkpoint
from trackbeam.runners.stream.journal import Journal

KEYS = st.sampled_from("abc")
VALUES = st.recursive(
    st.none() | st.integers(0, 3) | st.lists(st.integers(0, 1), min_size=15, max_size=20),
    lambda inner: st.dictionaries(KEYS, inner) | st.dictionaries(st.integers(0, 2), inner),
    max_leaves=6,
)


def as_stored(value):
    return json.loads(json.dumps(value))


@settings(max_examples=20)
@given(st.lists(st.dictionaries(KEYS, VALUES), min_size=1, max_size=8), st.sampled_from([0, 4090]))
def test_a_journal_gives_back_what_was_last_saved(tmp_path_factory, values, padding):
    with open_checkpoint(tmp_path_factory.mktemp("journal")) as checkpoint:
        journal = Journal(checkpoint, "state")
        for number, value in enumerate(values):
            journal.save(value := {**value, "padding": "." * padding})
            reopened = Journal(checkpoint, "state")
            assert as_stored(reopened.value) == as_stored(value)
            journal = reopened if number % 3 == 2 else journal


def test_a_journal_stays_no_longer_than_its_value(tmp_path):
    with open_checkpoint(tmp_path) as checkpoint:
        journal = Journal(checkpoint, "state")
        for count in range(2000):
            journal.save({"count": count, "padding": "." * 5000})
        (size,) = checkpoint.database.execute("SELECT sum(length(edits)) FROM journal").fetchone()
    assert 0 < size < 5100


@pytest.mark.parametrize("is_time_of_day", [False, True])
def test_silent_sensors_cost_no_writes(simulation, is_time_of_day):
    def row(second, sensor):
        time = {"time": f"08:00:{second:05.2f}"} if is_time_of_day else {}
        return plot("a", second, sensor_id=sensor) | time

    written = []
    for silent in 1, 600:
        stream = simulation(max_delay=0)
        stream.send([row(0, f"silent {number}") for number in range(silent)])
        for tick in range(56):
            stream.send(row(tick * TICK, "live"), after=tick * TICK)
        stream.run(8)
        stream.checkpoint.database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        stream.checkpoint.files.note_commit()  # So that the job expects the shorter log.
        stream.run(6)
        written.append(Path(stream.job.checkpoint, "checkpoint.sqlite-wal").stat().st_size)
        before = as_stored(stream.source.to_dict())
        stream.restart()
        after = as_stored(stream.source.to_dict())
        assert len(after["clocks"]["sensors"]) == silent + 1
        assert (after["clocks"], after["intake"]) == (before["clocks"], before["intake"])
    assert written[1] < 1.5 * written[0]  # Writing their state at each tick would double it.


def test_a_silent_sensors_tracks_are_ended_while_another_goes_on(simulation):
    stream = simulation(config=dataclasses.replace(CONFIG, max_gap=8))
    steady(stream, 4, sensor_id="stops")
    steady(stream, 30, tracks="a", sensor_id="goes on")
    stream.run(10)
    assert stream.tracks == 3
    stream.restart()
    stream.run(20)
    assert stream.tracks == 1
