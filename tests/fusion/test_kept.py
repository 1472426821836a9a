"""The columns that --keep names, on each way into fused rows and out of them."""

import dataclasses

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

import trackbeam
from tests.fusion.radars import REGISTERED, assert_same_rows, line, seen
from tests.fusion.test_runs import command
from tests.output.export.exporting import SITE, export
from tests.plots import read_output, replaced
from trackbeam.config_file import config_text
from trackbeam.schema.estimates import FLIGHT_LEVEL, SIMULATED, estimates_schema
from trackbeam.schema.fused import fused_stream_schema

KEYS = ["sensor_id", "track_id", "time"]
CONFIG = dataclasses.replace(REGISTERED, keep=["serial", "identity", "range_m", "sensor_id"])


@pytest.fixture(scope="module")
def plots():
    table = pa.concat_tables([seen(name, "1", line(), 0, 60) for name in "ab"]).sort_by("time")
    table = table.append_column("serial", pa.array(range(len(table))))
    return table.append_column("identity", pa.array([[n, n] for n in range(len(table))]))


@pytest.fixture(scope="module")
def expected(plots):
    return trackbeam.filter_table(plots, CONFIG).fused


def test_a_row_has_the_kept_values_of_the_estimate_that_gave_it(plots, expected):
    assert expected["serial"].equals(plots["serial"])
    assert expected["range_m"].equals(plots["range_m"])
    assert expected["kept_identity"].equals(plots["identity"])
    assert set(expected["identity"].to_pylist()) == {"1234"}


def test_a_run_writes_them_and_an_export_is_not_misled_by_them(plots, expected, tmp_path):
    plots = plots.drop_columns("identity")
    pq.write_table(plots, source := tmp_path / "plots.parquet")
    (settings := tmp_path / "radars.toml").write_text(config_text(REGISTERED, {}))
    exported = []
    for keep in [], ["--keep=serial", "--keep=range_m", "--keep=azimuth_deg", "--lean"]:
        command("run", source, "-o", tmp_path / "out", "--overwrite", "--config", settings, *keep)
        export(tmp_path / "out", tmp_path / "tracks.parquet", [SITE])
        exported.append(pd.read_parquet(tmp_path / "tracks.parquet"))
    assert read_output(tmp_path / "out", "fused")["serial"].equals(expected["serial"])
    assert exported[1].range_m.tolist() == plots["range_m"].to_pylist()
    assert exported[1][exported[0].columns].equals(exported[0])


def test_a_pipeline_writes_them_and_makes_rows_of_them(plots, expected, tmp_path):
    pq.write_table(plots, source := tmp_path / "plots.parquet")
    config = dataclasses.replace(CONFIG, keep=["serial"])
    with beam.Pipeline(FnApiRunner()) as pipeline:
        results = (
            pipeline | trackbeam.ReadDetections(source, config) | trackbeam.FilterTracks(config)
        )
        _ = results | trackbeam.WriteResults(tmp_path / "out")
        rows = results.estimates | trackbeam.FuseTracks() | trackbeam.ToRows() | beam.Reshuffle()
        _ = rows | beam.Map(lambda row: row.serial + 1) | beam.io.WriteToText(str(tmp_path / "n"))
    written = read_output(tmp_path / "out", "fused")
    assert_same_rows(written, expected.drop_columns(["kept_identity", "range_m"]))
    (numbers,) = tmp_path.glob("n-*")
    assert sorted(map(int, numbers.read_text().split())) == list(range(1, len(plots) + 1))


def test_a_trackers_kept_column_may_turn_to_text_while_estimates_wait(plots):
    tracker = trackbeam.Tracker(dataclasses.replace(REGISTERED, keep=["serial"], lag=6))
    texts = [f"#{n}" for n in range(10, len(plots))]
    results = [tracker.update(plots[:10])]
    tracker = trackbeam.Tracker.from_bytes(tracker.to_bytes())
    results += [tracker.update(replaced(plots[10:], "serial", texts)), tracker.finish()]
    serials = [value for each in results for value in each.fused["serial"].to_pylist()]
    assert (serials[0], list(map(str, serials))) == (0, [*map(str, range(10)), *texts])


def test_a_stream_that_an_earlier_release_began_keeps_its_columns():
    columns = estimates_schema(CONFIG).names
    assert "serial" in fused_stream_schema(CONFIG, columns).names
    earlier = [name for name in columns if name not in (SIMULATED, FLIGHT_LEVEL)]
    assert fused_stream_schema(CONFIG, earlier).names[-3:] == ["callsign", "sensor_id", "track_id"]
