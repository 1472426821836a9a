"""Recordings of fixes, through the commands with no flag."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.cli.test_inspect import invoke
from tests.formats.asterix.fix_samples import adsb
from tests.formats.asterix.samples import NOON, block, plot
from tests.formats.recorded import read_files
from tests.formats.test_ais import position, vdm
from tests.plots import straight


def estimates(folder):
    return pq.read_table(folder / "estimates").to_pandas().sort_values(["time", "track_id"])


def test_ships_get_their_speeds_from_their_positions_alone(tmp_path):
    lines = [
        vdm(position(kind, mmsi, lat=54 + speed * at / 111_305, lon=mmsi, knots=50), at)
        for at in range(0, 300, 10)
        for kind, mmsi, speed in ((1, 1, 4), (18, 2, 6))
    ]
    (tmp_path / "ais.log").write_text("".join(lines))
    invoke("run", tmp_path / "ais.log", "-o", tmp_path / "out", "--keep", "reported_vx_mps")
    last = estimates(tmp_path / "out").groupby("track_id").last()
    assert last.vy_mps.tolist() == pytest.approx([4, 6], abs=0.05)
    assert last.reported_vx_mps.tolist() == pytest.approx([25.72] * 2, abs=0.01)


@pytest.mark.parametrize("site", [[], ["--site", "-33.9,151.2,6"]], ids=["plane", "earth"])
def test_our_own_cat062_reads_back_to_within_its_resolution(tmp_path, site):
    plots = pa.concat_tables([straight("7"), straight("8")])
    plots = plots.append_column("height_m", pa.array(np.linspace(900, 1000, len(plots))))
    pq.write_table(plots.append_column("callsign", pa.repeat("KLM12", len(plots))), tmp_path / "in")
    invoke("run", tmp_path / "in", "-o", tmp_path / "out", *site)
    invoke("export", tmp_path / "out", "-o", tmp_path / "tracks.ast")
    sent, keep = estimates(tmp_path / "out"), ["reported_vx_mps", "reported_vy_mps"]
    reading = read_files(
        (tmp_path / "tracks.ast").read_bytes(), date=sent.time.min().date(), keep=keep
    )
    back = reading.detections.to_pandas().sort_values(["time", "track_id"])

    def worst(own, other):
        return np.nanmax(np.abs(np.asarray(own) - np.asarray(other)))

    assert (len(back), back.track_id.nunique(), set(back.callsign)) == (len(sent), 2, {"KLM12"})
    assert worst(back.time.astype("int64"), sent.time.astype("int64")) <= 1e6 / 256
    assert worst(back.height_m, sent.z_m) <= 12.5 * 0.3048
    speeds = np.hypot(back["kept:reported_vx_mps"], back["kept:reported_vy_mps"])
    assert worst(speeds, sent.speed_mps) <= 0.18
    assert worst(back.position_sigma_m, np.sqrt((sent.cov_x_x + sent.cov_y_y) / 2)) <= 0.25
    if site:
        for name in "latitude_deg", "longitude_deg":
            assert worst(back[name], sent[name]) <= 90 / 2**25
    else:
        flat = np.sqrt(back.range_m**2 - back.height_m**2)
        assert worst(flat * np.sin(np.radians(back.azimuth_deg)), sent.x_m) <= 0.2501
        assert worst(flat * np.cos(np.radians(back.azimuth_deg)), sent.y_m) <= 0.2501


def test_inspect_describes_fixes_and_names_the_flag_for_those_beside_plots(tmp_path):
    reports = b"".join(adsb(1, NOON + second, "0.23") for second in range(3))
    (tmp_path / "adsb").write_bytes(reports)
    (tmp_path / "mixed").write_bytes(reports + block(48, plot(1)))
    alone = invoke("inspect", tmp_path / "adsb")
    assert all(text in alone for text in ("CAT021 (3 blocks)", "3 are fixes", "trackbeam run"))
    assert "--read cat021 reads them" in invoke("inspect", tmp_path / "mixed")
    assert "3 are fixes" in invoke("inspect", tmp_path / "mixed", "--read", "cat021")
