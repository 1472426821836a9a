import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from tests.live import circling
from tests.plots import START
from trackbeam import Config
from trackbeam.formats.frames import check_table
from trackbeam.schema.detections import microseconds
from trackbeam.times.units import SECOND
from trackbeam.tracking.step import END_OF_TIME
from trackbeam.tracking.timeline import Fit, advance_on_timeline
from trackbeam.tracking.tracks import NEVER, Tracks

PLOTS = check_table(circling(120, tracks=16), Config()).detections
CHANGE = (START + 60) * SECOND
TRUE = {"range_sigma": 10, "azimuth_sigma": 0.1}
FITS = st.fixed_dictionaries(
    {"range_sigma": st.floats(7, 40), "azimuth_sigma": st.floats(0.07, 0.5)},
    optional={
        "cross_sigma": st.floats(0, 20),
        "time_sigma": st.floats(0, 0.5),
        "tail_share": st.floats(0, 0.2),
        "tail_scale": st.floats(1.5, 8),
        "noise_ceiling": st.floats(0.1, 1000),
        "usual_speed": st.floats(15, 250),
        "top_speed": st.floats(30, 400),
    },
)


@given(before=FITS, after=FITS, lag=st.sampled_from([None, 6]))
@example(TRUE | {"tail_share": 0.2, "tail_scale": 5}, TRUE | {"tail_share": 0.002}, None)
@example(TRUE | {"tail_share": 0.2, "tail_scale": 5}, TRUE | {"tail_share": 0}, 6)
def test_tracks_carry_on_through_any_change_of_calibration(before, after, lag):
    timeline = {"": [Fit(NEVER, before), Fit(CHANGE, after)]}
    step = advance_on_timeline(Tracks(), PLOTS, END_OF_TIME, Config(lag=lag), timeline)
    later = step.estimates.filter(microseconds(step.estimates) >= CHANGE)
    assert set(later["range_sigma_m"].to_pylist()) == {after["range_sigma"]}
    assert "init" not in later["status"].to_pylist()
    assert later["status"].to_pylist().count("outlier") <= len(later) / 100
    assert np.median(np.abs(later["speed_mps"].to_numpy() - 20e3 / 900)) < 4  # Their true speed.
