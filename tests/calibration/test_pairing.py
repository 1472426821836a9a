"""Registration under --fuse, where no identity says which tracks to compare."""

import dataclasses
import itertools

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.fusion.radars import BY_POSITION, line, seen, swarm
from tests.plots import shuffled
from trackbeam import filter_table, load_config
from trackbeam.calibration.findings import split_findings
from trackbeam.calibration.registration import NetworkCalibrator
from trackbeam.evaluation import network
from trackbeam.formats.frames import check_table

IN_A_FRAME = dataclasses.replace(BY_POSITION, radars={})
ON_SITES = dataclasses.replace(
    network.sites_config(), fuse=True, range_sigma=40, azimuth_sigma=0.08
)


def registration(plots, config):
    return split_findings(
        NetworkCalibrator(config).add(check_table(plots, config).detections).fit()
    )[1]


def nameless(**faults):
    radars = network.RADARS | {"ibiza": network.RADARS["ibiza"]._replace(**faults)}
    return network.simulate_network(16, 1, radars).drop_columns(["squawk", "callsign"])


@pytest.mark.parametrize(
    ("name", "value", "within"),
    [("azimuth_offset", 0.25, 0.03), ("azimuth_offset", 6.0, 0.05), ("time_offset", 30.0, 1.0)],
)
def test_an_offset_is_found(name, value, within):
    found = registration(nameless(**{name: value}), ON_SITES)["ibiza"]["offsets"][name]
    assert found["is_kept"]
    assert found["value"] == pytest.approx(value, abs=within)


def test_a_wrong_site_is_found_whatever_the_order_of_the_rows():
    plots = nameless(site=(39.2, 1.28, 470.0))
    found = registration(plots, ON_SITES)
    assert found["ibiza"]["site_shift"]["site"][:2] == pytest.approx([39.2, 1.28], abs=0.003)
    assert registration(shuffled(plots), ON_SITES) == found


@pytest.mark.parametrize("ceiling_m", [3_000, None])
def test_radars_that_see_different_aircraft_in_one_sky_are_not_registered(ceiling_m):
    tracks = [*swarm(1, 150, ceiling_m)[::3], *swarm(2, 150, ceiling_m)[1::3]]
    found = registration(pa.concat_tables(tracks), IN_A_FRAME)
    assert [each["overlaps"] for each in found.values()] == [[], []]


def test_a_picture_is_not_moved_to_lay_one_row_of_aircraft_on_another():
    tracks = [
        seen(name, str(n), line(20e3 + 3e3j * n + start), height_m=1_000 + 400 * n)
        for name, start in (("a", 20e3j), ("b", 60e3j))
        for n in range(8)
    ]
    found = registration(pa.concat_tables(tracks), IN_A_FRAME)
    assert [each["overlaps"] for each in found.values()] == [[], []]


def test_seven_real_radars_pair_their_tracks_as_their_hidden_squawks_would(data):
    plots = pq.read_table(data / "network/argentina.parquet")
    codes = plots.to_pandas().groupby(["sensor_id", "squawk"]).ngroup().to_numpy()
    ids = np.random.default_rng(0).permutation(codes.max() + 1)[codes].astype(str)
    plots = plots.drop_columns("track_id").append_column("track_id", pa.array(ids))
    squawks = dict(zip(ids, plots["squawk"].to_pylist(), strict=True))

    def pairs(table, **settings):
        config = load_config(data / "network/argentina.toml", settings)
        rows = filter_table(table, config).fused.select(["target_id", "track_id"]).to_pandas()
        members = rows.groupby("target_id").track_id.agg(set)
        return {pair for each in members for pair in itertools.combinations(sorted(each), 2)}

    expected, found = pairs(plots, fuse_by="squawk"), pairs(plots.drop_columns("squawk"), fuse=True)
    assert len(found & expected) >= 0.95 * len(expected) > 100
    assert np.mean([squawks[one] == squawks[other] for one, other in found]) >= 0.97
