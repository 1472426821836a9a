"""A TrackModel gives the same bits in every way of running, and its state is its own."""

import dataclasses
import gzip
import json
import pickle
import sys
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import trackbeam
from examples import buoys
from tests.fixtures import make_model_tracker as stored
from tests.models.cases import DIVER, RENAMED, assert_same, dives, with_h
from tests.plots import CONFIG, read_output, shuffled, straight
from tests.transforms.test_filter_tracks import joined, run
from tests.transforms.test_unbounded import stream_of
from trackbeam import Config, TrackbeamError, Tracker, filter_table
from trackbeam.cli.app import build_app
from trackbeam.config import with_model
from trackbeam.filters.general import block
from trackbeam.formats.frames import check_table
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAME = "tests.models.cases:DIVER"


def command(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


def fed(tracker, table, size, model):
    """All estimates and rejected rows, with the tracker stored and restored after each call."""
    results = []
    for first in range(0, len(table), size):
        results.append(tracker.update(table.slice(first, size)))
        tracker = Tracker.from_bytes(tracker.to_bytes(), model=model)
    return map(pa.concat_tables, zip(*results, tracker.finish(), strict=True))


@settings(max_examples=5)
@given(seed=st.integers(0, 999), smooth=st.booleans())
def test_a_track_has_the_same_bits_whichever_others_share_its_block(seed, smooth):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    model = dataclasses.replace(DIVER, f=lambda x, dt: buoys.swim(x @ turn @ turn.T, dt))
    table, config = dives(5, 25, seed), Config(smooth=smooth, posterior=True)
    together = filter_table(shuffled(table), config, model=model).estimates
    ids = table["track_id"].to_numpy()
    alone = [filter_table(table.filter(ids == i), config, model=model)[0] for i in set(ids)]
    assert_same(together, pa.concat_tables(alone))


def test_more_tracks_than_are_stepped_at_once(monkeypatch):
    table = dives(7, 15)
    expected = filter_table(table, model=DIVER).estimates
    monkeypatch.setattr(block, "_TRACKS_AT_ONCE", 3)
    assert_same(filter_table(table, model=DIVER).estimates, expected)


@pytest.mark.parametrize(("size", "lag"), [(3, None), (7, 3), (50, 20)])
def test_a_tracker_through_its_bytes_with_repeats_and_failing_rows(size, lag):
    def fussy(x, row):
        return np.where(row["distance"][..., None] % 1 < 0.1, np.nan, buoys.distance(x, row))

    table, model, config = dives(), with_h(DIVER, fussy), Config(lag=lag, posterior=True)
    table = pa.concat_tables([table, table[::9]]).sort_by("time")
    estimates, rejected = fed(Tracker(config, model=model), table, size, model)
    expected = filter_table(table, config, model=model)
    assert_same(estimates, expected.estimates)
    assert sorted(rejected["reason"].to_pylist()) == sorted(expected.rejected["reason"].to_pylist())
    assert set(rejected["reason"].to_pylist()) == {"duplicate", "model_error"}
    assert len(estimates) + len(rejected) == len(table)


def test_duplicates_go_by_all_of_the_models_columns():
    row = {"track_id": "a", "time": 0, "distance": 250, "buoy_x": 0, "buoy_y": 0}
    rows = [row, row | {"buoy_x": 400}, row | {"distance": 250.5}, row | {"other": 1}]
    estimates, rejected = filter_table(rows, model=DIVER)
    assert (len(estimates), rejected["reason"].to_pylist()) == (3, ["duplicate"])
    assert json.loads(rejected["raw"][0].as_py()) == {"distance": 250, "buoy_x": 0, "buoy_y": 0}
    assert rejected["range_m"].null_count == 1
    assert_same(filter_table(rows[::-1], model=DIVER).estimates, estimates)


def test_sensors_have_tracks_of_their_own_unless_ids_are_shared():
    table = dives(1)
    named = table.append_column("sensor_id", table["buoy_x"].cast(pa.string()))
    assert filter_table(named, model=DIVER).estimates["status"].to_pylist().count("init") == 2
    shared = filter_table(named, Config(shared_ids=True), model=DIVER).estimates
    alone = filter_table(table, model=DIVER).estimates
    assert_same(shared.drop_columns("sensor_id"), alone.drop_columns("sensor_id"))


def test_gaps_and_ends_start_segments():
    row = {"track_id": "a", "distance": 250, "buoy_x": 0, "buoy_y": 0}
    rows = [row | {"time": time, "buoy_x": time % 2 * 400} for time in (0, 1, 200, 201, 203)]
    rows.append({"track_id": "a", "time": 202, "end_of_track": True})
    estimates, rejected = filter_table(rows, model=DIVER)
    assert estimates["status"].to_pylist() == ["init", "updated", "init", "updated", "init"]
    assert rejected["reason"].to_pylist() == ["no_detection"]


def test_start_is_given_the_row():
    seen = []
    model = dataclasses.replace(DIVER, start=lambda row: seen.append(row) or DIVER.start(row))
    row = {"track_id": "a", "time": 5, "distance": 250, "buoy_x": 1, "buoy_y": 2, "kit": "fins"}
    filter_table([row], Config(keep=["kit"]), model=model)
    assert seen[-1] | {"time": seen[-1]["time"].timestamp()} == row | {"sensor_id": ""}


def test_a_prediction_goes_through_f():
    tracker, table = Tracker(model=DIVER), dives(1)
    assert len(tracker.predict(0)) == 0
    last = tracker.update(table, complete_until=1_700_000_041).estimates.to_pylist()[-1]
    (ahead,) = tracker.predict(last["time"].timestamp() + 10).to_pylist()
    assert ahead["x"] == pytest.approx(last["x"] + 10 * last["vx"])
    assert ahead["cov_vx_vx"] == pytest.approx(last["cov_vx_vx"] + 10 * last["noise_level"])
    assert ahead["last_plot_time"] == last["time"]


@pytest.mark.parametrize("bounded", [True, False])
def test_filter_tracks(bounded):
    table, config = dives(), Config(lag=3, shards=2)
    source = beam.Create(table.to_pylist()) if bounded else stream_of(table, 15)
    estimates, rejected, _ = run(source, config, model=DIVER)
    assert not rejected
    assert_same(joined(estimates), filter_table(table, config, model=DIVER).estimates)


def test_files_to_rows(tmp_path):
    pq.write_table(table := dives(), path := tmp_path / "ranges.parquet")
    expected = filter_table(table, model=DIVER).estimates["vx"].to_pylist()
    with beam.Pipeline(FnApiRunner()) as pipeline:
        read = pipeline | trackbeam.ReadDetections(path, model=DIVER)
        results = read | trackbeam.FilterTracks(model=DIVER)
        rows = results.estimates | beam.Map(lambda table: table) | trackbeam.ToRows(model=DIVER)
        assert_that(rows | beam.Map(lambda row: row.vx), equal_to(expected))
    with pytest.raises(TrackbeamError, match="give it and FilterTracks the same"):
        _ = read | "Plain" >> trackbeam.FilterTracks()


def test_the_buoys_example(tmp_path, capsys):
    buoys.main(str(tmp_path / "out"))
    misses = [float(line.split()[2]) for line in capsys.readouterr().out.splitlines()]
    assert len(misses) == 3
    assert max(misses) < 1.5
    assert (
        read_output(tmp_path / "out").schema.names[:5]
        == trackbeam.estimates_schema(model=DIVER).names[:5]
    )


def test_the_page_runs_as_one_program(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs/models.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec("\n".join(part.split("```")[0] for part in page.split("```python")[1:]), {})
    assert len(read_output(tmp_path / "out")) > 100


@pytest.mark.parametrize(("name", "output_format"), [("a.csv", "parquet"), ("a.jsonl", "arrow")])
def test_the_command(tmp_path, name, output_format):
    table, path, out = dives(), tmp_path / name, tmp_path / "out"
    rows = table.to_pylist()
    lines = [
        ";".join(map(str, row)).replace(".", ",") for row in (rows[0], *map(dict.values, rows))
    ]
    path.write_text("\n".join(["Dive 7", *lines] if "csv" in name else map(json.dumps, rows)))
    flags = ["--model", NAME, "--format", output_format, "--smooth", "--posterior", "--shards", 2]
    assert "calibrate" not in command("run", path, "-o", out, *flags).stdout
    expected = filter_table(table, Config(smooth=True, posterior=True), model=DIVER).estimates
    assert_same(read_output(out), expected)
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["model"]["name"], summary["calibration"], summary["warnings"]) == (
        "diver",
        {},
        [],
    )
    command("export", out, "-o", tmp_path / "b.csv", "--track", "diver 2")
    exported = pyarrow.csv.read_csv(tmp_path / "b.csv")
    assert exported.column_names == expected.column_names
    wanted = expected.filter(expected["track_id"].to_numpy() == "diver 2")
    assert sorted(exported["vx"].to_pylist()) == sorted(wanted["vx"].to_pylist())
    for refused in ["report", out], ["export", out, "-o", tmp_path / "a.kml"]:
        with pytest.raises(TrackbeamError, match="estimates of the model 'diver'"):
            command(*refused)


def test_lean_estimates_keep_the_state():
    names = filter_table(dives(), Config(lean=True), model=DIVER).estimates.column_names
    assert set(names) == {"track_id", "sensor_id", "segment_start", "time", "status", *DIVER.state}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("mine", "takes MODULE:NAME"),
        ("absent.inner:M", "'absent.inner', which is not in"),
        ("mine:MODLE", "does not define"),
        ("mine.py:MODEL", "must be a trackbeam.TrackModel, not int"),
        ("broken:M", "ModuleNotFoundError at line 2 of .*broken.py"),
    ],
)
def test_a_model_that_cannot_be_loaded(tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("mine.py").write_text("MODEL = 1\n")
    Path("broken.py").write_text("\nimport no_such_library\n")
    with pytest.raises(TrackbeamError, match=message):
        command("run", "absent.csv", "-o", "out", "--model", name)
    sys.modules.pop("mine", None)


OTHERS = [
    None,
    RENAMED,
    dataclasses.replace(DIVER, state=["y", "x", "vy", "vx"]),
    dataclasses.replace(DIVER, measurements=DIVER.measurements * 2),
]


@pytest.mark.parametrize("other", OTHERS)
def test_another_model_is_refused_on_a_restore(other):
    tracker, table = Tracker(model=DIVER), dives()
    tracker.update(table)
    with pytest.raises(TrackbeamError, match=r"tracks of the model 'diver' \(state x, y, vx, vy"):
        Tracker.from_bytes(tracker.to_bytes(), model=other)

    # A user's own Beam pipeline stores nothing but the tracks' records.
    config = with_model(CONFIG if other is None else Config(), DIVER)
    rows = check_table(table.sort_by("time"), config).detections
    tracks = advance(Tracks(), rows[:50], END_OF_TIME, config, keep_idle=True).tracks
    with pytest.raises(TrackbeamError, match="stored tracks are not those of"):
        advance(
            Tracks.from_records(tracks.to_records()),
            rows[50:],
            END_OF_TIME,
            with_model(config, other),
        )


def test_a_radars_tracker_takes_no_model():
    tracker = Tracker(CONFIG)
    tracker.update(straight())
    with pytest.raises(TrackbeamError, match="tracks of the built-in model, not of the model"):
        Tracker.from_bytes(tracker.to_bytes(), model=DIVER)


def test_a_tracker_pickles_with_its_model_but_its_bytes_hold_no_code():
    tracker = Tracker(model=DIVER)
    tracker.update(dives())
    assert b"swim" not in tracker.to_bytes()
    assert_same(pickle.loads(pickle.dumps(tracker)).finish()[0], tracker.finish()[0])


def test_stored_tracks_go_on():
    tracker = Tracker.from_bytes(gzip.decompress(stored.PATH.read_bytes()), model=stored.MODEL)
    found = pa.concat_tables([tracker.update(stored.ROWS[stored.CUT :])[0], tracker.finish()[0]])
    expected = filter_table(stored.ROWS, stored.CONFIG, model=stored.MODEL)[0][-len(found) :]
    assert set(found["status"].to_pylist()) == {"updated"}
    for name in ("x", "cov_v_v", "noise_level", "learnt_x_sigma"):
        np.testing.assert_allclose(found[name], expected[name], rtol=0.05)
