"""What fusion forgets as it goes, and what it must not."""

import numpy as np
import pyarrow as pa
import pytest

from tests.fusion.radars import REGISTERED, estimates_of, line, seen
from tests.plots import replaced
from trackbeam.fusion.state import FusionState
from trackbeam.fusion.step import fuse
from trackbeam.tracking.step import END_OF_TIME


def live(*arrivals, step_s=6):
    """Fuse tables of estimates as they come. Each is given with its delay in seconds."""
    estimates = pa.concat_tables([table for table, _ in arrivals])
    seconds = np.concatenate([it["time"].cast("int64").to_numpy() / 1e6 + s for it, s in arrivals])
    state, parts, steps = FusionState(), [], seconds // step_s
    for step in np.unique(steps):
        state, rows = fuse(state, estimates.filter(steps == step), END_OF_TIME, REGISTERED)
        parts.append(rows)
    return state.members["track_id"].to_pylist(), pa.concat_tables(parts).to_pandas()


def shifted(plots, seconds):
    return estimates_of(replaced(plots, "time", plots["time"].to_numpy() + seconds))


@pytest.mark.parametrize("sensor", "ab", ids=["a track that ends", "a radar that falls silent"])
@pytest.mark.parametrize("step_s", [6, 200])
def test_tracks_are_forgotten_five_minutes_after_they_were_last_heard(sensor, step_s):
    gone = estimates_of(seen(sensor, "gone", line(5e3j), 0, 60, "4321"))
    for stop, expected in (300, {"gone", "stays"}), (800, {"stays"}):
        stays = estimates_of(seen("a", "stays", line(), 0, stop))
        assert set(live((gone, 0), (stays, 0), step_s=step_s)[0]) == expected


def test_radars_that_each_report_only_briefly_do_not_pile_up():
    plots = [seen("a", str(turn), line(), 40 * turn, 40 * turn + 40) for turn in range(40)]
    plots = [replaced(it, "sensor_id", [f"r{at}"] * len(it)) for at, it in enumerate(plots)]
    remembered, _ = live((estimates_of(pa.concat_tables(plots)), 0), step_s=20)
    assert len(remembered) <= 10


@pytest.mark.parametrize("apart_s", [80, 5_000])
@pytest.mark.parametrize("count", [2, 10])
def test_a_few_wild_times_cost_no_target_its_id_and_are_themselves_forgotten(count, apart_s):
    """They all arrive between two plots of the radar's aircraft, each in a step of its own."""
    aircraft = estimates_of(seen("a", "1", line(), 0, 500))
    plot, ahead = seen("a", "wild", line(5e3j), 0, 4, "4321"), 1e8 + apart_s * np.arange(count)
    state, _ = fuse(FusionState(), aircraft[:20], END_OF_TIME, REGISTERED)
    for seconds in ahead:
        state, _ = fuse(state, shifted(plot, seconds), END_OF_TIME, REGISTERED)
    state, rows = fuse(state, aircraft[20:], END_OF_TIME, REGISTERED)
    assert set(rows["target_id"].to_pylist()) == {"1234-1"}
    assert state.members["track_id"].to_pylist() == ["1"]


def test_a_radar_whose_clock_is_an_hour_slow_keeps_its_targets_among_many_others():
    others = [seen("a", str(n), line(n * 5e3j), 0, 400, str(n)) for n in range(6)]
    others = [replaced(it, "sensor_id", [f"r{at}"] * len(it)) for at, it in enumerate(others)]
    slow = shifted(seen("c", "slow", line(), 0, 400), -3600)
    _, rows = live((estimates_of(pa.concat_tables(others)), 0), (slow, 3600), step_s=2)
    assert rows.target_id.nunique() == 7
