"""What reports say of themselves. libasterix sets each bit by its name in the specification."""

import json
import math
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from asterix.generated import Cat_001_1_4, Cat_010_1_1, Cat_034_1_29, Cat_048_1_32, Ref_048_1_13

from tests.formats.asterix.samples import NOON, SENSOR, block, read, record, service, ticks
from tests.formats.recorded import planned, read_files
from tests.support import trackbeam
from trackbeam.config import Config
from trackbeam.formats.asterix import MessageReader
from trackbeam.schema.detections import Mark
from trackbeam.times.times_of_day import DayClock
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks

PROFILES = {
    48: Cat_048_1_32.cv_record,
    10: Cat_010_1_1.cv_record,
    1: Cat_001_1_4.cv_uap.spec("track"),
}
DETECTED = {48: {"TYP": 5}, 10: {"TYP": 3}, 1: {"TYP": 1, "SSRPSR": 2}}
METRES = {48: 1852 / 256, 10: 1, 1: 1852 / 128}
STATE_V2 = Path(__file__).parents[2] / "fixtures" / "asterix_state_v2.json"


def extents(category, item, bits):
    """An extended item with the named bits set, and as many extents as they need."""
    groups = PROFILES[category].spec(item).cv_rule.cv_variation.cv_items_list
    names = [
        [part and getattr(getattr(part[0], "cv_non_spare", None), "cv_name", "") for part in group]
        for group in groups
    ]
    assert set(bits) <= {name for group in names for name in group}
    last = max((at for at, group in enumerate(names) if set(group) & set(bits)), default=0)
    return tuple(
        tuple(None if name is None else bits.get(name, 0) for name in group)
        for group in names[: last + 1]
    )


def report(category=48, time=0, metres=20_000, number=7, descriptor=(), status=None, **items):
    usual = {
        "010": SENSOR,
        "020": extents(category, "020", DETECTED[category] | dict(descriptor)),
        "040": metres and (round(metres / METRES[category]), 8192),
        "161": number,
        "170": status and extents(category, "170", status),
    }
    time = ticks(NOON + time)
    usual |= {"141": time & 0xFFFF} if category == 1 else {"140": time}
    usual |= {"000": 1} if category == 10 else {}
    data = block(category, record(PROFILES[category], usual | {k[1:]: v for k, v in items.items()}))
    return service(NOON) + data if category == 1 else data


def column(reading, name):
    return reading.detections[name].to_pylist()


def estimates(*contents, **settings):
    reading, config = read_files(*contents, **settings), planned(*contents, **settings)[2]
    return advance(Tracks(), reading.detections, END_OF_TIME, config)


@pytest.mark.parametrize(
    "data",
    [
        report(48, descriptor={"TYP": 0}),
        report(48, descriptor={"TYP": 0}, number=None),
        report(48, descriptor={"TYP": 0}, metres=None, i042=(5, 5)),
        report(48, metres=None),
        report(1, descriptor={"SSRPSR": 0}),
        *(report(10, status={"CST": kind}) for kind in (1, 2, 3)),
    ],
    ids=range(8),
)
def test_a_position_that_was_not_measured_is_rejected(data):
    reading = read(data)
    (row,) = reading.rejected.to_pylist()
    assert (len(reading.detections), row["reason"], row["sensor_id"]) == (
        0,
        "no_detection",
        "20/129",
    )
    assert row["range_m"] in (None, pytest.approx(20_000, abs=10))


@pytest.mark.parametrize("category", PROFILES)
def test_an_end_of_track_is_marked_with_or_without_a_position(category):
    ends = {"status": {"TRE": 1}}
    reading = read(
        report(category) + report(category, 1, **ends) + report(category, 2, None, **ends)
    )
    assert column(reading, "marks") == [0, Mark.ENDS_TRACK, Mark.ENDS_TRACK | Mark.NO_DETECTION]
    assert math.isnan(column(reading, "range_m")[2])


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("is_bare", [False, True])
def test_a_reused_number_starts_a_segment_in_a_whole_run_over_split_files(
    tmp_path, smooth, is_bare
):
    first = [report(48, 4 * n, 20_000 + 500 * n) for n in range(6)]
    first.append(report(48, 24, None if is_bare else 23_000, status={"TRE": 1}))
    second = [report(48, 28 + 4 * n, 80_000 - 500 * n) for n in range(6)]
    whole = estimates(b"".join(first + second), smooth=smooth)
    ranges = np.hypot(whole.estimates["x_m"], whole.estimates["y_m"])
    assert np.abs(ranges - whole.estimates["range_m"].to_numpy()).max() < 100
    starts = whole.estimates["segment_start"].to_pylist()
    assert [starts.count(start) for start in sorted(set(starts))] == [7 - is_bare, 6]
    assert whole.rejected["reason"].to_pylist() == ["no_detection"] * is_bare
    if smooth != is_bare:  # The command is slow to start.
        return
    for name, part in {"1": first[:-1], "2": first[-1:], "3": second}.items():
        (tmp_path / f"{name}.ast").write_bytes(b"".join(part))
    flags = ["--smooth"] * smooth
    done = trackbeam("run", *tmp_path.glob("*.ast"), "-o", tmp_path / "out", *flags)
    assert done.returncode == 0, done.stderr
    written = pq.read_table(tmp_path / "out" / "estimates").sort_by("time")
    assert written["segment_start"].to_pylist() == starts
    assert np.abs(np.hypot(written["x_m"], written["y_m"]) - ranges).max() < 100


@pytest.mark.parametrize(
    ("kind", "categories", "said"),
    [
        ("target", (48, 10, 1), {"descriptor": {"SPI": 1}, "status": {"DOU": 1}}),
        ("target", (48,), {"i030": [3, 24, 97]}),
        ("monitor", (48, 10, 1), {"descriptor": {"RAB": 1}}),
        ("test", (48, 10, 1), {"descriptor": {"TST": 1}}),
        ("simulated", (48, 10, 1), {"descriptor": {"SIM": 1}}),
        ("ghost", (48, 10, 1), {"status": {"GHO": 1}}),
        ("ghost", (48,), {"i030": [10]}),
        ("reflection", (48,), {"i030": [17, 18, 21, 22, 1]}),
        ("reflection", (1,), {"i030": [2]}),
        ("ghost", (1,), {"i030": [64, 66]}),
        ("target", (1,), {"i030": [0, 65, 67]}),
        ("target", (48,), {"i030": [0, 66]}),
    ],
)
def test_false_targets_are_marked_and_can_be_kept(kind, categories, said):
    for category in categories:
        reading = read(report(category, **said), keep=["target_kind"])
        assert column(reading, "kept:target_kind") == [kind]
        simulated = Mark.SIMULATED * (kind in ("simulated", "test"))
        assert column(reading, "marks") == [Mark.NOT_A_TARGET * (kind != "target") | simulated]


@pytest.mark.parametrize(
    "others",
    [
        {},
        {"MD5": {"SUM": 0, "POS": 1, "XP": 1}},
        {"M5N": {"PMN": 9, "GA": 1, "FOM": 1}, "M4E": ((0, 1, None),), "RPC": {"SCO": 1, "AR": 3}},
    ],
)
def test_extended_range(others):
    field = Ref_048_1_13.cv_expansion.create({**others, "ERR": 300 * 256}).unparse().to_bytes()
    data = report(descriptor={"ERR": 1}, i040=(0xFFFF, 0), iRE=field)
    assert column(read(data), "range_m") == [300 * 1852]


def test_a_range_past_the_limit_is_not_read_as_the_limit():
    reading = read(report(descriptor={"ERR": 1}, i040=(0xFFFF, 0)) + report(i040=(0xFFFF, 0)))
    assert column(reading, "range_m") == [0xFFFF * METRES[48]]
    assert "past 256 NM" in reading.rejected["message"][0].as_py()


def on_chain(chain, category=48, *arguments, status=(), **items):
    bit = {"descriptor": {"RDP" if category == 48 else "CHN": chain - 1}, "status": dict(status)}
    if category == 1:
        bit = {"status": {"RDPC": chain - 1, **dict(status)}}
    return report(category, *arguments, **{k: v for k, v in bit.items() if v}, **items)


@pytest.mark.parametrize("category", PROFILES)
@pytest.mark.parametrize("first", [1, 2])
def test_two_chains_tracks_of_one_number_stay_apart_however_the_files_are_cut(category, first):
    other = 3 - first
    parts = [on_chain((first, other)[n % 2], category, n, (9000, 30_000)[n % 2]) for n in range(6)]
    parts.append(on_chain(other, category, 200, 30_000, number=8))
    for files in ([b"".join(parts)], parts):
        assert column(read_files(*files), "track_id") == ["7", f"chain{other}:7"] * 3 + ["8"]


def test_chains_that_follow_one_target_share_its_id():
    copies = on_chain(1, 48, 0) + on_chain(2, 48, 0) + on_chain(2, 48, 4, 21_000)
    step = estimates(copies + on_chain(1, 48, 300, 90_000))
    assert step.estimates["track_id"].to_pylist() == ["7"] * 3
    assert step.rejected["reason"].to_pylist() == ["duplicate"]


def test_an_end_belongs_to_its_own_chain_and_frees_the_number():
    end = on_chain(2, 48, 2, None, status={"TRE": 1})
    start = on_chain(1, 48, 0) + on_chain(2, 48, 1, 90_000)
    later = on_chain(1, 48, 3, status={"TRE": 1}) + on_chain(2, 48, 9, 60_000)
    assert column(read(start + end * 2 + later), "track_id") == ["7", *["chain2:7"] * 3, "7", "7"]


def test_chains_outlast_a_checkpoint_of_the_second_version():
    reader = MessageReader()
    reader.read([on_chain(1, 48, 0), on_chain(2, 48, 1, 90_000)], [0, 1], "q", Config(), DayClock())
    for state in (json.dumps(reader.to_dict()), STATE_V2.read_text()):
        restored = MessageReader(json.loads(state))
        reading = restored.read([on_chain(2, 48, 5, 90_000)], [2], "q", Config(), DayClock())
        assert column(reading, "track_id") == ["chain2:7"]


def site_message(latitude=47.5, height=1600, sensor=SENSOR):
    angles = [
        round(angle * 2**23 / 180) & 0xFFFFFF for angle in (latitude, -104.5 * bool(latitude))
    ]
    items = {"010": sensor, "000": 1, "030": ticks(NOON), "120": (height, *angles)}
    return block(34, record(Cat_034_1_29.cv_record, items))


def flight_status(status):
    return {"i230": status << 10}


@pytest.mark.parametrize("site", [b"", site_message()], ids=["no site", "stated site"])
def test_a_landed_aircraft_gets_no_slant_correction(site):
    landing = [
        report(48, 0, 3000, i090=240, **flight_status(0)),
        report(48, 4, 2800, i090=200, **flight_status(1)),
        report(48, 8, 2600, **flight_status(3)),
        report(48, 12, 2400),
    ]
    rows = estimates(site + b"".join(landing), keep=["on_ground"]).estimates
    above = 6000 * 0.3048 - 1600 * bool(site)
    ranges = rows["range_m"].to_numpy()
    wanted = [math.sqrt(ranges[0] ** 2 - above**2), *ranges[1:]]
    assert np.hypot(rows["plot_x_m"], rows["plot_y_m"]).tolist() == pytest.approx(wanted)
    assert rows["on_ground"].to_pylist() == [False, True, True, None]


@pytest.mark.parametrize(
    ("said", "height"),
    [
        ({"descriptor": {"TYP": 1, "GBS": 1}, "i090": 80}, 500),
        ({"descriptor": {"TYP": 1, "GBS": 1}}, 500),
        ({"descriptor": {"TYP": 1, "TOT": 2}, "i090": 80}, 500),
        ({"descriptor": {"TYP": 0}, "i090": 80}, 500),
        ({"descriptor": {"TYP": 1}, "i090": 80}, 609.6),
        ({"descriptor": {"TYP": 1}, "i090": 80, "i091": 16}, 530.48),
        ({}, None),
    ],
)
def test_heights_at_a_surface_radar(said, height):
    assert column(read(report(10, **said), site=(0, 0, 500)), "height_m") == [pytest.approx(height)]


def test_a_stated_site_serves_where_none_is_given():
    data = site_message() + site_message(0, 0, sensor=1) + report()
    plan, _, config = planned(data, radars={"20/129": {"range_sigma": 9}})
    assert plan.sites == {"20/129": pytest.approx((47.5, -104.5, 1600), abs=2e-5)}
    assert (config.radar("20/129").site, config.radar("20/129").range_sigma) == (
        plan.sites["20/129"],
        9,
    )
    assert planned(data, site=(1, 2, 3))[2].radar("20/129").site == (1, 2, 3)
    assert not any("site" in notice for notice in read_files(data).notices)


def test_a_site_that_is_not_used_is_told():
    moved = site_message(), site_message(47.6)
    assert planned(*moved)[0].sites == {}
    assert any(",1600" in notice and "--site" in notice for notice in read_files(*moved).notices)


def test_callsigns_need_no_flag():
    assert column(read(report(i240="KLM12   ") + report()), "callsign") == ["KLM12", None]


def test_real_recordings(data):
    def recording(name):
        return read_files((data / "recordings" / name).read_bytes(), keep=["target_kind"])

    barcelona = recording("bcn_cat048.ast")
    assert barcelona.rejected["reason"].to_pylist() == ["no_detection"] * 172
    assert len(set(column(barcelona, "track_id"))) == 333 - 90
    assert column(recording("cba_010626.pcap"), "kept:target_kind").count("monitor") == 360
    assert column(recording("lebl2016_smr.ast"), "marks").count(3) == 722
    redundant = estimates((data / "recordings" / "ccl_cat_034_048.pcap").read_bytes())
    # One of the copies only ends its track.
    assert redundant.rejected["reason"].to_pylist().count("duplicate") == 64
    assert all(track.isdigit() for track in redundant.estimates["track_id"].to_pylist())
