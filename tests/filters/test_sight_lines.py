import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trackbeam.filters.algebra.sight_lines import line_of_sight, plot_positions
from trackbeam.filters.blocks import Plots


@given(st.floats(-7, 7) | st.floats(-6e6, 6e6))
def test_a_line_of_sight_is_the_sine_and_cosine(azimuth):
    expected = math.sin(azimuth), math.cos(azimuth)
    assert line_of_sight(azimuth) == pytest.approx(expected, abs=3e-16, rel=0)


def test_positions_match_numpys_whichever_plots_share_a_call():
    random = np.random.default_rng(0)
    azimuth = np.concatenate([np.arange(-16, 17) * np.pi / 4, random.uniform(-13, 13, 20_000)])
    distance, east, north = random.uniform(0, 4e5, (3, len(azimuth)))
    columns = dict.fromkeys(Plots._fields, distance) | {"azimuth_rad": azimuth}
    plots = Plots(**columns | {"sensor_x_m": east, "sensor_y_m": north})
    x, y = plot_positions(plots)
    np.testing.assert_allclose(x, east + distance * np.sin(azimuth), atol=3e-10, rtol=0)
    np.testing.assert_allclose(y, north + distance * np.cos(azimuth), atol=3e-10, rtol=0)
    alone = [plot_positions(Plots._make(each[at : at + 1] for each in plots)) for at in range(200)]
    assert np.array_equal(np.hstack(alone), [x[:200], y[:200]])
