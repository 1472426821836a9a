"""Compiled walk through a recorder's frames, giving the spans to search for blocks.

A frame's header states its length, but a damaged length must not hide plots. So a header and
trailer are skipped only if the frame is confirmed: blocks exactly fill it, or it ends just where
the next certain frame starts. All other bytes are searched as a raw file is, and prove to be blocks
or damage.
"""

from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Indices
from trackbeam.compiled import compiled
from trackbeam.formats.asterix.blocks import END, FILE, FRAMES, FROM, UNTIL
from trackbeam.formats.asterix.layouts import TRAILER_BYTE, Frame
from trackbeam.formats.asterix.records import FAILED, block_end
from trackbeam.formats.asterix.scanner import make_spans
from trackbeam.formats.asterix.uaps import ABSENT, PUBLISHED, Bytes

_LONGEST_SEARCH = 1 << 17  # Bytes searched for the next frame: twice what a length can state.


class Frames(NamedTuple):
    spans: Indices
    starts: Indices  # Of each span's frame; ABSENT for bytes that are in none.
    parents: Indices  # The span that each was found in.


def split_frames(data: bytes, spans: Indices, frame: Frame) -> Frames:
    """What the frames in `spans` hold. Each span's FROM is moved on to where its walk stopped."""
    # At most two spans for each frame: its own, and one of stray bytes before it.
    capacity = 2 * int((spans[:, END] - spans[:, FROM]).sum()) // (frame.header + 3) + len(spans)
    found = np.empty((capacity + 2, 5), np.int64)
    count = _walk(np.frombuffer(data, np.uint8), spans, frame, found)
    first, stop, flows, starts, parents = found[:count].T
    return Frames(make_spans(first, stop, flows), starts, parents)


@compiled
def _walk(data: Bytes, spans: Indices, frame: Frame, found: Indices) -> int:
    count = 0
    for span in range(len(spans)):
        at, end = spans[span, FROM], spans[span, END]
        while at < spans[span, UNTIL]:
            after, is_filled = _frame_end(data, at, end, frame)
            resumed = after
            if not is_filled:
                resumed, limit = at + 1, min(end, at + _LONGEST_SEARCH)
                while resumed < limit and not _is_certain_frame(data, resumed, end, frame):
                    resumed += 1
            is_frame = resumed == after
            found[count, 0] = at + frame.header if is_frame else at
            found[count, 1] = after - frame.trailer if is_frame else resumed
            found[count, 2] = FRAMES if is_filled else FILE
            found[count, 3], found[count, 4] = at if is_frame else ABSENT, span
            at, count = resumed, count + 1
        spans[span, FROM] = at
    return count


@compiled
def _frame_end(data: Bytes, at: int, end: int, frame: Frame) -> tuple[int, bool]:
    """Where a frame ends, or FAILED; and whether blocks exactly fill it."""
    block = at + frame.header
    if block > end:
        return FAILED, False
    first, second = data[at + frame.length_at], data[at + frame.length_at + 1]
    after = at + frame.uncounted
    after += first * 256 + second if frame.big_endian else second * 256 + first
    stop = after - frame.trailer
    if stop < block or after > end:
        return FAILED, False
    for trailing in range(stop, after):
        if data[trailing] != TRAILER_BYTE:
            return FAILED, False
    if block == stop:
        return after, frame.trailer > 0
    # Filler, a run of one byte, would read as a frame and as a block of the same length.
    if data[block] == 0 or (first == second == data[block] and not frame.trailer):
        return FAILED, False
    while block < stop:
        block = block_end(data, block, stop)
    return after, block == stop


@compiled
def _is_certain_frame(data: Bytes, at: int, end: int, frame: Frame) -> bool:
    """Whether a frame certainly starts here.

    Blocks must fill it, the first of a published category. It must also have a trailer, end the
    span, or be followed by another filled frame.
    """
    if at + frame.header >= end or not PUBLISHED[data[at + frame.header]]:
        return False
    after, is_filled = _frame_end(data, at, end, frame)
    return is_filled and (
        frame.trailer > 0 or after == end or _frame_end(data, after, end, frame)[1]
    )
