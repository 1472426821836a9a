"""Recorders' layouts, known and unknown: every plot written is read, and every byte explained."""

import binascii
import datetime as dt
import io
import random
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.asterix.samples import (
    MIDNIGHT,
    NOON,
    block,
    numbers,
    old_plot,
    pcap,
    read,
    rejections,
    seconds,
)
from tests.formats.asterix.samples import frames as frames_of
from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.formats.asterix import (
    MessageReader,
    describe_asterix,
    looks_like_asterix,
    preview_asterix,
)
from trackbeam.formats.asterix.layouts import LAYOUTS
from trackbeam.times.times_of_day import DayClock

SEAL, SEQUENCE = b"\xa5" * 4, (77).to_bytes(4, "little")


def final(body):
    return struct.pack(">H3B", len(body) + 12, 0, 1, 0) + (NOON * 100).to_bytes(3) + body + SEAL


def rff(body, milliseconds=500):
    return struct.pack("<IH", milliseconds, len(body)) + body


def rff_header(start=" 02/28/24 12:00:00"):
    return (start.ljust(20) * 2).encode().ljust(128, b"\0")


def hdlc(body):
    return b"\x01\x03" + body + binascii.crc_hqx(body, 0xFFFF).to_bytes(2)


# Each layout's file header and frame.
WRITERS = {
    "raw": (b"", bytes),
    "ioss": (b"", final),
    "ioss-seq": (b"", lambda body: final(SEQUENCE + body)),
    "rff": (rff_header(), rff),
    "rff-seq": (rff_header(), lambda body: rff(SEQUENCE + body)),
    "gps": (b"\xcd" * 2200, lambda body: body + bytes(6) + (NOON * 128).to_bytes(3) + b"\0"),
    "oradis": (b"", lambda body: struct.pack(">HI", len(body) + 6, NOON * 1000) + body),
    "rply": (b"", lambda body: struct.pack("<II", len(body), 109) + body),
    "rec": (b"", lambda body: len(body).to_bytes(2) + body),
    "rec-le": (b"", lambda body: len(body).to_bytes(2, "little") + body),
    "hdlc": (b"", hdlc),
}
any_layout = pytest.mark.parametrize("name", WRITERS)


def quick_plot(number, sensor=0x1481):
    """Items 010, 140, 020, 040 and 161; libasterix is too slow for thousands."""
    time = (NOON * 128 + number).to_bytes(3)
    return b"\xf1\x10" + sensor.to_bytes(2) + time + struct.pack(">B3H", 0xA0, 900, 7, number)


def bodies(rng, frames, categories=(48, 48, 48, 34, 62, 65, 21), most=4):
    """What each frame holds, and how many plots that is in all."""
    made, plots = [], 0
    for frame in range(frames):
        blocks = []
        for category in rng.choices(categories, k=rng.randint(1, most)) if frame else [48, 62]:
            if category == 48:
                count = rng.choice([1, 1, 2, 3])
                blocks.append(block(48, *map(quick_plot, range(plots, plots + count))))
                plots += count
            elif category == 34:
                blocks.append(block(34, b"\xe0\x14\x81\x02" + (NOON * 128).to_bytes(3)))
            else:
                blocks.append(block(category, b"\xbb" + rng.randbytes(rng.choice([8, 20, 300]))))
        made.append(b"".join(blocks))
    return made, plots


def written(name, frames):
    header, frame = WRITERS[name]
    return header + b"".join(map(frame, frames))


def test_every_layout_has_a_writer():
    assert set(WRITERS) == set(LAYOUTS)


@any_layout
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32), count=st.sampled_from([1, 2, 3, 8, 40, 400]))
def test_known_layouts_give_every_plot_and_no_damage(name, seed, count):
    exotic = (200, 201, 255) if LAYOUTS[name].frame else ()
    frames, plots = bodies(random.Random(seed), count, (48, 48, 48, 34, 62, 65, *exotic))
    data = written(name, frames)
    assert looks_like_asterix(data[: 1 << 16])
    wording, categories = describe_asterix(io.BytesIO(data), Config())
    assert wording == LAYOUTS[name].wording
    if LAYOUTS[name].frame:
        assert categories.total() == sum(len(list(blocks_of(body))) for body in frames)
    reading = read(data)
    assert (numbers(reading), rejections(reading)) == (list(range(plots)), [])
    first = reading.detections["place"][0].as_py()
    assert data[first:].startswith(quick_plot(0))
    assert read(data, framing=name.upper()).detections == reading.detections


def blocks_of(body):
    while body:
        yield body[: int.from_bytes(body[1:3])]
        body = body[int.from_bytes(body[1:3]) :]


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    count=st.sampled_from([1, 2, 3, 8, 40, 150]),
    sizes=st.tuples(st.sampled_from([0, 0, 17, 512, 4000]), st.integers(0, 40), st.integers(0, 24)),
    filler=st.sampled_from([None, b"\0", b"\xcd", b"0"]),
    most=st.sampled_from([1, 4]),
)
def test_unknown_layouts_give_every_plot(seed, count, sizes, filler, most):
    rng = random.Random(seed)
    frames, plots = bodies(rng, count, most=most)

    def fill(size):
        return filler * size if filler else rng.randbytes(size)

    file_header, header, trailer = sizes
    data = fill(file_header) + b"".join(fill(header) + body + fill(trailer) for body in frames)
    reading = read(data)
    assert numbers(reading) == list(range(plots))
    if count >= 8:
        assert looks_like_asterix(data[: 1 << 16])
        assert all(place < file_header for _, place in rejections(reading))


@any_layout
def test_damage_in_any_layout_is_reported_and_costs_only_its_own_plots(name):
    frames = [block(48, quick_plot(number)) for number in range(30)]
    sound, rng = written(name, frames), random.Random(1)
    size = len(WRITERS[name][1](frames[0]))
    for _ in range(25):
        at = rng.randrange(len(sound) - 25 * size, len(sound))
        junk = rng.choice([b"", rng.randbytes(5), b"\xcd" * 40, b"\xff" * 3])
        reading = read(sound[:at] + junk + sound[at + 3 :])
        assert len(reading.detections) >= 28
        others = set(reading.passed_over) - {"file headers"}  # A changed category is one.
        assert len(reading.detections) == 30 or len(reading.rejected) or others


@pytest.mark.parametrize("name", ["ioss", "rff", "gps"])
def test_the_size_of_reads_changes_nothing(name):
    frames, plots = bodies(random.Random(2), 200)
    data = bytearray(written(name, frames * 30))
    for at in range(5000, len(data), 30_011):
        del data[at : at + 9]
    whole, cut = read(bytes(data), piece_size=1 << 25), read(bytes(data), piece_size=100_003)
    assert len(whole.detections) > 29 * plots
    assert (cut.detections, cut.passed_over) == (whole.detections, whole.passed_over)
    assert cut.rejected.sort_by("place") == whole.rejected.sort_by("place")


def test_lengths_that_agree_by_chance_swallow_no_plots():
    frame, frames = WRITERS["rec"][1], [block(48, quick_plot(number)) for number in range(30)]
    hidden = b"".join(map(frame, frames[10:12]))
    parts = [*map(frame, frames[:10]), frame(block(62, hidden)), *map(frame, frames[12:])]
    assert numbers(read(b"".join(parts))) == list(range(30))


def test_a_block_as_long_as_the_framing_is_not_skipped():
    one, two = block(48, quick_plot(1)), block(48, quick_plot(2))
    data = (b"h" * len(one) * 2 + one + two + one) * 20
    assert (numbers(read(data)), rejections(read(data))) == ([1, 2, 1] * 20, [])


def test_a_lone_plot_is_not_learnt_as_a_datagrams_framing():
    others = block(62, b"\xbb" * 99)
    datagrams = [b"header" + block(48, quick_plot(number)) + others for number in range(9)]
    assert numbers(read(pcap(frames_of(datagrams)))) == list(range(9))
    reading = MessageReader().read(datagrams, range(9), "queue", Config(), DayClock())
    assert numbers(reading) == list(range(9))


def test_a_plot_within_guessed_framing_stops_the_run():
    frames = [b"h" * 40 + block(48, quick_plot(1))] * 1500
    stranger = block(48, quick_plot(2, sensor=9)).center(40, b"h") + block(48, quick_plot(1))
    data = b"".join([*frames, stranger, *frames])
    with pytest.raises(TrackbeamError, match=r"plots at offset 85,511.*--framing"):
        read(data)
    assert sorted(numbers(read(data, framing="raw"))) == [1] * 3001 + [2]


UNFIT = block(10, b"\xf5\x20\x00\x09\x01\x60\x3a\x98\x00\x07\x17\xde\xff\x00\x01\x0d\xff\xfc")


@pytest.mark.parametrize("name", ["raw", "ioss", "gps"])
def test_another_edition_is_named(name):
    data = written(name, [UNFIT] * 30)
    assert looks_like_asterix(data)
    with pytest.raises(TrackbeamError, match="CAT010 blocks whose records fit no known edition"):
        preview_asterix(io.BytesIO(data), Config())


def test_another_edition_among_plots_is_not_taken_for_framing():
    reading = read((UNFIT + block(48, quick_plot(1))) * 30)
    assert (len(reading.detections), len(reading.rejected)) == (30, 30)
    assert any("CAT010" in notice and "edition" in notice for notice in reading.notices)


@pytest.mark.parametrize(
    ("start", "settings", "day", "is_told"),
    [
        (" 02/28/24 11:59:00", {}, "2024-02-28", False),
        (" 05/02/23 11:59:00", {}, "2023-05-02", True),
        ("05/02/23 11:59:00", {}, "2023-02-05", True),
        ("05/02/23 11:59:00", {"date_order": "mdy"}, "2023-05-02", False),
        ("2023-05-02 11:59:00", {}, "2023-05-02", False),
        ("2023-05-02 11:59:00", {"date": "2020-01-01"}, "2020-01-01", False),
        ("no date", {}, "1970-01-01", True),
    ],
)
def test_an_rff_header_gives_the_date(start, settings, day, is_told):
    reading = read(rff_header(start) + rff(block(48, quick_plot(0))) * 3, **settings)
    assert {str(time.date()) for time in reading.detections["time"].to_pylist()} == {day}
    assert bool(reading.notices) == is_told


def test_rff_days_follow_its_clock_and_each_joined_header():
    body = block(48, quick_plot(0))
    first = rff_header() + rff(body) + rff(body, 2 * 86_400_000)
    reading = read(first + rff_header(" 03/28/24 12:00:00") + rff(body) * 2)
    assert [time // 86_400 for time in seconds(reading, MIDNIGHT)] == [0, 2, 29, 29]
    assert (rejections(reading), reading.passed_over) == ([], {"file headers": 2})


@pytest.mark.parametrize("name", ["ioss", "gps", "oradis"])
def test_a_recorders_time_of_day_completes_short_times_but_gives_no_date(name):
    data = written(name, [old_plot(1, NOON - 2), old_plot(1, NOON + 2)])
    assert seconds(read(data, date=dt.date(2024, 2, 28)), MIDNIGHT) == [NOON - 2, NOON + 2]
    assert ["--date" in notice for notice in read(data).notices] == [True]


@pytest.mark.parametrize("name", [*WRITERS, "hex"])
def test_framing_applies_to_queue_messages(name):
    frames, plots = bodies(random.Random(3), 8)
    frame = WRITERS[name][1] if name in WRITERS else lambda body: body.hex(" ").encode() + b"\n"
    messages = [b"".join(map(frame, frames[at : at + 2])) for at in range(0, 8, 2)] + [b"?"]
    reading = MessageReader().read(messages, range(5), "queue", Config(framing=name), DayClock())
    assert (numbers(reading), rejections(reading)) == (list(range(plots)), [("damaged", 4)])


def test_an_unknown_framing_lists_the_names():
    with pytest.raises(TrackbeamError, match=r"one of raw ioss .* gps .*hex, not 'tape'"):
        read(block(48, quick_plot(0)), framing="tape")
