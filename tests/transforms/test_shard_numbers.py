"""CAT062 track numbers among a cluster's workers. An empty memory stands for a new worker."""

import numpy as np
import pytest

from tests.formats.test_cat062 import numbers_of, rows_of
from trackbeam import TrackbeamError
from trackbeam.tracking.keys import shards_of
from trackbeam.transforms import shard_numbers
from trackbeam.transforms.shard_numbers import ShardNumbers

IDS = [f"id{at}" for at in range(3000)] + [str(at) for at in range(4000, 6000)]


def by_new_worker(rows, folder, shards=16):
    shard_numbers._records.clear()
    return numbers_of(rows, ShardNumbers(str(folder), "job", shards))


def test_workers_never_share_a_number_and_keep_theirs_when_shards_change_hands(tmp_path):
    rows, given = rows_of(IDS), {}
    for worker in range(3):
        own = rows.filter(shards_of(rows, 16) % 3 == worker)
        given |= zip(own["track_id"].to_pylist(), by_new_worker(own, tmp_path), strict=True)
    assert len(set(given.values())) == len(IDS)
    assert given["4095"] == 4095
    backwards, expected = rows_of(IDS[::-1], 5), [given[it] for it in IDS[::-1]]
    assert by_new_worker(backwards, tmp_path) == expected
    assert by_new_worker(backwards, tmp_path / "no record") != expected


def test_a_second_choice_is_recorded_before_it_is_sent(tmp_path):
    def fused(ids):
        return rows_of(ids, target_id=ids).drop_columns("status")

    numbers = ShardNumbers(str(tmp_path), "job", 16)
    given = numbers_of(fused(IDS[:1]), numbers) + numbers_of(fused(IDS[1:]), numbers)
    assert given == numbers_of(fused(IDS))  # One key has all the numbers, as an export has.
    assert by_new_worker(fused(IDS[::-1]), tmp_path) == given[::-1]


def test_a_shard_that_runs_out_of_numbers_says_so(tmp_path):
    rows = rows_of([f"id{at}" for at in range(100_000)])
    shards = shards_of(rows, 4096)
    with pytest.raises(TrackbeamError, match="15 tracks at a time in each of 4,096 shards"):
        by_new_worker(rows.filter(shards == np.bincount(shards).argmax()), tmp_path, 4096)
