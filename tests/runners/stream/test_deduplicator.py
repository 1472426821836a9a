"""The memory of repeats, against a Python set and against a batch run's duplicates."""

import json

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.plots import CONFIG, straight, untidy
from trackbeam import filter_table
from trackbeam.formats.normalise import normalise
from trackbeam.live.repeats import Deduplicator, fingerprints


def checked(table):
    return normalise(table, CONFIG, "plots").detections


def test_it_finds_the_duplicates_that_a_batch_run_does():
    table = untidy()
    rejected = filter_table(table, CONFIG).rejected.to_pylist()
    duplicates = [
        (row["track_id"], row["time"]) for row in rejected if row["reason"] == "duplicate"
    ]
    detections = checked(table)
    found = detections.filter(Deduplicator().check(detections)).to_pylist()
    assert sorted((row["track_id"], row["time"]) for row in found) == sorted(duplicates) != []


@pytest.mark.parametrize(
    ("one", "other", "are_alike"),
    [
        ({}, {"height_m": pa.array([None], pa.float64())}, True),
        ({}, {"sensor_id": ""}, True),
        ({"height_m": 0.0}, {"height_m": -0.0}, True),
        ({}, {"height_m": 0.0}, False),
        ({"height_m": 7.0}, {"range_sigma_m": 7.0}, False),
        ({"track_id": "a", "sensor_id": "b"}, {"track_id": "b", "sensor_id": "a"}, False),
        ({}, {"times": [1e-6]}, False),
    ],
)
def test_only_the_values_count(one, other, are_alike):
    prints = [fingerprints(checked(straight(**{"times": [0]} | each)))[0] for each in (one, other)]
    assert (prints[0] == prints[1]) == are_alike


def test_stored_fingerprints_keep_their_meaning():
    row = {
        "sensor_id": "north",
        "track_id": "7",
        "time": 1.7e9,
        "range_m": 9e3,
        "azimuth_deg": 41.5,
    }
    assert fingerprints(checked(pa.Table.from_pylist([row]))).tolist() == [14251228038770218251]


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_the_latest_are_remembered_in_bounded_memory_across_restores(seed):
    random, pool = np.random.default_rng(seed), checked(straight(times=range(400)))
    memory, taken = Deduplicator(remembered=50), []
    for newest in range(20, 400, 20):
        rows = random.integers(max(newest - 120, 0), newest, 30)
        for row, is_repeat in zip(rows, memory.check(pool.take(rows)), strict=True):
            assert is_repeat if row in taken[-50:] else (not is_repeat or row in taken)
            taken += [] if is_repeat else [row]
        state, table = json.loads(json.dumps(memory.to_dict())), memory.to_table()
        assert len(table) <= 60
        if random.random() < 0.3:
            memory = Deduplicator.restored(state, table, remembered=50)
    assert memory.forgotten_until > 0
