"""Whole recordings and captures, read in order and in bounded memory."""

import dataclasses
import io
import math
from collections import Counter
from collections.abc import Iterator
from typing import BinaryIO, cast

import numpy as np

from trackbeam.config import Config, Site
from trackbeam.errors import Warned
from trackbeam.formats.asterix.captures import capture_format, read_capture
from trackbeam.formats.asterix.chains import Chains
from trackbeam.formats.asterix.hex_lines import looks_like_hex, read_hex_lines
from trackbeam.formats.asterix.layouts import HEX, LAYOUTS, framing_name, named_layout
from trackbeam.formats.asterix.plots import timestamps, to_reading
from trackbeam.formats.asterix.recognition import SAMPLE, find_layout
from trackbeam.formats.asterix.recordings import read_recording
from trackbeam.formats.asterix.scanner import Piece, read_fully
from trackbeam.formats.asterix.short_times import new_references, restore_times
from trackbeam.formats.asterix.uaps import (
    ABSENT,
    BLOCK,
    CATEGORY,
    EDITIONS,
    KIND,
    RECORD,
    SENSOR,
    TIME,
    have_position,
)
from trackbeam.formats.tables.decoding import Text
from trackbeam.formats.tables.problems import InputError
from trackbeam.prefetch import ahead
from trackbeam.schema.detections import Reading
from trackbeam.times.times_of_day import NO_TIME, DayClock

_WITH_PLOTS = (1, 10, 48)  # Categories.
PIECE_SIZE = 4 << 20
_PREVIEW = 1 << 20  # Several scans, even of a few busy radars.
_MOST_WAITING = 200_000  # Rows held back for a service message that may never come.


def looks_like_asterix(head: bytes) -> bool:
    """Whether a file's first 64 KiB, decompressed, are of a capture or of binary ASTERIX."""
    return capture_format(head) is not None or find_layout(head) is not None


def read_asterix(
    stream: BinaryIO,
    source: str,
    config: Config,
    clock: DayClock,
    piece_size: int = PIECE_SIZE,
    chains: Chains | None = None,
) -> Iterator[Reading]:
    """The plots of a decompressed file; `place` is a byte offset, or in hex a line.

    Files of one recording share their `clock` and `chains`.
    """
    told: set[str] = set()
    chains, editions = chains or Chains(), _Editions()
    # Scanning the bytes takes about as long as checking the plots, and the two can overlap.
    for piece in ahead(_with_whole_times(_open(stream, config, piece_size)[1])):
        editions.add(piece)
        reading = to_reading(piece, source, config, clock, chains)
        reading.notices = tuple(notice for notice in reading.notices if notice not in told)
        told.update(reading.notices)
        yield reading
    if complaint := editions.complaint():
        warning = f"{source} {complaint} Any that do fit may have been misread."
        yield Reading(notices=(Warned(warning),))


def preview_asterix(stream: BinaryIO, config: Config) -> list[tuple[str, Site]]:
    """The sites that radars state at the start of a file. It is an error if nothing decodes."""
    start = io.BytesIO(read_fully(stream, _PREVIEW))
    pieces, editions = list(_open(start, config, PIECE_SIZE)[1]), _Editions()
    for piece in pieces:
        editions.add(piece)
    if not any(len(piece.rows) for piece in pieces) and (complaint := editions.complaint()):
        raise InputError(complaint)
    return [site for piece in pieces for site in piece.sites]


def describe_asterix(stream: BinaryIO, config: Config) -> tuple[str, Counter[int]]:
    """A file's format in words, and its count of data blocks in each category."""
    config = dataclasses.replace(config, date_order="dmy")  # Any will do for counting.
    wording, pieces = _open(stream, config, PIECE_SIZE)
    categories: Counter[int] = Counter()
    for piece in pieces:
        categories.update(piece.rows[piece.block_starts(), CATEGORY].tolist())
        categories.update(damage.unfit for damage in piece.damage if damage.unfit)
    return wording, categories


def recorded_blocks(
    stream: BinaryIO, config: Config, clock: DayClock
) -> Iterator[tuple[float, bytes]]:
    """Each sound data block, without framing, and its time in Unix seconds.

    A block with no time of its own has that of the one before it, or else the one after.
    """
    references, latest = new_references(), np.nan
    for piece in _open(stream, config, PIECE_SIZE)[1]:
        restore_times(piece.rows, piece.arrivals, references, wait=False)
        first = piece.block_starts()
        rows = piece.rows[first]
        foreign = rows[:, KIND] != RECORD
        rows[foreign, TIME] = rows[foreign, SENSOR] = ABSENT
        micros = timestamps(rows, piece.arrivals[first], "the recording", config, clock)
        times = np.where(micros == NO_TIME, np.nan, micros / 1e6)
        if np.isnan(latest) and not np.isnan(times).all():
            latest = times[~np.isnan(times)][0]
        arrivals = np.nan_to_num(piece.arrivals[first])
        for time, arrival, at in zip(
            times.tolist(), arrivals.tolist(), rows[:, BLOCK].tolist(), strict=True
        ):
            latest = latest if math.isnan(time) else time
            length = int.from_bytes(piece.data[at + 1 : at + 3])
            known = arrival if math.isnan(latest) else latest
            yield float(known), piece.data[at : at + length]


class _Editions:
    """Tells blocks of an unknown edition from damaged ones, by how many of them fail."""

    def __init__(self) -> None:
        self._unfit: Counter[int] = Counter()
        self._sound = np.zeros(256, int)

    def add(self, piece: Piece) -> None:
        self._unfit.update(damage.unfit for damage in piece.damage if damage.unfit)
        is_plot = (piece.rows[:, KIND] == RECORD) & have_position(piece.rows)
        for category in _WITH_PLOTS:
            self._sound[category] += np.count_nonzero(
                is_plot & (piece.rows[:, CATEGORY] == category)
            )

    def complaint(self) -> str | None:
        for category, count in self._unfit.most_common():
            if category in _WITH_PLOTS and count > max(1, self._sound[category]):
                return (
                    f"holds ASTERIX CAT{category:03} blocks whose records fit no known edition; "
                    f"trackbeam knows {EDITIONS[category]}."
                )
        return None


class _Rewound(io.RawIOBase):
    """A stream with the bytes that were read from it put back."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def read(self, size: int = -1) -> bytes:
        return self._head.read(size) or self._rest.read(size)


def _open(stream: BinaryIO, config: Config, piece_size: int) -> tuple[str, Iterator[Piece]]:
    head = read_fully(stream, SAMPLE)
    if kind := capture_format(head):
        return f"ASTERIX in a {kind} capture", read_capture(stream, head, piece_size)
    named = named_layout(config.framing)
    if not (found := find_layout(head)):
        text = Text(cast(BinaryIO, _Rewound(head, stream)), head, config.encoding)
        if framing_name(config.framing) == HEX or looks_like_hex(text.start):
            return "ASTERIX as lines of hex", read_hex_lines(text, config)
    layout = named or found or LAYOUTS["raw"]
    return layout.wording, read_recording(stream, head, layout, config, piece_size)


def _with_whole_times(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """Restore CAT001 times, holding back the plots that come before their service message."""
    references, waiting = new_references(), None
    for piece in pieces:
        if waiting:
            piece.rows = np.concatenate([waiting.rows, piece.rows])
            piece.places = np.concatenate([waiting.places, piece.places])
            piece.arrivals = np.concatenate([waiting.arrivals, piece.arrivals])
        done = restore_times(piece.rows, piece.arrivals, references, wait=True)
        if len(piece.rows) - done > _MOST_WAITING:
            done += restore_times(piece.rows[done:], piece.arrivals[done:], references, wait=False)
        waiting = piece.split_off(done)
        yield piece
    if waiting:
        restore_times(waiting.rows, waiting.arrivals, references, wait=False)
        yield waiting
