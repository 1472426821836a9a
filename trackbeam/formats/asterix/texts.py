"""Decoded numbers as columns of text, null where ABSENT.

Text is a large part of the cost of a plot, so the common kinds are written straight into Arrow's
buffers by compiled code.
"""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from trackbeam.compiled import compiled
from trackbeam.formats.asterix.uaps import ABSENT, Bytes, Rows

_DIGITS = np.frombuffer(b"0123456789ABCDEF", np.uint8)
# ICAO Annex 10's alphabet of six bits. A question mark stands for each code that it does not use.
_LETTERS = np.frombuffer(
    b"?ABCDEFGHIJKLMNOPQRSTUVWXYZ????? ???????????????0123456789??????", np.uint8
)
_SPACE, _UNUSED = b" ?"
_MOST_CHARACTERS = 8  # Of a callsign, and of any 24-bit number.


def encoded(values: np.ndarray) -> pa.DictionaryArray:
    if len(values) and values.min() == values.max():  # One radar, as a rule.
        return pa.DictionaryArray.from_arrays(
            np.zeros(len(values), np.int32), values[:1], safe=False
        )
    return pa.array(values).dictionary_encode()


def spelt(values: Rows, spell: Callable[[int], str]) -> pa.Array:
    """Any spelling, which is worked out once for each distinct value."""
    distinct = encoded(values)
    words = [None if value == ABSENT else spell(value) for value in distinct.dictionary.to_pylist()]
    if len(words) == 1 and words[0]:
        word = words[0].encode()
        ends = np.arange(0, len(word) * (len(values) + 1), len(word), dtype=np.int32)
        return _column(ends, np.frombuffer(word * len(values), np.uint8))
    return pa.array(words, pa.string()).take(distinct.indices)


def in_digits(values: Rows, base: int, width: int = 1, prefix: str = "") -> pa.Array:
    """Numbers of `width` digits in base 8 or 16; or in base 10, of up to five with no padding."""
    ends = np.zeros(len(values) + 1, np.int32)
    text = np.empty(len(values) * (len(prefix) + _MOST_CHARACTERS), np.uint8)
    _write_digits(values, base, width, np.frombuffer(prefix.encode(), np.uint8), ends, text)
    return _column(ends, text)


def callsigns(starts: Rows, finishes: Rows) -> pa.Array:
    """From the two halves of each, of four letters. A blank one is null."""
    ends = np.zeros(len(starts) + 1, np.int32)
    text = np.empty(len(starts) * _MOST_CHARACTERS, np.uint8)
    _write_callsigns(starts, finishes, ends, text)
    return _column(ends, text)


def _column(ends: Rows, text: Bytes) -> pa.Array:
    """Row i is text[ends[i]:ends[i + 1]], or null if that is empty."""
    is_valid = ends[1:] != ends[:-1]
    valid = None if is_valid.all() else pa.py_buffer(np.packbits(is_valid, bitorder="little"))
    buffers = pa.py_buffer(ends), pa.py_buffer(text[: ends[-1]])
    return pa.StringArray.from_buffers(len(is_valid), *buffers, valid)


@compiled
def _write_digits(
    values: Rows, base: int, width: int, prefix: Bytes, ends: Rows, text: Bytes
) -> None:
    at, bits = 0, 4 if base == 16 else 3
    for row in range(len(values)):
        if values[row] != ABSENT:
            for character in prefix:
                text[at] = character
                at += 1
            value, digits = np.uint64(values[row]), width
            if base == 10:  # Dividing by a constant is several times faster than by `base`.
                number = values[row]
                digits = 1 + (number > 9) + (number > 99) + (number > 999) + (number > 9999)
            for place in range(at + digits - 1, at - 1, -1):
                rest = value // np.uint64(10) if base == 10 else value >> np.uint64(bits)
                text[np.uint64(place)] = _DIGITS[value - rest * np.uint64(base)]
                value = rest
            at += digits
        ends[row + 1] = at


@compiled
def _write_callsigns(starts: Rows, finishes: Rows, ends: Rows, text: Bytes) -> None:
    at = 0
    for row in range(len(starts)):
        if starts[row] != ABSENT:
            code, first, end = np.int64(starts[row]) << 24 | finishes[row], at, at
            for shift in range(42, -1, -6):  # Blanks at either end are left out.
                letter = _LETTERS[np.uint64(code >> shift & 63)]
                is_blank = (letter == _SPACE) | (letter == _UNUSED)
                text[np.uint64(at)] = letter
                at += not (is_blank and at == first)
                end = end if is_blank else at
            at = end
        ends[row + 1] = at
