"""Feeds the reader cut and corrupted bytes. Run with NUMBA_BOUNDSCHECK=1 and an empty cache."""

import functools
import io
import random
import sys

import numpy as np
import pytest

from tests.formats.asterix import samples
from tests.formats.asterix.test_captures import LINKS, fragments
from tests.formats.asterix.test_fixes import EDITIONS as FIX_EDITIONS
from tests.formats.asterix.test_fixes import random_fix
from tests.formats.asterix.test_layouts import WRITERS, written
from tests.formats.asterix.test_records import EDITIONS, random_record
from trackbeam.config import REPORT_KINDS, Config
from trackbeam.formats.asterix import (
    KEPT_FIELDS,
    MessageReader,
    looks_like_asterix,
    recorded_blocks,
)
from trackbeam.formats.asterix.records import block_end
from trackbeam.times.times_of_day import DayClock


@functools.cache
def sound_files():
    blocks = samples.traffic(60)
    return {
        "raw": b"".join(blocks),
        "framed": b"".join(b"header" + data for data in blocks),
        "pcap": samples.pcap(samples.frames(blocks)),
        "pcapng": samples.pcapng(samples.frames(blocks), (1, 1)),
    }


def corrupted(data, rng, edits, cut=True):
    data = bytearray(data)
    for _ in range(edits):
        at, size = rng.randrange(len(data) + 1), rng.choice([1, 1, 1, 2, 4, 30])
        new = rng.choice([rng.randbytes(size), b"\xff" * size, bytes(size), b"\x01" * size])
        data[at : at + rng.choice([size, size, size, 0])] = rng.choice([new, new, new, b""])
    return bytes(data[: rng.randrange(len(data) + 1)] if cut and rng.getrandbits(1) else data)


def inputs(rng):
    """Small files, whose last byte is where a read out of bounds shows."""
    blocks = [
        samples.block(edition.cv_category, random_record(edition, rng).unparse().to_bytes())
        for edition in EDITIONS * 8
    ] + [samples.foreign()] * 9
    blocks += [
        samples.block(edition.cv_category, random_fix(edition, rng).unparse().to_bytes())
        for edition in FIX_EDITIONS * 4
    ]
    pieces = fragments(samples.ipv4, 1, 0) + fragments(samples.ipv6, 1, 0)
    while True:
        some = rng.sample(blocks, rng.randint(1, 4))
        last = corrupted(some[-1][3:], rng, rng.randrange(3))  # Inside a sound block header.
        some.append(samples.block(some[-1][0], last))
        link, wrap = rng.choice(list(LINKS.values()))
        packets = [corrupted(wrap(data), rng, rng.randrange(2)) for data in some]
        for data in (
            b"".join(some),
            b"header".join(some),
            written(rng.choice(list(WRITERS)), some),
            samples.pcap(packets, link),
            samples.pcapng(packets, (link, link), rng.choice("<>")),
            samples.pcap(rng.sample(pieces, 4)),
        ):
            yield corrupted(data, rng, rng.randrange(4))


def main(count):
    with pytest.raises(IndexError):  # Shows that bounds are being checked.
        block_end(np.frombuffer(b"0", np.uint8), 0, 9)
    for number, data in zip(range(count), inputs(random.Random(0)), strict=False):
        looks_like_asterix(data)
        reading = samples.read(
            data, read=REPORT_KINDS if number % 4 else (), keep=KEPT_FIELDS.names
        )
        places = reading.detections["place"].to_pylist() + reading.rejected["place"].to_pylist()
        assert all(0 <= place <= len(data) for place in places), data
        if number % 7 == 0:
            MessageReader().read([data], [0], "queue", Config(fixes=number % 2 == 0), DayClock())
            list(recorded_blocks(io.BytesIO(data), Config(), DayClock()))
    print(count, "inputs")


if __name__ == "__main__":
    main(int(sys.argv[1]))
