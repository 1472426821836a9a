import collections
import dataclasses
import json
import uuid

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from tests.plots import (
    CONFIG,
    START,
    assert_same_estimates,
    read_output,
    shuffled,
    straight,
    untidy,
    untold,
)
from trackbeam import (
    Config,
    FilterTracks,
    ReadDetections,
    TrackbeamError,
    WriteResults,
    filter_table,
)
from trackbeam.transforms.coders import BlockCoder

SEEN = collections.defaultdict(list)


def _see(table, token, timestamp=beam.DoFn.TimestampParam):
    SEEN[token].append((table, timestamp))


def run(source, config=CONFIG, **options):
    """The estimates and rejected rows with the event times they came at, and the counters."""
    if isinstance(source, Stream):
        pipeline = beam.Pipeline("DirectRunner", PipelineOptions(["--streaming"]))
    else:
        pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions([]))
    tokens = uuid.uuid4().hex, uuid.uuid4().hex
    for output, token in zip(
        pipeline | source | FilterTracks(config, **options), tokens, strict=True
    ):
        _ = output | token >> beam.Map(_see, token)
    result = pipeline.run()
    result.wait_until_finish()
    counters = collections.Counter()
    for counter in result.metrics().query()["counters"]:
        if counter.key.metric.namespace == "trackbeam":
            counters[counter.key.metric.name] += counter.committed
    return *(SEEN.pop(token, []) for token in tokens), counters


def joined(seen):
    return pa.concat_tables(table for table, _ in seen)


def rows_at(*seconds, track_id="a"):
    return [TimestampedValue(row, row["time"]) for row in straight(track_id, seconds).to_pylist()]


def story(seen, name="status"):
    """For each row: its time and the time it came out, in seconds after START, and one column."""
    return sorted(
        (row["time"].timestamp() - START, float(came) - START, row[name])
        for table, came in seen
        for row in table.to_pylist()
    )


@pytest.mark.parametrize(("shards", "piece"), [(None, 1000), (None, 37), (1, 50), (5, 11)])
def test_shuffled_split_and_sharded_input_gives_identical_estimates(shards, piece):
    table = untidy()
    mixed = shuffled(table)
    pieces = [mixed.slice(at, piece) for at in range(0, len(table), piece)]
    estimates, rejected, counters = run(
        beam.Create(pieces), dataclasses.replace(CONFIG, shards=shards)
    )
    expected = filter_table(table, CONFIG)
    assert_same_estimates(joined(estimates), expected.estimates)
    reasons = collections.Counter(joined(rejected)["reason"].to_pylist())
    assert reasons == collections.Counter(expected.rejected["reason"].to_pylist())
    assert counters == {
        "read": len(table),
        "estimated": len(expected.estimates),
        "outliers": expected.estimates["status"].to_pylist().count("outlier"),
        "rejected": len(expected.rejected),
        "rejected_duplicate": reasons["duplicate"],
        "rejected_invalid": reasons["invalid"],
    }


def test_bounded_input_without_sigmas_is_calibrated_first():
    table = untold("S2", runs=5)
    pieces = [shuffled(table).slice(at, 400) for at in range(0, len(table), 400)]
    estimates, *_ = run(beam.Create(pieces), Config())
    assert_same_estimates(joined(estimates), filter_table(table, Config()).estimates)
    assert joined(estimates)["range_sigma_m"][0].as_py() == pytest.approx(10, rel=0.1)


Plot = collections.namedtuple("Plot", "track_id time range_m azimuth_deg")


@pytest.mark.parametrize("kind", [dict, beam.Row, Plot])
def test_single_rows_are_packed(kind):
    table = straight()
    rows = [*table.to_pylist(), table.to_pylist()[0] | {"range_m": -1.0}]
    estimates, rejected, _ = run(beam.Create(rows) | beam.Map(lambda row: kind(**row)))
    assert_same_estimates(joined(estimates), filter_table(table, CONFIG).estimates)
    assert joined(rejected)["reason"].to_pylist() == ["invalid"]


def test_a_track_runs_on_through_the_users_windows():
    table = straight()
    stamp = beam.Map(lambda row: TimestampedValue(row, row["time"]))
    estimates, *_ = run(beam.Create(table.to_pylist()) | stamp | beam.WindowInto(FixedWindows(10)))
    assert_same_estimates(joined(estimates), filter_table(table, CONFIG).estimates)


def test_disorder_is_put_right_and_released_as_the_watermark_passes():
    stream = Stream().advance_watermark_to(START).add_elements(rows_at(8, 0))
    stream.advance_watermark_to(START + 2).add_elements(rows_at(12, 4))
    stream.advance_watermark_to(START + 10).add_elements(rows_at(16))
    estimates, rejected, _ = run(stream.advance_watermark_to_infinity())
    assert [(time, came) for time, came, _ in story(estimates)] == [
        (t, t + 1) for t in range(0, 17, 4)
    ]
    assert rejected == []
    assert_same_estimates(
        joined(estimates), filter_table(straight(times=range(0, 17, 4)), CONFIG)[0]
    )


@pytest.mark.parametrize(("max_delay", "late"), [(0, [2]), (10, [])])
def test_a_detection_behind_its_track_is_late_unless_the_delay_allows_for_it(max_delay, late):
    stream = Stream().advance_watermark_to(START).add_elements(rows_at(0, 4))
    stream.advance_watermark_to(START + 9).add_elements(rows_at(2, 6) + rows_at(1, track_id="b"))
    estimates, rejected, _ = run(stream.advance_watermark_to_infinity(), max_delay=max_delay)
    assert [(time, reason) for time, _, reason in story(rejected, "reason")] == [
        (t, "late") for t in late
    ]
    assert [time for time, *_ in story(estimates)] == sorted({0, 1, 2, 4, 6} - set(late))


@pytest.mark.parametrize("shards", [None, 1])
@pytest.mark.parametrize(("silence", "is_forgotten"), [(100, False), (130, False), (9000, True)])
def test_an_idle_track_is_forgotten_only_after_an_hour(shards, silence, is_forgotten):
    stream = Stream().advance_watermark_to(START).add_elements(rows_at(0, 4))
    stream.advance_watermark_to(START + silence)
    # Only a track that is still remembered can call this one late.
    stream.add_elements(rows_at(2)).advance_watermark_to_infinity()
    estimates, rejected, _ = run(stream, dataclasses.replace(CONFIG, shards=shards))
    assert [time for time, *_ in story(rejected, "reason")] == ([] if is_forgotten else [2])
    assert ((2, "init") in [(time, status) for time, _, status in story(estimates)]) == is_forgotten


@pytest.mark.parametrize("shards", [None, 3])
def test_a_stream_equals_the_batch_even_when_the_watermark_leaps(shards):
    table = untidy(tracks=6, plots=30)
    ordered = table.sort_by("time")
    stream = Stream()
    for at in range(0, len(table), 40):
        piece = ordered.slice(at, 40)
        earliest = piece["time"][0].as_py()
        stream.advance_watermark_to(earliest - 0.001)
        stream.add_elements([TimestampedValue(shuffled(piece), earliest)])
    config = dataclasses.replace(CONFIG, shards=shards, max_gap=5)
    estimates, *_ = run(stream.advance_watermark_to_infinity(), config)
    assert_same_estimates(joined(estimates), filter_table(table, config).estimates)


def test_a_stream_cannot_be_smoothed():
    with pytest.raises(TrackbeamError, match="future"):
        run(Stream().advance_watermark_to_infinity(), dataclasses.replace(CONFIG, smooth=True))


def test_blocks_are_shuffled_under_their_own_coder():
    pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions([]))
    _ = pipeline | beam.Create([straight()]) | FilterTracks(CONFIG)
    graph, context = pipeline.to_runner_api(return_context=True)
    (stateful,) = [
        transform
        for transform in graph.components.transforms.values()
        if transform.unique_name.endswith("(FilterFn)")
    ]
    (keyed,) = stateful.inputs.values()
    coder = context.coders.get_by_id(graph.components.pcollections[keyed].coder_id)
    assert [type(part) for part in coder.coders()] == [beam.coders.StrUtf8Coder, BlockCoder]


def test_read_filter_and_write_in_a_users_pipeline(tmp_path):
    table = untidy()
    table.to_pandas().to_parquet(tmp_path / "plots.parquet")
    with beam.Pipeline(FnApiRunner(), PipelineOptions([])) as pipeline:
        results = pipeline | ReadDetections(tmp_path / "*.parquet", CONFIG) | FilterTracks(CONFIG)
        _ = results | WriteResults(tmp_path / "out", CONFIG)
    expected = filter_table(table, CONFIG)
    assert_same_estimates(read_output(tmp_path / "out"), expected.estimates)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["read"], summary["rejected"]) == (len(table), len(expected.rejected))
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "estimates",
        "rejected",
        "summary.json",
    ]
