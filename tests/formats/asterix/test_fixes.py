"""CAT020, CAT021 and CAT062: every field against libasterix, and what the fields mean."""

import random

import numpy as np
import pyarrow.parquet as pq
import pytest
from asterix import base
from asterix.generated import Cat_020_1_10, Cat_021_0_23, Cat_021_2_4, Cat_062_1_20, manifest

from tests.formats.asterix.fix_samples import MAKERS, STATION, adsb, expected, mlat, system_track
from tests.formats.asterix.samples import (
    NOON,
    block,
    frames,
    pcap,
    pcapng,
    plot,
    read,
    rejections,
    ticks,
)
from tests.formats.asterix.test_layouts import WRITERS, written
from tests.formats.asterix.test_plots import surface
from tests.formats.asterix.test_records import random_items
from tests.formats.recorded import read_files
from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.formats.asterix import KEPT_FIELDS, MessageReader
from trackbeam.schema.detections import Mark
from trackbeam.times.times_of_day import DayClock

EDITIONS = [edition for number in (20, 21, 62) for edition in manifest["CATS"][number]]
SITE = (41.5, -2.25, 600.0)
ON_EARTH = Mark.FIX | Mark.PLACED | Mark.ON_EARTH


def random_fix(edition, rng):
    """A measured position with a time and an identity, among any other items."""
    profile, category = edition.cv_record, edition.cv_category
    specs = [item.cv_non_spare for item in profile.cv_items_list if issubclass(item, base.UapItem)]
    items = random_items([spec for spec in specs if rng.random() < 0.6], rng) | {"010": STATION}
    time, name = rng.randrange(NOON * 128, (NOON + 99) * 128), rng.choice(["A1", "KLM12X5Z", ""])
    degrees, name = (rng.uniform(-89, 89), rng.uniform(-179, 179)), name.ljust(8)
    if category == 21:
        is_old = edition.cv_edition[0] == 0
        times = ["030"] if is_old else rng.sample(["071", "073", "077"], rng.randint(1, 3))
        for unsent in {"071", "073", "077"} - set(times):
            items.pop(unsent, None)
        items |= {item: time + delay for delay, item in enumerate(times)}
        items |= {"130": degrees, "080": rng.randrange(1, 1 << 23), "170": name}
        if "131" in items and not is_old:
            items["131"] = degrees
        return profile.create(items)
    time_item, in_degrees, in_plane, number, status = {
        20: ("140", "041", "042", "161", "170"),
        62: ("070", "105", "100", "040", "080"),
    }[category]
    items |= {time_item: time, in_plane: rng.getrandbits(48), number: rng.getrandbits(16)}
    items |= {"245": (0, 0, name)} | ({in_degrees: degrees} if in_degrees in items else {})
    items.pop(status, None)  # It may say that the position is a prediction.
    if "ID" in items.get("380", ()):
        items["380"]["ID"] = "OWN NAME"
    return profile.create(items)


def assert_as_in_libasterix(edition, rows, records):
    for row, record in zip(rows, records, strict=True):
        wanted = expected(edition, record)
        assert {name: row.get(name) for name in wanted} == wanted


@pytest.mark.parametrize("edition", EDITIONS, ids=lambda e: f"{e.cv_category}-{e.cv_edition}")
def test_any_items_decode_as_in_libasterix(edition):
    rng = random.Random(str(edition.cv_edition))
    records = [random_fix(edition, rng) for _ in range(18)]
    encoded = [record.unparse().to_bytes() for record in records]
    data = b"".join(block(edition.cv_category, *encoded[at : at + 3]) for at in range(0, 18, 3))
    reading = read(data, fixes=True, keep=KEPT_FIELDS.names)
    assert rejections(reading) == []
    assert_as_in_libasterix(edition, reading.detections.to_pylist(), records)


@pytest.mark.parametrize(
    ("name", "edition", "count"),
    [
        ("lebl2016_adsb.ast", Cat_021_0_23, 49_330),
        ("alicante_adsb.ast", Cat_021_2_4, 20_090),
        ("lebl2016_mlat020.ast", Cat_020_1_10, 69_933),
        ("artas_cat062.rply", Cat_062_1_20, 345),
    ],
)
def test_real_recordings_decode_as_in_libasterix(data, name, edition, count):
    content = (data / "recordings" / name).read_bytes()
    reading = read_files(content, keep=KEPT_FIELDS.names)
    assert len(reading.detections) == count
    assert "damaged" not in reading.rejected["reason"].to_pylist()
    rows = reading.detections.take(np.arange(0, count, count // 100)).to_pylist()
    bits = (base.Bits.from_bytes(content[row["place"] :][:999]) for row in rows)
    records = [edition.cv_record.parse(base.ParsingMode.StrictParsing, each)[0] for each in bits]
    assert_as_in_libasterix(edition, rows, records)


def test_all_of_a_real_recording_agrees_with_another_decoder(data):
    content = (data / "recordings" / "lebl2016_adsb.ast").read_bytes()
    keep = ["on_ground", "position_quality"]
    own = read_files(content, date="2016-05-10", keep=keep).detections.to_pandas()
    other = pq.read_table(data / "decoded" / "lebl2016_adsb.parquet").to_pandas()
    assert np.allclose(own.time.astype("int64") / 1e6, other.time, rtol=0, atol=1e-3)
    assert np.allclose(own[["latitude_deg", "longitude_deg"]], other[["latitude", "longitude"]])
    assert np.allclose(own.height_m, other.FL * 30.48, equal_nan=True)
    assert (own["kept:on_ground"] == other.on_ground).all()
    assert ((own["kept:position_quality"] == "unknown") == (other.quality == 0)).all()


def only(data, **settings):
    (row,) = read_files(data, keep=KEPT_FIELDS.names, **settings).detections.to_pylist()
    return row


def quality(nucp, nacp=None):
    return ((0, nucp, None),) + (() if nacp is None else ((0, 0, nacp, None),))


def expansion(subfields, *numbers):
    return bytes([0x80, subfields]) + b"".join(number.to_bytes(2) for number in numbers)


@pytest.mark.parametrize(
    ("data", "sigma", "verdict"),
    [
        (adsb(1, edition="0.23", i090=7), 92.6 / 2.4477, "good"),
        (adsb(1, edition="0.23", i090=0xFC09), 3 / 2.4477, "good"),
        (adsb(1, edition="0.23", i090=0), None, "unknown"),
        (adsb(1, i090=quality(4)), 926 / 2.4477, "poor"),
        (adsb(1, i090=quality(7, 0), i210=0x02), 92.6 / 2.4477, "good"),
        (adsb(1, i090=quality(7, 10), i210=0x12), 10 / 2.4477, "good"),
        (adsb(1, i090=quality(7, 0), i210=0x12), 185.2 / 2.4477, "good"),  # By NIC alone.
        (adsb(1, i090=quality(0, 0), i210=0x12), None, "unknown"),
        (adsb(1, i040=((0, 0, 0, 0, None), (0, 0, 0, 0, 0, 1, None))), 92.6 / 2.4477, "poor"),
        (adsb(1, i073=None, i077=ticks(NOON)), 92.6 / 2.4477, "poor"),
        (mlat(1), None, None),
        (mlat(1, i500={"DOP": 1 << 40, "SDP": 0}), None, None),
        (mlat(1, i500={"DOP": 1 << 40, "SDP": (1.0, 7.0, 0.0)}), 5, "good"),
        (mlat(1, i500={"SDP": (1.0, 7.0, 0.0)}, iRE=expansion(0xC0, 1, 1, 1, 8, 8, 0)), 2, "good"),
        (mlat(1, i500={"SDP": (1.0, 7.0, 0.0)}, iRE=expansion(0x40, 8)), 5, "good"),  # It is cut.
        (system_track(1, i500={"APC": (300.0, 300.0), "ARC": 1}), 300, "poor"),
        (system_track(1, i500={"COV": 5, "APW": (0.001, 0.001 / 0.749)}), 111.2, "good"),
    ],
    ids=lambda each: "" if isinstance(each, bytes) else None,
)
def test_a_stated_accuracy_is_a_sigma_on_one_axis(data, sigma, verdict):
    row = only(data)
    assert row["position_sigma_m"] == (sigma and pytest.approx(sigma, rel=0.003))
    assert row["kept:position_quality"] == verdict


def mlat_bits(**bits):
    second = (bits.get(name, 0) for name in ("RAB", "SPI", "CHN", "GBS", "CRT", "SIM", "TST"))
    return ((0, 1, 0, 0, 0, 0, 0, None), (*second, None))


def adsb_bits(**bits):
    second = (bits.get(name, 0) for name in ("DCR", "GBS", "SIM", "TST", "SAA", "CL"))
    return ((bits.get("ATP", 0), 0, 0, bits.get("RAB", 0), None), (*second, None))


def status(**bits):
    names = ("SIM TSE TSB FPC AFF STP KOS", "AMA MD4 ME MI MD5", "CST PSR SSR MDS ADS SUC AAC")
    rest = ((*(bits.get(name, 0) for name in octet.split()), None) for octet in names)
    return ((0, 0, bits.get("MRH", 0), 0, 0, None), *rest)


@pytest.mark.parametrize(
    ("data", "kind"),
    [
        *(
            case
            for kind, bit, old in (
                ("monitor", "RAB", 0x0800),
                ("test", "TST", 0x1000),
                ("simulated", "SIM", 0x2000),
                ("target", "GBS", 0x4000),
            )
            for case in (
                (mlat(1, i020=mlat_bits(**{bit: 1})), kind),
                (adsb(1, i040=adsb_bits(**{bit: 1})), kind),
                (adsb(1, edition="0.23", i040=old), kind),
            )
        ),
        (system_track(1, i080=status(SIM=1)), "simulated"),
    ],
    ids=lambda each: "" if isinstance(each, bytes) else None,
)
def test_what_a_report_says_of_its_target(data, kind):
    row = only(data)
    assert row["kept:target_kind"] == kind
    assert bool(row["marks"] & Mark.NOT_A_TARGET) == (kind != "target")
    assert bool(row["marks"] & Mark.SIMULATED) == (kind in ("test", "simulated"))
    assert bool(row["kept:on_ground"]) == (kind == "target")


@pytest.mark.parametrize(
    ("data", "site", "feet", "is_flight_level"),
    [
        (adsb(1, i145=-2.5, i140=1000.0), None, -250, True),
        (adsb(1, i145=None, i140=-100.0), None, -100, False),
        (adsb(1, i040=adsb_bits(GBS=1)), None, None, False),
        (adsb(1, i040=adsb_bits(GBS=1)), SITE, 600 / 0.3048, False),
        (mlat(1, i090=(0, 1, 100.0), i105=500.0), None, 500, False),  # The level is garbled.
        (mlat(1, i110=100.0), SITE, 600 / 0.3048 + 100, False),
        (system_track(1, i136=350.0, i135=(0, 349.0), i130=34_000.0), None, 35_000, True),
        (system_track(1, i135=(1, -1.0), i130=500.0), None, -100, False),
        (system_track(1, i135=(0, 9.0), i130=500.0, i080=status(MRH=1)), None, 500, False),
    ],
    ids=lambda each: "" if isinstance(each, bytes) else None,
)
def test_heights(data, site, feet, is_flight_level):
    row = only(data, site=site)
    assert row["height_m"] == (feet and pytest.approx(feet * 0.3048))
    assert bool(row["marks"] & Mark.FLIGHT_LEVEL) == is_flight_level


def test_degrees_stay_on_the_earth_or_go_into_the_plane_of_a_site():
    data = mlat(1, i041=(41.51, -2.25))
    assert only(data)["marks"] == ON_EARTH
    row = only(data, site=SITE)
    assert row["marks"] == Mark.FIX | Mark.PLACED
    assert (row["range_m"], row["azimuth_deg"] % 359.9) == pytest.approx((1111, 0), abs=1)
    row = only(mlat(1))
    assert (row["marks"], row["range_m"]) == (Mark.FIX | Mark.PLACED, 500)


def test_identities():
    twin = adsb(2, i040=adsb_bits(ATP=1), i161=77)
    data = adsb(1, i161=5) + twin + mlat(3) + system_track(40_000)
    ids = read_files(data).detections["track_id"].to_pylist()
    assert ids == ["address:4A0001", "77", "3", "40000"]
    by_address = read_files(data, track_by="address")
    assert by_address.detections["track_id"].to_pylist() == [f"address:4A000{n}" for n in "123"]
    assert by_address.rejected["reason"].to_pylist() == ["no_track_id"]


def test_reports_with_no_measured_position_are_rejected():
    data = [
        mlat(1, i170=((0, 0, 1, 0, 0, 0, None),)),
        system_track(1, i080=status(CST=1)),
        adsb(1, i130=None),
        adsb(1, i130=(0.0, 0.0)),
        system_track(1, i105=(95.0, 3.0)),
        adsb(1, i073=None),
        mlat(1, i140=0xFFFFFF),
    ]
    reading = read_files(b"".join(data))
    assert reading.rejected["reason"].to_pylist() == ["no_detection"] * 3 + ["invalid"] * 4
    assert "not on the Earth" in reading.rejected["message"][4].as_py()


@pytest.mark.parametrize(("position", "kind"), [({"i041": (41.5, 2.0)}, Mark.ON_EARTH), ({}, 0)])
def test_a_bare_end_is_of_the_same_kind_as_its_track_even_after_a_restart(position, kind):
    end, state, marks = mlat(1, i042=None, i170=((0, 1, 0, 0, 0, 0, None),)), None, []
    for message in (mlat(1, **position), end):
        reader = MessageReader(state)
        reading = reader.read([message], [0], "queue", Config(fixes=True), DayClock())
        state, marks = reader.to_dict(), marks + reading.detections["marks"].to_pylist()
    assert marks[1] == marks[0] | Mark.ENDS_TRACK | Mark.NO_DETECTION
    assert marks[1] & Mark.ON_EARTH == kind


def test_surface_multilateration_is_fixes_when_the_flag_says_so():
    by_mlat = ((1, 0, 0, 0, 0, None),)
    data = surface(i020=by_mlat, i042=(-30, 40), i161=1) + surface(i040=(5, 5), i161=2)
    data += surface(i020=by_mlat, i041=(41.5, -2.25), i161=3)
    reading = read_files(data, fixes=True)
    first, second = reading.detections.to_pylist()
    assert (first["marks"], first["range_m"]) == (Mark.FIX | Mark.PLACED, 50)
    assert (second["marks"], second["longitude_deg"]) == (ON_EARTH, pytest.approx(-2.25))
    assert reading.passed_over == {"CAT010 plots": 1}


def sound_blocks(kind, count=24):
    return [MAKERS[kind](number, NOON + number) for number in range(1, count + 1)]


FRAMINGS = {
    **{name: lambda blocks, name=name: written(name, blocks) for name in WRITERS},
    "unknown": lambda blocks: b"".join(b"header" + data for data in blocks),
    "pcap": lambda blocks: pcap(frames([b"head" + data + b"tail" for data in blocks])),
    "pcapng": lambda blocks: pcapng(frames(blocks)),
    "hex": lambda blocks: "\n".join(data.hex() for data in blocks).encode(),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_every_framing_is_read_with_no_flag(kind):
    blocks = sound_blocks(kind)
    wanted = read_files(b"".join(blocks)).detections["track_id"]
    assert len(set(wanted.to_pylist())) == len(blocks)
    for name, wrap in FRAMINGS.items():
        reading = read_files(wrap(blocks))
        assert (reading.detections["track_id"], rejections(reading)) == (wanted, []), name


@pytest.mark.parametrize("kind", MAKERS)
def test_a_damaged_or_cut_block_is_rejected_whole_and_costs_no_other(kind):
    blocks = sound_blocks(kind)
    before, own, after = b"".join(blocks[:12]), blocks[12], b"".join(blocks[13:])
    spoilt = [own[:length] for length in range(4, len(own), 3)]
    spoilt += [own[:1] + length.to_bytes(2) + own[3:] for length in (0, 9, 200, 60_000)]
    for bad in spoilt:
        reading = read(before + bad + after, fixes=True)
        assert "".join(reading.rejected["raw"].to_pylist()) == bad.hex()
        assert rejections(reading)[0] == ("damaged", len(before))
        assert len(reading.detections) == len(blocks) - 1
    reading = read_files(before + own[:-1])
    assert (len(reading.detections), rejections(reading)) == (12, [("damaged", len(before))])
    assert reading.rejected["raw"].to_pylist() == [own[:-1].hex()]


def test_pieces_and_batches_do_not_change_what_is_read():
    blocks = [each for kind in MAKERS for each in sound_blocks(kind, 5)] * 700
    whole = read(b"".join(blocks), fixes=True, keep=KEPT_FIELDS.names)
    cut = read(b"".join(blocks), 70_001, fixes=True, keep=KEPT_FIELDS.names)
    assert len(whole.detections) + len(whole.rejected) == len(blocks)
    assert whole.detections.to_pandas().equals(
        cut.detections.to_pandas()[whole.detections.column_names]
    )


def test_an_edition_that_is_not_known_is_refused(data):
    """Some of this capture's blocks fit today's CAT062 by chance."""
    with pytest.raises(TrackbeamError, match="CAT062 blocks whose records fit no known edition"):
        read_files((data / "recordings" / "ccl_cat_062.pcap").read_bytes())


def test_doppler_speed_is_a_range_rate_unless_it_is_doubtful_or_raw():
    speeds = [
        {"CAL": (0, 0, -512.0)},
        {"CAL": (0, 31, 511.0)},
        {"CAL": (0, 0, -1.0), "RDS": [1]},
        {"CAL": (1, 0, 100.0)},
        {"RDS": [1 << 40]},
        None,
    ]
    data = block(48, *(plot(number, i120=speed) for number, speed in enumerate(speeds)))
    assert read(data).detections["range_rate_mps"].to_pylist() == [-512, 511, -1, None, None, None]
    assert "range_rate_mps" not in read(block(48, plot(1))).detections.column_names


def test_a_plot_with_no_identity_is_left_for_a_track_to_be_formed():
    data = block(48, plot(None, i070=None), plot(4))
    assert read(data, form_tracks=True).detections["track_id"].to_pylist() == ["", "4"]
    assert "--form-tracks" in read(data).rejected["message"][0].as_py()
