"""One pipeline that checks every transform's rows with a plain assert_that, for any engine."""

import collections
import dataclasses
import json
import warnings

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from tests.plots import CONFIG, read_output, replaced, straight
from trackbeam import Config, FilterTracks, FuseTracks, ToRows, WriteResults, filter_table

MAX_DELAY = 2
# Offsets are measured on bounded input alone, which would make its rows differ.
TOLD = dataclasses.replace(CONFIG, fuse_by="track_id", register=False)
UNTOLD_WITH_LAG = Config(lag=6, fuse_by="track_id", register=False)


def two_radars(seconds=24):
    """Both see one aircraft, the second a little before the first. One plot is bad."""
    table = pa.concat_tables(
        straight("a", np.arange(first, seconds, 4), sensor_id=name, sensor_x_m=0.0, sensor_y_m=0.0)
        for name, first in [("north", 0.9), ("south", 0.2)]
    ).sort_by("time")
    ranges = table["range_m"].to_numpy() + np.random.default_rng(0).normal(0, 20, len(table))
    ranges[4] = -1
    return replaced(table, "range_m", ranges)


def stream_of(plots):
    stream = Stream()
    for plot in plots:
        stream.advance_watermark_to(plot["time"])
        stream.add_elements([TimestampedValue(plot, plot["time"])])
    return stream.advance_watermark_to_infinity()


def check_every_row(pipeline, is_bounded, configs, folder):
    """Gives what is left to check once the pipeline has run."""
    table = two_radars()
    plots = pipeline | (beam.Create if is_bounded else stream_of)(table.to_pylist())
    for at, config in enumerate(configs):
        _ = plots | f"case {at}" >> _Check(table, config, folder / str(at))

    def check_files():
        for at in range(len(configs)) if is_bounded else ():
            for kind, count in [("estimates", 11), ("fused", 11), ("rejected", 1)]:
                assert len(read_output(folder / str(at), kind)) == count
            assert json.loads((folder / f"{at}/summary.json").read_text())["read"] == 12

    return check_files


@beam.ptransform_fn
def _Check(plots, table, config, folder):
    with warnings.catch_warnings(action="ignore"):
        expected = filter_table(table, config)
    results = plots | FilterTracks(config, MAX_DELAY)
    # Without sigmas, a stream learns as it goes, so only its rows' times are a batch's.
    names = ["sensor_id", *(["x_m", "vx_mps"] if config.range_sigma or plots.is_bounded else [])]
    lateness = 0 if plots.is_bounded else 60 + MAX_DELAY + (config.lag or 0)
    fused = results.estimates | FuseTracks()
    for kind, tables in [("estimates", results.estimates), ("fused", fused)]:
        wanted = getattr(expected, kind).to_pylist()
        wanted = [(row["time"].timestamp(), *(row[name] for name in names)) for row in wanted]
        rows = tables | kind >> ToRows()
        seen = rows | f"{kind} values" >> beam.Map(lambda r: (r.time, *(r[n] for n in names)))
        assert_that(seen, equal_to(wanted), label=f"{kind} rows")
        windowed = (
            rows
            | f"{kind} windows" >> beam.WindowInto(FixedWindows(10), allowed_lateness=lateness)
            | f"{kind} keys" >> beam.Map(lambda _, w=beam.DoFn.WindowParam: (int(w.start), 1))
            | f"{kind} groups" >> beam.GroupByKey()
            | f"{kind} starts" >> beam.FlatMapTuple(lambda start, ones: [start for _ in ones])
        )
        starts = [int(time // 10 * 10) for time, *_ in wanted]
        assert len(collections.Counter(starts)) == 3
        assert_that(windowed, equal_to(starts), label=f"{kind} in windows")
    reasons = results.rejected | ToRows() | beam.Map(lambda row: row.reason)
    assert_that(reasons, equal_to(["invalid"]), label="rejected")
    if plots.is_bounded:
        _ = results | WriteResults(folder)
    return results.estimates
