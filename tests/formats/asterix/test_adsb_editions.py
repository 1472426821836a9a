"""CAT021's layouts are told apart, and a block is never read as the wrong one."""

import json
import random

import pytest
from asterix import base

from tests.formats.asterix.fix_samples import ADSB, adsb
from tests.formats.asterix.samples import NOON, block, joined, read, rejections
from tests.formats.recorded import read_files
from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.formats.asterix import MessageReader
from trackbeam.times.times_of_day import DayClock

# One record that is sound in two editions. In 0.23 it has items 010, 040, 030, 130, 080, 140 and
# 150, and in 2.x items 010, 040, 161, 015, 071, 130 and 080.
BOTH = block(21, bytes.fromhex("fd10 14ce 010100 0005 01 546000 1d8000fe6000 4a0099"))
OLD_ADDRESS = "address:00FE60"


def fitting(data):
    body = base.Bits.from_bytes(data[3:])
    return [name for name, each in ADSB.items() if isinstance(each.cv_uap.parse(body), list)]


def reports(edition, numbers, **items):
    return [adsb(number, NOON + number, edition, **items) for number in numbers]


def ids(reading):
    return reading.detections["track_id"].to_pylist()


def named(numbers):
    return [f"address:4A{number:04X}" for number in numbers]


@pytest.mark.parametrize("edition", ADSB)
def test_each_edition_is_recognised_from_one_block(edition):
    (row,) = read_files(adsb(1, edition=edition)).detections.to_pylist()
    assert (row["latitude_deg"], row["longitude_deg"]) == pytest.approx((41.501, -2.25), abs=3e-5)


def test_blocks_that_fit_two_editions_ask_for_the_flag():
    assert fitting(BOTH) == ["0.23", "2.4"]
    with pytest.raises(
        TrackbeamError, match="more than one edition; name it with --cat021-edition"
    ):
        read_files(BOTH * 9)
    assert ids(read_files(BOTH * 9, cat021_edition="0.23")) == [OLD_ADDRESS] * 9
    assert ids(read_files(BOTH * 9, cat021_edition="2.4")) == named([0x99] * 9)


def test_a_stations_other_blocks_settle_one_that_fits_two():
    blocks = [BOTH, *reports("0.23", range(3)), BOTH, *reports("0.23", [3])]
    assert ids(read_files(b"".join(blocks))) == [
        OLD_ADDRESS,
        *named(range(3)),
        OLD_ADDRESS,
        *named([3]),
    ]


def test_another_stations_blocks_settle_nothing():
    reading = read_files(b"".join([*reports("0.23", range(3), i010=7), BOTH]))
    assert ids(reading) == named(range(3))
    assert "--cat021-edition" in reading.rejected["message"][0].as_py()


def test_a_damaged_block_that_fits_only_another_edition_is_not_read_as_that():
    blocks = reports("0.23", range(20))
    spoilt = bytearray(blocks[9])
    spoilt[3] ^= 0x02  # Without I021/090, its two bytes make up a longer position.
    assert fitting(bytes(spoilt)) == ["0.26"]
    for at in (0, 9):
        data = b"".join([*blocks[:at], spoilt, *blocks[at:]])
        reading = read_files(data)
        assert ids(reading) == named(range(20))
        assert rejections(reading) == [("damaged", at * len(blocks[0]))]


def test_a_station_may_send_two_editions_or_change_to_another():
    old, new = reports("0.23", range(20)), reports("2.4", range(20, 40))
    side_by_side = b"".join(map(bytes.__add__, old, new))
    assert sorted(ids(read_files(side_by_side))) == named(range(40))
    changed = read_files(b"".join(old + new))
    assert ids(changed) == named([*range(20), *range(22, 40)])
    assert len(changed.rejected) == 2


def test_a_wrong_flag_is_refused_and_not_obeyed():
    data = b"".join(reports("0.23", range(5)))
    with pytest.raises(TrackbeamError, match=r"only 2\.x, as --cat021-edition says"):
        read_files(data, cat021_edition="2")
    with pytest.raises(TrackbeamError, match="--cat021-edition must be"):
        read_files(data, cat021_edition="3")


def test_a_stream_decides_alike_however_it_is_cut_and_restarted():
    messages = [BOTH, *reports("0.23", range(4)), BOTH, *reports("2.4", range(4, 20)), BOTH]
    results = []
    for size in (1, 5, len(messages)):
        state, readings = None, []
        for start in range(0, len(messages), size):
            reader, own = MessageReader(state), messages[start : start + size]
            offsets = range(start, start + len(own))
            readings.append(reader.read(own, offsets, "queue", Config(fixes=True), DayClock()))
            state = json.loads(json.dumps(reader.to_dict()))
        results.append((ids(joined(readings)), sorted(rejections(joined(readings)))))
    assert results[0] == results[1] == results[2]
    assert results[0][0][:5] == [*named(range(4)), OLD_ADDRESS]
    assert ("damaged", 0) in results[0][1]


@pytest.mark.parametrize("edition", ADSB)
def test_no_flipped_bit_of_an_fspec_gives_a_row_of_another_edition(edition):
    blocks, rng = reports(edition, range(8)), random.Random(0)
    spoilt = []
    for _ in range(150):
        bad = bytearray(blocks[0])
        for _ in range(rng.randint(1, 3)):
            bad[rng.randrange(3, 6)] ^= 1 << rng.randrange(8)
        spoilt.append(bytes(bad))
    data = b"".join(b"".join(blocks) + bad for bad in spoilt)
    found, told = read(data, fixes=True), read(data, fixes=True, cat021_edition=edition)
    assert found.detections["place"] == told.detections["place"]
    assert ids(found) == ids(told)
