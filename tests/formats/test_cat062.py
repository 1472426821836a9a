import dataclasses
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from asterix.generated import manifest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.cat062_decoding import decoded
from tests.plots import CONFIG, START, replaced, straight
from trackbeam import TrackbeamError, filter_table
from trackbeam.formats.cat062 import TrackNumbers, data_blocks, encode, unreadable_squawks
from trackbeam.schema.detections import TIMESTAMP

FOOT = 0.3048


def rows_of(ids, seconds=0.0, sensor_id="", **columns):
    size = len(ids)
    micros = np.broadcast_to(np.rint(np.asarray(seconds) * 1e6).astype(int), size)
    columns = {"sensor_id": sensor_id, "status": "updated", **columns}
    full = {name: it if isinstance(it, list) else [it] * size for name, it in columns.items()}
    return pa.table({"track_id": ids, "time": pa.array(micros.copy(), TIMESTAMP), **full})


def numbers_of(rows, numbers=None):
    return (numbers or TrackNumbers()).of(rows)[1].tolist()


@pytest.mark.parametrize("edition", manifest["CATS"][62])
def test_every_item_reads_back_in_every_edition(edition):
    rows = rows_of(
        ["1234"],
        86_400 * 3 + 3600.5,
        "20/129",
        **{"latitude_deg": -33.5, "longitude_deg": -179.25, "x_m": -1000.5, "y_m": 250e3},
        **{"vx_mps": 0.0, "vy_mps": 200.0, "true_heading_deg": 270.0, "vz_mps": -5.08},
        **{"z_m": -100 * FOOT, "height_m": 35_000 * FOOT, "cov_x_x": 100.0, "cov_y_y": 400.0},
        **{"cov_vx_vx": 1.0, "cov_vy_vy": 4.0, "callsign": "vlg12", "squawk": "7012"},
        aircraft_address="4A08EB",
        is_flight_level=True,
    )
    (record,) = decoded(encode(rows), edition)
    expected = {
        **{"010/SAC": 20, "010/SIC": 129, "040": 1234, "070": 3600.5},
        **{"105/LAT": -33.5, "105/LON": -179.25, "100/X": -1000.5, "100/Y": 250e3},
        **{"185/VX": -200, "185/VY": 0, "220": -1000, "130": -100, "136": 350},
        **{"135/QNH": 0, "135/CTB": -1, "380/ADR": 0x4A08EB, "380/ID": "VLG12   "},
        **{"500/APC/X": 10, "500/APC/Y": 20, "500/ATV/X": 1, "500/ATV/Y": 2},
        **{"080/MON": 1, "080/CNF": 0, "080/TSB": 0, "060/MODE3A": "7012"},
    }
    assert {name: record[name] for name in expected} == pytest.approx(expected, abs=1e-5)


def test_a_real_run_has_no_velocity_on_its_first_row_and_no_place_without_a_site():
    config = dataclasses.replace(CONFIG, keep=["latitude_deg", "longitude_deg"])
    plots = straight("9", range(0, 200, 4), latitude_deg=1.0, longitude_deg=2.0)
    estimates, _ = filter_table(plots, config)
    blocks = data_blocks(estimates)
    first, *others = records = decoded(b"".join(blocks))
    assert len(blocks) > 1
    assert max(map(len, blocks)) <= 1400
    assert [it["070"] for it in records] == [(START + at) % 86_400 for at in range(0, 200, 4)]
    assert [it["100/X"] for it in records] == pytest.approx(estimates["x_m"].to_pylist(), abs=0.25)
    assert (first["080/CNF"], first["080/TSB"], "185/VX" in first) == (1, 1, False)
    assert (others[-1]["185/VX"], others[-1]["185/VY"]) == pytest.approx((100, -50), abs=0.3)
    assert not {"105/LAT", "130", "220", "380/ID"} & set(others[-1])


@settings(max_examples=25)
@given(st.floats(), st.floats(), st.text(max_size=9), st.floats(86_399.99, 86_400))
def test_a_value_is_sent_right_or_left_out(x, height, callsign, seconds):
    rows = rows_of(["a", "a"], seconds, x_m=[x, 1.0], y_m=0.0, z_m=height, callsign=callsign)
    record, next_one = decoded(encode(rows))
    assert next_one["100/X"] == 1
    assert 0 <= record["070"] < 86_400
    assert abs(record["100/X"] - x) <= 0.25 if "100/X" in record else not abs(x) < 4e6
    assert abs(record["130"] * FOOT - height) < 1 if "130" in record else not abs(height) < 6e4
    assert record.get("380/ID", callsign.upper()).strip() == callsign.upper().strip()


def test_fused_rows_say_how_many_radars_see_them():
    rows = rows_of(["1", "2"], sensors=[["a"], ["a", "b"]], identity="4A08EB", target_id="t")
    records = decoded(encode(rows.drop_columns("status"), fuse_by="aircraft_address"))
    assert [(it["080/MON"], it["380/ADR"]) for it in records] == [(1, 0x4A08EB), (0, 0x4A08EB)]
    assert records[0]["040"] == records[1]["040"]


def test_live_tracks_never_share_a_number_and_keep_theirs_over_batches_and_restarts():
    ids = [f"id{at}" for at in range(3000)]
    numbers = TrackNumbers()
    before = numbers_of(rows_of(ids[:1500]), numbers) + numbers_of(rows_of(ids[1500:]), numbers)
    assert len(set(before)) == 3000
    assert before != [numbers_of(rows_of([it]))[0] for it in ids]  # Some hashes did clash.
    numbers = TrackNumbers.from_dict(json.loads(json.dumps(numbers.to_dict())))
    assert numbers_of(rows_of(ids[::-1], 500), numbers) == before[::-1]


def test_radars_share_a_number_only_as_different_sources():
    radars = ["1/1", "1/2", "north", "south", "300/1", ""]
    sources, numbers = TrackNumbers().of(rows_of(["7"] * 6, sensor_id=radars))
    assert sources.tolist() == [257, 258, 0, 0, 0, 0]
    assert numbers[[0, 1, 5]].tolist() == [7, 7, 7]
    assert len(set(numbers[2:])) == 4


def test_numbers_are_used_again_once_their_tracks_are_gone():
    many, numbers = rows_of([f"id{at}" for at in range(70_000)], np.arange(70_000)), TrackNumbers()
    found = np.array(numbers_of(many, numbers))
    order = np.argsort(found, kind="stable")
    assert np.diff(order)[np.diff(found[order]) == 0].min() > 600
    numbers.of(rows_of(["late"], 1e6))
    assert len(numbers.to_dict()["tracks"]) == 1


def test_too_many_tracks_at_once_are_refused():
    rows = rows_of([str(at) for at in range(4096, 65_537)])
    with pytest.raises(TrackbeamError, match="61,440 tracks at a time"):
        encode(replaced(rows, "time", pa.array(np.arange(len(rows)), TIMESTAMP)))


def test_stored_numbers_of_version_1_are_kept():
    stored = Path(__file__).parents[1] / "fixtures/cat062-numbers-v1.json"
    numbers = TrackNumbers.from_dict(json.loads(stored.read_text()))
    # This track's hash had clashed with another's, so only the stored number is right.
    assert numbers_of(rows_of(["id239"]), numbers) == [30734] != numbers_of(rows_of(["id239"]))


def test_an_accuracy_that_does_not_fit_is_sent_as_the_maximum():
    rows = rows_of(["1"], cov_x_x=1e12, cov_y_y=4.0, cov_vx_vx=1.0, cov_vy_vy=300.0**2)
    (record,) = decoded(encode(rows))
    assert [record[f"500/{it}"] for it in ("APC/X", "APC/Y")] == [32_767.5, 2]
    assert [record[f"500/{it}"] for it in ("ATV/X", "ATV/Y")] == [1, 63.75]


@pytest.mark.parametrize("name", ["squawk", "Squawk"])
@pytest.mark.parametrize(
    "codes",
    [
        [7000, 123, 0, None, 7080, 17000],
        [7000.0, 123.0, 0.0, np.nan, 123.5, -123.0],
        ["7000", "123", "0000", "", "7080", "A123"],
        ["7000.0", " 0123", "0", None, "9", "00123"],
    ],
)
def test_a_squawk_is_read_as_its_four_octal_digits_whatever_its_type(name, codes):
    rows = rows_of(list("abcdef"), **{name: codes})
    sent = [record.get("060/MODE3A") for record in decoded(encode(rows))]
    assert (sent, unreadable_squawks(rows)) == (["7000", "0123", "0000", None, None, None], 2)


def test_rows_from_before_the_flags_never_vouch_for_an_emergency():
    rows = rows_of(
        ["a", "b"], squawk=["7500", "1234"], target_kind=["target", "test"], height_m=9.0
    )
    records = decoded(encode(rows))
    assert [(it["060/V"], it["080/SIM"], "136" in it) for it in records] == [
        (1, 0, False),
        (0, 1, False),
    ]
