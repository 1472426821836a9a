"""CSV that a spreadsheet opens as it was meant: a row for each estimate."""

import codecs
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.errors import TrackbeamError
from trackbeam.output.results import as_text

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# Text that a spreadsheet would run, or turn into something else.
_NOT_LEFT_ALONE = "|".join(
    (
        r"^\s*[=+\-@\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}]|^[\t\r\n']",  # A formula, or the mark itself.
        r"^\s*(0\d+|\d{12,}|[\d.,]+e[+-]?\d+|\d*[.,]\d*0|[\d.,]+%)\s*$",  # 007, 4E1234, 1.10
        r"^\s*(\d\d?[/-](\d\d?|\d{4})|\d{4}[/-]\d\d?|\d+[/.-]\d\d?[/.-]\d+|\d+:[\d:.]+)\s*$",
        rf"^\s*({_MONTH}[ /-]?(\d\d?|\d{{4}})|\d\d?[ /-]?{_MONTH}|true|false)\s*$",
    )
)
_ROWS_AT_ONCE = 1 << 13


@dataclass(frozen=True)
class Style:
    decimal: str = "."  # With a comma, semicolons separate the cells.
    is_plain: bool = False  # For programs: no byte order mark, and text as it is.

    def __post_init__(self) -> None:
        if self.decimal not in (".", ","):
            raise TrackbeamError(f"--decimal must be . or , and not {self.decimal!r}.")


def write(pieces: Iterable[pa.Table], file: BinaryIO, style: Style) -> None:
    for index, piece in enumerate(pieces):
        if not index:
            file.write(b"" if style.is_plain else codecs.BOM_UTF8)  # Or Excel guesses a code page.
            file.write(_lines([pa.array([name]) for name in piece.column_names], style))
        for batch in piece.to_batches(_ROWS_AT_ONCE):
            file.write(_lines(batch.columns, style))


def _lines(columns: Sequence[pa.Array], style: Style) -> pa.Buffer:
    cells = [_cells(column, style).fill_null("") for column in columns]
    cells[-1] = pc.binary_join_element_wise(cells[-1], "\r\n", "")
    lines = pc.binary_join_element_wise(*cells, ";" if style.decimal == "," else ",")
    return pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "")[0].as_buffer()


def _cells(column: pa.Array, style: Style) -> pa.Array:
    kind = column.type
    if pa.types.is_timestamp(kind):
        text = column.cast(pa.timestamp(kind.unit)).cast(pa.string())
        text = pc.replace_substring(text, " ", "T")
        return pc.binary_join_element_wise(text, "Z", "") if kind.tz else text
    if pa.types.is_floating(kind):
        column = pc.if_else(pc.is_finite(column), column, None)
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind) or pa.types.is_integer(kind):
        text = column.cast(pa.string())
        return text if style.decimal == "." else pc.replace_substring(text, ".", ",")
    if pa.types.is_boolean(kind) or pa.types.is_temporal(kind):
        return as_text(column)
    if kind == pa.list_(pa.string()):  # Such as a fused row's sensors.
        column, kind = pc.binary_join(column, " "), pa.string()
    is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    encoded = (column.cast(pa.string()) if is_text else as_text(column)).dictionary_encode()
    return _as_cells(encoded.dictionary, style).take(encoded.indices)


def _as_cells(text: pa.Array, style: Style) -> pa.Array:
    if not style.is_plain:
        at_risk = pc.match_substring_regex(text, _NOT_LEFT_ALONE, ignore_case=True)
        text = pc.if_else(at_risk, pc.binary_join_element_wise("'", text, ""), text)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, r'[",;\t\r\n]|^ | $'), quoted, text)
