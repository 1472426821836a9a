import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trackbeam.schema.geometry import compass_degrees, horizontal_range, on_earth

GEOD = pyproj.Geod(ellps="WGS84")


def seen_from(site, longitude, latitude, height):
    """The x and y that a radar works out from its exact slant range and azimuth, by PROJ."""
    local = pyproj.Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
        f"+lat_0={site[0]:f} +lon_0={site[1]:f} +h_0={site[2]:f}"
    )
    east, north, up = local.transform(longitude, latitude, height)
    reach = horizontal_range(np.linalg.norm([east, north, up]), height - site[2])
    return np.array([east, north]) * reach / np.hypot(east, north)


@given(
    st.sampled_from([(60, 10, 100), (-16.8, 179.9, 0), (78, -20, 2500), (0, 0, 0)]),
    st.floats(0, 360),
    st.floats(5e3, 450e3),
    st.floats(0, 360),
    st.floats(0, 13e3),
)
def test_true_heading_is_that_of_the_flight(site, bearing, distance, course, height):
    longitude, latitude, _ = GEOD.fwd(site[1], site[0], bearing, distance)
    here = seen_from(site, longitude, latitude, height)
    ahead = seen_from(site, *GEOD.fwd(longitude, latitude, course, 1.0)[:2], height)
    north, east, convergence = on_earth(site, *(np.array([it]) for it in (*here, height)))
    (heading,) = compass_degrees(np.degrees(np.arctan2(*(ahead - here))) + convergence)
    assert GEOD.inv(longitude, latitude, east[0], north[0])[2] < 10
    assert 0 <= heading < 360
    assert (heading - course + 180) % 360 == pytest.approx(180, abs=0.05)
