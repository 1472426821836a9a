import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from trackbeam import Config
from trackbeam.calibration.sample import RANK, last_ranks, merged, sample_of
from trackbeam.formats.normalise import normalise

ROWS = 3000


@given(st.sampled_from([1, 7, 61, 3000]), st.integers(1, ROWS), st.integers(0, 9))
def test_a_sample_is_the_first_rows_by_rank_and_time(tracks, size, seed):
    random = np.random.default_rng(seed)
    columns = {"track_id": np.arange(ROWS) % tracks, "time": 1.7e9 + random.permutation(ROWS)}
    columns |= dict.fromkeys(["range_m", "azimuth_deg"], random.uniform(1, 300, ROWS))
    detections = normalise(pa.table(columns), Config(), "").detections
    order = [(RANK, "ascending"), ("time", "ascending")]
    expected = sample_of(detections, ROWS).sort_by(order)[:size]
    assert sample_of(detections, size).sort_by(order).equals(expected)


@given(st.sampled_from([1, 7, 3000]), st.integers(1, 600), st.integers(0, ROWS))
def test_skipping_the_ranks_that_a_full_sample_has_no_room_for_changes_nothing(tracks, size, cut):
    random = np.random.default_rng(size)
    columns = {"track_id": np.arange(ROWS) % tracks, "time": 1.7e9 + random.permutation(ROWS)}
    columns |= dict.fromkeys(["range_m", "azimuth_deg"], random.uniform(1, 300, ROWS))
    columns["sensor_id"] = random.choice(["busy", "quiet"], ROWS, p=[0.9, 0.1])
    detections = normalise(pa.table(columns), Config(), "").detections
    first = sample_of(detections[:cut], size)
    second = sample_of(detections[cut:], size, full_at=last_ranks(first, size))
    expected = sample_of(detections, size).sort_by("time")
    assert merged([first, second], size).sort_by("time").equals(expected)
