"""Fixes in CAT020, CAT021 and CAT062, made and read by libasterix."""

import math

import pytest
from asterix import base
from asterix.generated import Cat_020_1_10, Cat_021_0_23, Cat_021_0_26, Cat_021_2_4, Cat_062_1_20

from tests.formats.asterix.samples import NOON, block, record, ticks

STATION = 0x14CE
ADSB = {"0.23": Cat_021_0_23, "0.26": Cat_021_0_26, "2.4": Cat_021_2_4}


def _block(edition, usual, items):
    items = usual | {name[1:]: value for name, value in items.items()}
    return block(edition.cv_category, record(edition.cv_record, items))


def adsb(number, seconds=NOON, edition="2.4", **items):
    """A block of one report, whose address is 4A0000 plus its number. Items are as for `plot`."""
    usual = {
        "010": STATION,
        "130": (41.5 + number / 1000, -2.25),
        "080": 0x4A0000 + number,
        "145": 350.0,
        "160": 0x0800_4000,
        "170": "KLM12   ",
    }
    if edition == "2.4":
        usual |= {"040": ((0, 0, 0, 0, None),), "073": ticks(seconds), "090": ((0, 7, None),)}
    else:
        usual |= {"040": 0x0020, "030": ticks(seconds), "090": 7, "210": 8}
    return _block(ADSB[edition], usual, items)


def mlat(number, seconds=NOON, **items):
    usual = {
        "010": STATION + 1,
        "020": ((0, 1, 0, 0, 0, 0, 0, None),),
        "140": ticks(seconds),
        "042": (300.0, -400.0),
        "161": number,
        "220": 0x4A0000 + number,
    }
    return _block(Cat_020_1_10, usual, items)


def system_track(number, seconds=NOON, **items):
    usual = {
        "010": STATION + 2,
        "070": ticks(seconds),
        "105": (41.5, -2.25),
        "185": (100.0, -50.0),
        "040": number,
        "080": ((0, 0, 0, 0, 0, None),),
    }
    return _block(Cat_062_1_20, usual, items)


MAKERS = {
    "cat020": mlat,
    "cat021": adsb,
    "cat021 0.23": lambda number, seconds=NOON: adsb(number, seconds, "0.23"),
    "cat062": system_track,
}


def value(record, path):
    """An item or a part of one, such as "130/LAT", in its own unit; None if it was not sent."""
    holder = record
    for name in path.split("/"):
        try:
            item = holder.get_item(name)
        except (AttributeError, KeyError, ValueError):  # Not in this edition.
            return None
        if item is None:
            return None
        holder = item.variation
    if isinstance(holder.content, base.ContentQuantity):
        return holder.content.as_quantity()
    is_text = isinstance(holder.content, base.ContentString)
    return holder.content.as_string() if is_text else item.as_uint()


def _first(record, *paths):
    return next((found for path in paths if (found := value(record, path)) is not None), None)


def expected(edition, record):
    """The columns of a record's detection, from libasterix's reading of it."""
    paths = _PATHS[edition.cv_category]
    found = {name: _first(record, *own.split()) for name, own in paths.items()}
    address, callsign = found.pop("address"), found.pop("callsign")
    found["kept:aircraft_address"] = None if address is None else f"{address:06X}"
    found["callsign"] = (callsign or "").strip() or None
    speed, course = found.pop("speed", None), found.pop("course", None)
    if edition.cv_category == 21:
        is_sound = speed is not None and speed >= 0 and not value(record, "160/RE")
        for axis, part in (("x", math.sin), ("y", math.cos)):
            component = speed * 1852 * part(math.radians(course)) if is_sound else None
            found[f"kept:reported_v{axis}_mps"] = component
    if abs(found["kept:flight_level"] or 0) >= 2048 and edition.cv_category != 20:
        found["kept:flight_level"] = None
    x, y = found.pop("x", None), found.pop("y", None)
    if found["latitude_deg"] is None:
        found["azimuth_deg"] = math.degrees(math.atan2(x, y)) % 360
    found["sensor_id"] = f"{value(record, '010/SAC')}/{value(record, '010/SIC')}"
    return {
        name: pytest.approx(each, rel=1e-12, abs=1e-9) if isinstance(each, float) else each
        for name, each in found.items()
    }


_PATHS = {
    20: {
        "kept:time_of_day_s": "140",
        "latitude_deg": "041/LAT",
        "longitude_deg": "041/LON",
        "x": "042/X",
        "y": "042/Y",
        "kept:track_number": "161/TRN",
        "kept:squawk": "070/MODE3A",
        "kept:flight_level": "090/FL",
        "kept:reported_vx_mps": "202/VX",
        "kept:reported_vy_mps": "202/VY",
        "address": "220",
        "callsign": "245/CHR",
    },
    21: {
        "kept:time_of_day_s": "030 071 073 077",
        "latitude_deg": "131/LAT 130/LAT",
        "longitude_deg": "131/LON 130/LON",
        "kept:track_number": "161/TRNUM",
        "kept:squawk": "070/MODE3A",
        "kept:flight_level": "145",
        "speed": "160/GS",
        "course": "160/TA",
        "address": "080",
        "callsign": "170",
    },
    62: {
        "kept:time_of_day_s": "070",
        "latitude_deg": "105/LAT",
        "longitude_deg": "105/LON",
        "x": "100/X",
        "y": "100/Y",
        "kept:track_number": "040",
        "kept:squawk": "060/MODE3A",
        "kept:flight_level": "136",
        "kept:reported_vx_mps": "185/VX",
        "kept:reported_vy_mps": "185/VY",
        "address": "380/ADR",
        "callsign": "380/ID 245/CHR",
    },
}
