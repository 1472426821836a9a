"""Unbounded input to FilterTracks, with a lag and with radars to learn."""

import dataclasses

import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

from tests.live import circling, learnt_live
from tests.plots import CONFIG, START, assert_same_estimates, shuffled, straight, untidy
from tests.transforms.test_filter_tracks import joined, rows_at, run, story
from trackbeam import Config, filter_table


def stream_of(table, rows):
    """Shuffled pieces in time order. The watermark leaps to the start of each."""
    ordered, stream = table.sort_by("time"), Stream()
    for at in range(0, len(table), rows):
        piece = ordered.slice(at, rows)
        earliest = piece["time"][0].as_py()
        stream.advance_watermark_to(earliest - 0.001)
        stream.add_elements([TimestampedValue(shuffled(piece), earliest)])
    return stream.advance_watermark_to_infinity()


@pytest.mark.parametrize(("shards", "max_gap"), [(None, 120), (2, 5)])
def test_with_a_lag_a_stream_equals_the_batch(shards, max_gap):
    table = untidy(tracks=4, plots=24)
    config = dataclasses.replace(CONFIG, shards=shards, max_gap=max_gap, lag=9)
    estimates, rejected, _ = run(stream_of(table, 15), config)
    assert_same_estimates(joined(estimates), filter_table(table, config).estimates)
    assert len(joined(estimates)) + len(joined(rejected)) == len(table)


def test_a_held_row_comes_out_when_the_watermark_passes_its_lag():
    stream = Stream().advance_watermark_to(START).add_elements(rows_at(0, 4, 8, 12))
    config = dataclasses.replace(CONFIG, lag=6)
    estimates, *_ = run(stream.advance_watermark_to(START + 30), config, max_delay=2)
    assert [(time, came) for time, came, _ in story(estimates)] == [
        (time, time + 6 + 2 + 1) for time in (0, 4, 8, 12)
    ]
    expected = filter_table(straight(times=(0, 4, 8, 12)), config).estimates
    assert_same_estimates(joined(estimates), expected)


@pytest.mark.parametrize(
    ("shards", "lag", "rows", "max_delay"), [(None, 3, 25, 0), (1, None, 9, 1.5), (2, 3, 999, 0)]
)
def test_radars_are_learnt_as_in_any_other_stream(shards, lag, rows, max_delay):
    fine = circling(20, 8, 1, sensor_id="fine", sigmas=(3, 0.02))
    # One track falls silent while a fit is under way, with its last rows held.
    is_kept = (fine["track_id"].to_numpy() != "3") | (fine["time"].to_numpy() < START + 14)
    table = pa.concat_tables([fine.filter(is_kept), circling(28, 4, 1, sensor_id="other")])
    config = Config(shards=shards, lag=lag)
    estimates, *_ = run(stream_of(table, rows), config, max_delay=max_delay)
    expected, calibrator = learnt_live(table, config)
    assert calibrator.in_force.keys() == {"fine", "other"}
    assert_same_estimates(joined(estimates), expected)
    latest = max(came - time for time, came, _ in story(estimates))
    assert latest <= (lag or 0) + max_delay + 1
