import collections
import dataclasses

import apache_beam as beam
import pytest
from apache_beam.runners.portability.prism_runner import PrismRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from tests.plots import CONFIG, START, straight
from tests.transforms.engines import TOLD, UNTOLD_WITH_LAG, check_every_row
from trackbeam import FilterTracks, ToRows
from trackbeam.runners.cluster.submit import submitted

pytestmark = pytest.mark.flink
MAX_DELAY = 2


@pytest.mark.parametrize("lag", [0, 70])
def test_rows_of_unbounded_input_reach_their_own_windows(prism, tmp_path, lag):
    """The plot at 8.5 s comes out at 11 s or later, when its window has ended."""
    times = [0.5, 4.5, 8.5, 9.999, 10, 12.5, 19.5, 28.5, 31]
    stream = Stream()
    for plot in straight(times=times).to_pylist():
        stream.advance_watermark_to(plot["time"])
        stream.add_elements([TimestampedValue(plot, plot["time"])])
    stream.advance_watermark_to(START + 1000).advance_watermark_to_infinity()

    def record(count, window=beam.DoFn.WindowParam):
        with open(tmp_path / "counts", "a") as file:
            print(int(window.start) - START, count, file=file)

    def build(pipeline):
        estimates, _ = (
            pipeline | stream | FilterTracks(dataclasses.replace(CONFIG, lag=lag), MAX_DELAY)
        )
        assert not estimates.is_bounded
        _ = (
            estimates
            | ToRows()
            | beam.WindowInto(FixedWindows(10), allowed_lateness=60 + MAX_DELAY + lag)
            | beam.Map(lambda row: (row.track_id, 1))
            | beam.GroupByKey()
            | beam.MapTuple(lambda _, ones: sum(ones))
            | beam.Map(record)
        )

    options = ["--streaming", "--allow_unsafe_triggers"]
    with submitted(build, PrismRunner(), options, {}, is_offline=True) as end:
        end.result(timeout=300)
    counts = collections.Counter()
    for line in (tmp_path / "counts").read_text().splitlines():
        start, count = map(int, line.split())
        counts[start] += count
    assert counts == {0: 4, 10: 3, 20: 1, 30: 1}


@pytest.mark.parametrize(
    ("is_bounded", "options"), [(True, []), (False, ["--streaming"])], ids=["bounded", "stream"]
)
def test_every_row_is_given(prism, tmp_path, is_bounded, options):
    checks = []

    def build(pipeline):
        checks.append(check_every_row(pipeline, is_bounded, [TOLD, UNTOLD_WITH_LAG], tmp_path))

    with submitted(build, PrismRunner(), options, {}, is_offline=True) as end:
        end.result(timeout=300)
    checks[0]()
