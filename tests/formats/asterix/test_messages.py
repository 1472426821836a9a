import datetime as dt
import io
import json
from pathlib import Path

from tests.formats.asterix.samples import (
    MIDNIGHT,
    NOON,
    foreign,
    frames,
    numbers,
    old_plot,
    pcap,
    rejections,
    seconds,
    traffic,
)
from tests.formats.asterix.samples import service as service_message
from trackbeam.config import Config
from trackbeam.formats.asterix import MessageReader, recorded_blocks
from trackbeam.times.times_of_day import DayClock

BLOCKS = traffic()
STATE_V1 = Path(__file__).parents[2] / "fixtures" / "asterix_state_v1.json"


def read_messages(messages, reader=None, clock=None):
    offsets = range(100, 100 + len(messages))
    reader, clock = reader or MessageReader(), clock or DayClock()
    return reader.read(messages, offsets, "queue", Config(), clock)


def test_plots_and_damage_have_their_messages_offset():
    messages = [BLOCKS[0] + BLOCKS[1], BLOCKS[2][:-1], b"", b"hello", BLOCKS[4] + b"trailer!"]
    reading = read_messages(messages)
    assert numbers(reading) == [0, 1, 4, 5]
    assert reading.detections["place"].to_pylist() == [100, 100, 104, 104]
    assert rejections(reading) == [("damaged", 101), ("damaged", 102), ("damaged", 103)]


def test_no_messages_and_very_many():
    assert len(read_messages([]).detections) == 0
    reading = read_messages([BLOCKS[0] * 1000] * 120)
    assert reading.detections["place"].to_pylist() == [100 + n // 2000 for n in range(240_000)]


def test_service_times_outlast_a_checkpoint():
    reader = MessageReader()
    read_messages([service_message(9000)], reader)
    restored = MessageReader(json.loads(json.dumps(reader.to_dict())))
    assert seconds(read_messages([old_plot(1, 9001)], restored)) == [9001]


def test_the_first_version_of_the_state_still_opens():
    state = json.loads(STATE_V1.read_text())  # Saved just before the midnight after 2024-02-28.
    reader, clock = MessageReader(state["reader"]), DayClock.from_dict(state["clock"])
    assert seconds(read_messages([old_plot(1, 2)], reader, clock), MIDNIGHT) == [86_402]


def test_recorded_blocks_come_bare_and_timed():
    blocks = [foreign(), old_plot(1, NOON - 1), service_message(NOON), *BLOCKS[2:6]]
    times = [MIDNIGHT + NOON + offset for offset in (-1, -1, 0, 2, 2, 4, 4)]
    framed = b"".join(b"header" + data for data in blocks)
    for data, date in [(pcap(frames(blocks)), None), (framed, dt.date(2024, 2, 28))]:
        recorded = recorded_blocks(io.BytesIO(data), Config(date=date), DayClock(date))
        assert list(recorded) == list(zip(times, blocks, strict=True))
