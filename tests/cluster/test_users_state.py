"""A user's own unbounded pipeline goes on from a Flink checkpoint that an earlier release wrote."""

import zipfile
from pathlib import Path

import pytest

from tests.fixtures import make_users_state as before
from tests.plots import START

pytestmark = pytest.mark.flink
CHECKOUT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("release", "arguments"), [("ceea217", {"learn_live": False}), ("bbed1ee", {})]
)
def test_tracks_go_on_and_no_row_is_lost_or_doubled(flink, tmp_path, release, arguments):
    with zipfile.ZipFile(CHECKOUT / f"tests/fixtures/users-state-{release}.zip") as fixture:
        fixture.extractall(tmp_path)
    plots, given = before.plots(), len(before.rows_in(tmp_path))
    # Some plots are in the checkpoint alone: they had been read, and had given no row yet.
    assert 0 < given < sum(plot["time"] < START + before.STOPPED_AT for plot in plots)

    with before.running(tmp_path, CHECKOUT, before.CONFIGS[release], 1000, **arguments) as wait:
        wait(lambda: before.checkpoints_in(tmp_path), "the job to run")
        wait(lambda: len(before.rows_in(tmp_path)) > given, "new rows")
        before.await_rest(tmp_path, wait)

    rows = sorted(before.rows_in(tmp_path), key=lambda row: row["time"])
    assert [(row["track_id"], row["time"], row["reason"]) for row in rows] == [
        (plot["track_id"], plot["time"], None) for plot in plots
    ]
    starts = {row["track_id"]: row["time"] for row in reversed(rows)}
    assert all(row["segment_start"] == starts[row["track_id"]] for row in rows)
    for row in rows[given:]:
        seconds, north = row["time"] - START, 20 * int(row["track_id"])
        truth = (20e3 + 100 * seconds, 30e3 + north * seconds)
        assert (row["x_m"], row["y_m"]) == pytest.approx(truth, abs=5)
