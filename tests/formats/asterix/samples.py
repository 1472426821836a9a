"""ASTERIX made by libasterix, and the containers that it comes in."""

import datetime as dt
import io
import struct
from collections import Counter

import pyarrow as pa
from asterix.generated import Cat_001_1_4, Cat_002_1_2, Cat_034_1_29, Cat_048_1_32

from trackbeam.config import Config
from trackbeam.formats.asterix import read_asterix
from trackbeam.schema.detections import Reading, join_rows
from trackbeam.times.times_of_day import DayClock

MIDNIGHT = int(dt.datetime(2024, 2, 28, tzinfo=dt.UTC).timestamp())
NOON = 43_200
SENSOR = 0x1481


def block(category, *records):
    body = b"".join(records)
    return bytes([category]) + (len(body) + 3).to_bytes(2) + body


def record(profile, items):
    present = {name: value for name, value in items.items() if value is not None}
    return profile.create(present).unparse().to_bytes()


def ticks(seconds):
    return round(seconds * 128) % (86_400 * 128)


def plot(number, seconds=NOON, **items):
    """A CAT048 record. An item is given as i090=VALUE, and None leaves it out."""
    usual = {
        "010": SENSOR,
        "140": ticks(seconds),
        "020": ((5, 0, 0, 0, 0, None),),
        "040": (2560 + (number or 0), 16_384),
        "070": 0o1234,
        "090": 1400,
        "161": number,
    }
    return record(Cat_048_1_32.cv_record, usual | {k[1:]: v for k, v in items.items()})


def old_plot(number, seconds, sensor=SENSOR):
    """A CAT001 block: a track, or without a number a plot."""
    items = {
        "010": sensor,
        "020": ((int(number is not None), 0, 2, 0, 0, 0, None),),
        "161": number,
        "040": (1280, 16_384),
        "070": 0o1234,
        "141": None if seconds is None else ticks(seconds) & 0xFFFF,
    }
    return block(1, record(Cat_001_1_4.cv_uap.spec("plot" if number is None else "track"), items))


def service(seconds, category=2, sensor=SENSOR):
    profile = (Cat_002_1_2 if category == 2 else Cat_034_1_29).cv_record
    return block(category, record(profile, {"010": sensor, "000": 2, "030": ticks(seconds)}))


def foreign(category=62, length=40):
    return block(category, b"\xbb\x3d\x42" + bytes(range(100, 94 + length)))


def traffic(count=12):
    """Blocks of plots numbered from 0, with service messages and system tracks among them."""
    blocks = []
    for number in range(0, count, 2):
        blocks.append(block(48, plot(number, NOON + number), plot(number + 1, NOON + number)))
        blocks.append(
            service(NOON + number, 34) if number % 4 else foreign(length=20 + number % 50)
        )
    return blocks


class Trickle(io.RawIOBase):
    """A stream that cannot seek and gives less than it is asked for."""

    def __init__(self, data):
        self._data = io.BytesIO(data)

    def read(self, size):
        return self._data.read(min(size, 50_001))


def read(data, piece_size=1 << 22, **settings):
    config = Config(**settings)
    pieces = list(read_asterix(Trickle(data), "file", config, DayClock(config.date), piece_size))
    return joined(pieces)


def joined(pieces):
    return Reading(
        join_rows([piece.detections for piece in pieces]),
        pa.concat_tables([piece.rejected for piece in pieces]),
        sum((piece.passed_over for piece in pieces), Counter()),
        tuple(notice for piece in pieces for notice in piece.notices),
    )


def numbers(reading):
    return [int(track) for track in reading.detections["track_id"].to_pylist()]


def seconds(reading, since=0):
    return [time / 1e6 - since for time in reading.detections["time"].cast(pa.int64()).to_pylist()]


def rejections(reading):
    return [(row["reason"], row["place"]) for row in reading.rejected.to_pylist()]


def udp(payload, port=8600):
    return struct.pack(">4H", 4000, port, len(payload) + 8, 0) + payload


def ipv4(payload, protocol=17, ident=0, offset=0, more=False, options=b""):
    words, flags = 5 + len(options) // 4, more << 13 | offset // 8
    fields = 0x40 | words, 0, 4 * words + len(payload), ident, flags, 64, protocol, 0
    return (
        struct.pack(">BBHHHBBH", *fields) + bytes([10, 0, 0, 1, 239, 0, 0, 1]) + options + payload
    )


def ipv6(payload, protocol=17, ident=0, offset=0, more=False):
    if offset or more:
        payload, protocol = struct.pack(">BxHI", protocol, offset | more, ident) + payload, 44
    return struct.pack(">IHBB", 6 << 28, len(payload), protocol, 64) + bytes(range(32)) + payload


def ethernet(packet, tags=b"", kind=None):
    kind = kind or (0x0800 if packet[0] >> 4 == 4 else 0x86DD)
    return (bytes(range(12)) + tags + kind.to_bytes(2) + packet).ljust(60, b"\xaa")


def frames(payloads, port=8600):
    return [ethernet(ipv4(udp(payload, port))) for payload in payloads]


def pcap(packets, link=1, order="<", nanoseconds=False, snap=65_535, clock=MIDNIGHT + NOON):
    magic, fraction = (0xA1B23C4D, 999_999_999) if nanoseconds else (0xA1B2C3D4, 999_999)
    parts = [struct.pack(order + "IHH8xII", magic, 2, 4, snap, link)]
    for packet in packets:
        sizes = len(packet[:snap]), len(packet)
        parts.append(struct.pack(order + "4I", clock, fraction, *sizes) + packet[:snap])
    return b"".join(parts)


def pcapng_block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    length = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + length + body + length


def pcapng(packets, links=(1,), order="<", clock=MIDNIGHT + NOON):
    """Packets go to the interfaces in turn. All but the first count nanoseconds."""
    parts = [(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))]
    for interface, link in enumerate(links):
        options = struct.pack(order + "HH4sHHB3x4x", 2, 3, b"eth", 9, 1, 9) if interface else b""
        parts.append((1, struct.pack(order + "HxxI", link, 0) + options))
    for index, packet in enumerate(packets):
        interface = index % len(links)
        time = divmod(clock * (10**9 if interface else 10**6), 2**32)
        parts.append((6, struct.pack(order + "5I", interface, *time, *[len(packet)] * 2) + packet))
    parts.append((5, bytes(12)))  # Statistics.
    return b"".join(pcapng_block(kind, body, order) for kind, body in parts)
