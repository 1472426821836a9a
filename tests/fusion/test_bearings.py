"""Bearings have no place to be joined by."""

import numpy as np
import pyarrow as pa
import pytest

from tests.plots import START
from trackbeam import Config, filter_table


def test_tracks_of_bearings_stay_targets_of_their_own_with_a_warning():
    seconds = np.arange(60.0)
    columns = {"time": START + seconds, "azimuth_deg": 40 + 0.1 * seconds, "track_id": ["1"] * 60}
    rows = pa.concat_tables(pa.table(columns | {"sensor_id": [name] * 60}) for name in "ab")
    rows = rows.append_column("sensor_x_m", [np.zeros(120)])
    rows = rows.append_column("sensor_y_m", [np.zeros(120)])
    with pytest.warns(UserWarning, match="bearings are not fused"):
        fused = filter_table(rows, Config(bearings=True, fuse_by="track_id", fuse=True)).fused
    assert (len(fused), len(fused["target_id"].unique())) == (120, 2)
