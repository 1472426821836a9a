import collections
import dataclasses
import json
import pickle
import typing

import apache_beam as beam
import pandas
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows

from tests.plots import CONFIG, START, assert_same_estimates, straight, untidy
from trackbeam import (
    FilterTracks,
    FuseTracks,
    ReadDetections,
    ToRows,
    TrackbeamError,
    WriteResults,
    estimates_schema,
    filter_table,
)


def new_pipeline():
    return beam.Pipeline(FnApiRunner(), PipelineOptions([]))


def keeping(*names):
    return dataclasses.replace(CONFIG, keep=names)


def test_rows_work_with_the_standard_sinks(tmp_path):
    table = untidy(tracks=4)
    table = table.set_column(1, "time", pa.array(table["time"].to_numpy() + 0.123457))
    expected = filter_table(table, CONFIG)
    assert len(expected.rejected)
    with new_pipeline() as pipeline:
        estimates, rejected = pipeline | beam.Create([table]) | FilterTracks(CONFIG)
        rows = estimates | ToRows(CONFIG)
        _ = rows | "plain" >> beam.io.WriteToParquet(f"{tmp_path}/plain")
        _ = rows | "typed" >> beam.io.WriteToParquet(f"{tmp_path}/typed", estimates_schema(CONFIG))
        _ = rows | beam.io.WriteToText(f"{tmp_path}/text")
        reasons = rejected | "bad" >> ToRows() | beam.Map(lambda row: row.reason)
        assert_that(reasons, equal_to(expected.rejected["reason"].to_pylist()))

    assert_same_estimates(pq.read_table(list(tmp_path.glob("typed*"))), expected.estimates)
    seconds = sorted(time.timestamp() for time in expected.estimates["time"].to_pylist())
    assert sorted(pq.read_table(list(tmp_path.glob("plain*")))["time"].to_pylist()) == seconds
    lines = "".join(path.read_text() for path in tmp_path.glob("text*")).splitlines()
    assert [line.startswith("Row(track_id=") for line in lines] == [True] * len(seconds)


@pytest.mark.skipif(
    not pandas.__version__.startswith("2."),
    reason="Beam's DataFrames need pandas 2, which make test-lowest has",
)
def test_rows_work_as_dataframes_and_so_with_the_csv_and_json_sinks(tmp_path):
    from apache_beam.dataframe.convert import to_dataframe, to_pcollection

    table = untidy(tracks=4)
    expected = filter_table(table, CONFIG).estimates.to_pandas()
    with new_pipeline() as pipeline:
        rows = (pipeline | beam.Create([table]) | FilterTracks(CONFIG)).estimates | ToRows()
        _ = rows | beam.io.WriteToCsv(f"{tmp_path}/csv")
        _ = rows | beam.io.WriteToJson(f"{tmp_path}/json", lines=True)
        frame = to_dataframe(rows | beam.Reshuffle())[["track_id", "speed_mps"]]
        tops = to_pcollection(frame.groupby("track_id").max(), include_indexes=True)
        wanted = expected.groupby("track_id").speed_mps.max().items()
        assert_that(tops | beam.Map(tuple), equal_to(list(wanted)))
    seconds = sorted(time.timestamp() for time in expected.time)
    assert sorted(pandas.concat(map(pandas.read_csv, tmp_path.glob("csv*"))).time) == seconds
    lines = "".join(path.read_text() for path in tmp_path.glob("json*")).splitlines()
    assert sorted(json.loads(line)["time"] for line in lines) == seconds


def test_rows_can_be_grouped_and_windowed():
    table = pa.concat_tables([straight("a"), straight("b", range(1, 30, 3), velocity=(3, 4))])
    expected = filter_table(table, CONFIG).estimates.to_pandas()
    tops = list(expected.groupby("track_id").speed_mps.max().items())
    counts = collections.Counter(time // 10 * 10 for time in table["time"].to_pylist())
    with new_pipeline() as pipeline:
        rows = (pipeline | beam.Create([table]) | FilterTracks(CONFIG)).estimates | ToRows()
        grouped = rows | beam.GroupBy("track_id").aggregate_field("speed_mps", max, "top")
        assert_that(grouped | "pairs" >> beam.Map(tuple), equal_to(tops), label="grouped")
        windowed = (
            rows
            | beam.WindowInto(FixedWindows(10))
            | beam.Map(lambda _, window=beam.DoFn.WindowParam: float(window.start))
            | beam.combiners.Count.PerElement()
        )
        assert_that(windowed, equal_to(list(counts.items())), label="windowed")


class Plot(typing.NamedTuple):
    track_id: str
    time: float
    range_m: float
    azimuth_deg: float
    serial: int
    power: float | None
    is_test: bool
    squawk: str


def as_beam_row(plot):
    return beam.Row(
        track_id=str(plot[0]),
        time=float(plot[1]),
        range_m=float(plot[2]),
        azimuth_deg=float(plot[3]),
        serial=int(plot[4]),
    )


def test_kept_numbers_of_beam_rows_stay_numbers():
    with new_pipeline() as pipeline:
        plots = pipeline | beam.Create([("a", START, 9e3, 90, 7)]) | beam.Map(as_beam_row)
        rows = (plots | FilterTracks(keeping("serial"))).estimates | ToRows()
        assert_that(rows | beam.Map(lambda row: row.serial), equal_to([7]))


def test_kept_numbers_of_rows_with_a_schema_stay_numbers_and_tables_keep_their_text():
    kept = [(2**62 + 1, 0.1 + 0.2, True, "0042"), (-1, None, False, "7"), (0, 3.0, True, "1e3")]
    plots = [Plot("a", START + at, 9e3, 90.0, *values) for at, values in enumerate(kept)]
    config = keeping(*Plot._fields[4:])
    with new_pipeline() as pipeline:
        estimates, _ = pipeline | beam.Create(plots) | FilterTracks(config)
        seen = (
            estimates
            | ToRows()
            | beam.Map(lambda row: repr((row.serial, row.power, row.is_test, row.squawk)))
        )
        assert_that(seen, equal_to(list(map(repr, kept))), label="rows")
        schemas = estimates | beam.Map(lambda table: table.schema == estimates_schema(config))
        assert_that(schemas, equal_to([True]), label="tables")


@pytest.mark.parametrize("how", ["file", "told", "untold", "indirect"])
def test_a_kept_column_has_its_type_where_that_is_known(tmp_path, how):
    table, config = straight(times=[0], **{"Mode 3/A": 7000}), keeping("Mode 3/A")
    pq.write_table(table, tmp_path / "plots.parquet")
    kept = table.select(["Mode 3/A"]).schema if how in ("told", "indirect") else None
    with new_pipeline() as pipeline:
        source = ReadDetections(tmp_path, config) if how == "file" else beam.Create([table])
        estimates, _ = pipeline | source | FilterTracks(config)
        if how == "indirect":
            estimates |= beam.Filter(len)
        rows = estimates | ToRows(config, kept) | beam.Map(lambda r: pickle.loads(pickle.dumps(r)))
        value = "7000" if how == "untold" else 7000
        assert_that(
            rows | beam.Map(lambda r: (r.Mode_3_A, r["Mode 3/A"])), equal_to([(value,) * 2])
        )


def test_lean_rows_have_the_lean_columns():
    config = dataclasses.replace(CONFIG, lean=True)
    lean = filter_table(straight(), config).estimates.column_names
    assert "cov_x_x" not in lean
    with new_pipeline() as pipeline:
        estimates, _ = pipeline | beam.Create([straight(times=[0])]) | FilterTracks(config)
        assert_that(estimates | ToRows() | beam.Map(lambda r: list(r._fields)), equal_to([lean]))


def test_fused_rows_list_their_radars(tmp_path):
    config = dataclasses.replace(CONFIG, fuse_by="track_id")
    with new_pipeline() as pipeline:
        results = pipeline | beam.Create([straight(sensor_id="north")]) | FilterTracks(config)
        rows = results.estimates | FuseTracks() | ToRows() | beam.Reshuffle()
        _ = rows | beam.io.WriteToParquet(f"{tmp_path}/fused")
    assert pq.read_table(tmp_path)["sensors"].to_pylist() == [["north"]] * len(straight())


def test_mistakes_are_named():
    results = new_pipeline() | beam.Create([straight()]) | FilterTracks(keeping("a b", "a_b"))
    with pytest.raises(TrackbeamError, match=r"results\.estimates"):
        _ = results | "both" >> ToRows()
    with pytest.raises(TrackbeamError, match="both be the field a_b"):
        _ = results.estimates | ToRows()
    with pytest.raises(Exception, match="no column 'segment_start'"), new_pipeline() as pipeline:
        _ = pipeline | beam.Create([straight()]) | ToRows()


def test_the_transforms_need_no_config_and_pass_on_the_one_that_is_given(tmp_path):
    pq.write_table(straight(), tmp_path / "plots.parquet")
    with new_pipeline() as pipeline:
        detections = pipeline | ReadDetections(tmp_path / "plots.parquet")
        _ = detections | "told" >> FilterTracks(CONFIG) | WriteResults(tmp_path / "out")
        rows = (detections | FilterTracks()).estimates | ToRows()
        assert_that(rows | beam.combiners.Count.Globally(), equal_to([len(straight())]))
    assert json.loads((tmp_path / "out/summary.json").read_text())["settings"] == CONFIG.to_dict()
