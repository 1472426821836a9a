"""Finds the sentences on a log's lines, splits them into fields and verifies their checksums."""

import functools
import math
import operator
import re
from collections.abc import Iterator
from typing import NamedTuple

_SENTENCE = re.compile(r"[$!]([A-Z][A-Z0-9]{3,8},[^$!*\\]*)(?:\*([0-9A-Fa-f]{0,2}))?")
# A spreadsheet may have saved a sentence with quotes or other separators. The commas are put back,
# and the checksum shows whether that restored the original.
_RESPELT = re.compile(r'[$!][A-Z]{5}(?:"|[;\t]|, )')
_SEPARATOR = re.compile(r'"?[,;\t] ?"?')
# What is left of a cut sentence: a target's first fields, a checksum, or the opening $ or !. A bare
# RATTM does not count, as a logger may write that before the sentence, in a column of its own.
_REMNANT = re.compile(r"T(?:TM|LL), ?\d+(?:,[\d.]|,?$)|\*[0-9A-F]{2}\W*$|^[$!]")
DATAGRAM_HEADER = b"UdPbC\0"  # Each datagram of IEC 61162-450 starts with this.
_MESSAGE = re.compile(rb"UdPbC\0|(?![\s\[]*[{])[\t\n\r -~]{0,200}?[$!][A-Z][A-Z0-9]{3,8},")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)", re.ASCII)
_ANGLE = re.compile(r"(\d{1,3})([0-5]\d(?:\.\d*)?)", re.ASCII)  # Degrees, then minutes.
_PADDED_FIELDS = 16  # Short sentences are padded to this, so that any field that is read exists.
_SAMPLE_LINES = 200


class Sentence(NamedTuple):
    before: str  # A logger's time stamp, or a tag block.
    talker: str
    kind: str
    fields: list[str]  # Numbered from 1, as in the standard, and empty where left out.
    is_sound: bool | None  # Whether its checksum matches; None if it has none.
    after: str  # The rest of the line, where some loggers put their stamp.


def is_nmea_message(message: bytes) -> bool:
    """Whether a queue's message, or a datagram, holds sentences rather than JSON or ASTERIX."""
    return bool(_MESSAGE.match(message))


def looks_like_nmea(start: str) -> bool:
    """Whether most lines at the start of a text have a sentence."""
    lines = [line for line in start.splitlines() if is_content(line)][:_SAMPLE_LINES]
    found = [sentence for line in lines for sentence in sentences(line)]
    # A header such as "$Time,..." has no checksum.
    vouched = any(each.is_sound is not None or each.kind in ("TTM", "TLL") for each in found)
    return vouched and (
        2 * len(found) >= len(lines) or sum(each.is_sound is True for each in found) > 9
    )


def is_content(line: str) -> bool:
    return bool(line.strip(' \t,;"')) and not line.lstrip().startswith(("#", "//"))


def is_remnant(line: str) -> bool:
    """Whether a line without a sentence looks like what is left of one."""
    return bool(_REMNANT.search(line))


def sentences(line: str) -> Iterator[Sentence]:
    """The sentences on a line. There are several where a line break was lost."""
    at = 0
    if respelt := _RESPELT.search(line):
        line = line[: respelt.start()] + _SEPARATOR.sub(",", line[respelt.start() :])
    matches = list(_SENTENCE.finditer(line))
    for found in matches:
        body, checksum = found.groups()
        fields = [field.strip(' \t"') for field in body.split(",")]
        fields += [""] * (_PADDED_FIELDS - len(fields))
        talker = "P" if body[0] == "P" else body[:2]  # A maker's own sentences have no talker.
        kind = fields[0] if talker == "P" else fields[0][2:]
        is_sound = None if checksum is None else sums_to(body, checksum)
        after = line[found.end() :] if found is matches[-1] else ""
        yield Sentence(line[at : found.start()], talker, kind, fields, is_sound, after)
        at = found.end()


def number(field: str) -> float:
    """NaN unless the field is a plain decimal."""
    return float(field) if _NUMBER.fullmatch(field) else math.nan


def degrees(fields: list[str]) -> list[float] | None:
    """A latitude and a longitude from four fields such as 5001.08,N,00100.84,W."""
    angles = []
    for at, sides, limit in ((0, "NS", 90), (2, "EW", 180)):
        text, side = fields[at : at + 2]
        found = _ANGLE.fullmatch(text)
        angle = int(found[1]) + float(found[2]) / 60 if found else math.inf
        if angle > limit or side not in tuple(sides):
            return None
        angles.append(angle if side == sides[0] else -angle)
    return angles


def sums_to(body: str, checksum: str) -> bool:
    # A name with an accent may have been sent, and so checksummed, in either encoding.
    return any(
        f"{functools.reduce(operator.xor, body.encode(encoding, 'replace')):02X}"
        == checksum.upper()
        for encoding in ("utf-8", "cp1252")
    )
