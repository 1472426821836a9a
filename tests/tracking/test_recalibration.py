import dataclasses

import numpy as np
import pytest

from tests.plots import CONFIG, START, replaced, straight
from trackbeam import Config, Radar, filter_table
from trackbeam.formats.normalise import normalise
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks

pytestmark = pytest.mark.filterwarnings("ignore:.*sigma looks")


def second_half(table, before, after):
    detections = normalise(table, before, "test").detections
    first = advance(Tracks(), detections, (START + 200) * 1_000_000, before)
    tracks = Tracks.from_records(first.tracks.to_records())
    return advance(tracks, first.waiting, END_OF_TIME, after).estimates.to_pandas()


@pytest.mark.parametrize("settings", [{}, {"turns": True}, {"lag": 9}], ids=str)
@pytest.mark.parametrize("sensor", [{}, {"sensor_x_m": 7e4, "sensor_y_m": -3e4}], ids=["0", "off"])
@pytest.mark.parametrize(
    "radar", [Radar(azimuth_offset=20), Radar(range_offset=900), Radar(range_gain=1.001)]
)
def test_new_offsets_move_a_track_to_where_it_would_have_been(settings, sensor, radar):
    table = straight(times=range(0, 400, 4), velocity=(40, 60), **sensor)
    before = dataclasses.replace(CONFIG, **settings)
    after = dataclasses.replace(before, radars={"": radar})
    found = second_half(table, before, after)
    expected = filter_table(table, after).estimates.to_pandas()[-len(found) :]
    assert set(found["status"]) == {"updated"}
    for columns, tolerance in ((["x_m", "y_m"], 3), (["vx_mps", "vy_mps"], 0.5)):
        np.testing.assert_allclose(found[columns], expected[columns], atol=tolerance)


@pytest.mark.parametrize(("sigma", "learnt"), [(5, 5), (280, 5)])
def test_a_track_has_the_right_sigma_straight_after_its_radars_changes(sigma, learnt):
    table = straight(times=range(0, 400, 4))
    table = replaced(table, "range_m", np.random.default_rng(0).normal(table["range_m"], 5))
    wide, fitted = (Config(range_sigma=each, azimuth_sigma=0.05) for each in (300, sigma))
    found = second_half(table, wide, fitted)
    assert found["learnt_range_sigma_m"][0] == pytest.approx(learnt, rel=0.5)
