"""A stream's fused rows, on a simulated clock."""

import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from tests.fusion.radars import (
    BY_POSITION,
    PLACES,
    REGISTERED,
    assert_same_rows,
    crowd,
    fused_table,
    line,
    seen,
)
from tests.plots import START
from trackbeam.runners.stream import fuser
from trackbeam.streaming.fusion_watermark import HOLD_SECONDS


def send_live(stream, plots, clock_error=0.0):
    """Each plot is up to a second and a half on its way."""
    delays = np.random.default_rng(0).uniform(0, 1.5, len(plots))
    for row, delay in zip(plots.to_pylist(), delays, strict=True):
        stream.send(row | {"time": row["time"] + clock_error}, after=row["time"] - START + delay)


def finish(stream):
    stream.finish()
    stream.state.step([], drain=True)
    return stream.results("fused")


@pytest.mark.parametrize(
    ("base", "lag"), [(REGISTERED, None), (REGISTERED, 9), (BY_POSITION, None)]
)
def test_a_live_stream_equals_the_batch_run_through_kills(simulation, monkeypatch, base, lag):
    monkeypatch.setattr(fuser, "_MOST_STEPS", 7)
    config = dataclasses.replace(base, lag=lag)
    plots = pa.concat_tables(
        [
            seen("a", "1", line(), 0, 40),
            seen("b", "1", line(), 0, 60),
            seen("c", "1", line(), 15, 60),
        ]
    )
    stream = simulation(config=config)
    send_live(stream, plots)
    for seconds in (13, 9, 17):
        stream.run(seconds)
        stream.restart()
    stream.run(35 + (lag or 0))  # The last rows come out by themselves, with no drain.
    assert_same_rows(stream.results("fused"), fused_table(plots, config))
    assert stream.state.summary()["fused"] == len(plots)
    assert stream.state.tally.combined > len(plots) / 2


@pytest.mark.parametrize("lag", [None, 9])
def test_a_backlog_of_uneven_partitions_equals_the_batch_run(simulation, lag):
    config = dataclasses.replace(REGISTERED, lag=lag)
    stream = simulation(3, config=config)
    stream.rates = [90, 25, 40]
    for row in crowd().to_pylist():
        stream.send(row, partition=list(PLACES).index(row["sensor_id"]))
    stream.run(2)
    assert 0 < stream.state.tally.fused < len(crowd())
    stream.restart()
    assert_same_rows(finish(stream), fused_table(crowd(), config))


def test_a_radar_that_falls_silent_delays_nothing(simulation):
    stream = simulation(config=REGISTERED)
    send_live(
        stream, pa.concat_tables([seen("a", "1", line(), 0, 40), seen("b", "1", line(), 0, 12)])
    )
    for _ in range(36):
        stream.run(1)
        assert stream.estimated - stream.state.tally.fused <= 1
    assert stream.estimated > 9


def test_a_clock_that_is_an_hour_slow_holds_the_others_only_at_first(simulation):
    stream = simulation(config=REGISTERED)
    for track in "1234":
        send_live(stream, seen("a", track, line(), 0, 70))
        send_live(stream, seen("b", track, line(), 0, 70), clock_error=-3600)
    stream.run(HOLD_SECONDS + 20)
    for _ in range(15):
        stream.run(1)
        assert stream.estimated - stream.state.tally.fused <= 4
    assert len(finish(stream)) == len(stream.sent)
    assert any("No fused row combines" in each for each in stream.state.summary()["warnings"])


def test_two_wild_future_times_cost_no_target_its_id(simulation):
    plots = pa.concat_tables([seen(name, "1", line(), 0, 130) for name in "ab"])
    stream = simulation(config=REGISTERED)
    send_live(stream, plots)
    wild = seen("a", "2", line(), 0, 9, squawk="7777").to_pylist()[0]
    for sent in 10, 90:
        stream.send(wild | {"time": START + 9e6 + sent}, after=sent)
    fused = finish(stream)
    assert fused.filter(pc.field("identity") == "1234")["target_id"].unique().to_pylist() == [
        "1234-1"
    ]
    assert len(fused) == len(plots) + 2


def test_without_the_flag_nothing_of_fusion_is_stored(simulation):
    stream = simulation(config=dataclasses.replace(REGISTERED, fuse_by=None))
    send_live(stream, seen("a", "1", line(), 0, 9))
    stream.finish()
    stream.results()
    assert "fused" not in stream.state.summary()
    assert not (stream.job.local_folders()[0] / "fused").exists()
    assert ("fusion",) not in stream.checkpoint.database.execute("SELECT name FROM sqlite_master")


def test_it_says_when_there_is_no_identity_or_no_registration(simulation):
    stream = simulation(config=dataclasses.replace(REGISTERED, radars={}))
    stream.send(*crowd().drop_columns("squawk").slice(0, 150).to_pylist())
    finish(stream)
    assert "No detection has a value for squawk" in stream.state.summary()["warnings"][-1]
    stream.send(*crowd().slice(150, 150).to_pylist())
    finish(stream)
    assert "No detection" not in str(stream.state.summary()["warnings"])
    assert "no offsets for radars 'a', 'b', 'c'" in stream.state.summary()["notices"][-1]
