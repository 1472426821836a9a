"""Reads ids, numbers and flags from Arrow columns of any type, each cell on its own."""

import contextlib
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# What spreadsheets, databases and data frames write for "no value", in lower case.
_MISSING_WORDS = "n/a #n/a na <na> n.a. nan nat null (null) none nil \\n - -- \u2013 \u2014"
_MISSING = pc.SetLookupOptions(pa.array(["", *_MISSING_WORDS.split()]))
# What exports write for a missing id. NA and None are left alone: they may be real ids.
NO_ID = ("N/A", "n/a", "#N/A", "NULL", "null", "NaN", "nan", "<NA>", "\\N")
_THOUSANDS_SEPARATORS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019"
# 1,234 and 1.234 are each a thousand in one country and one in another.
AMBIGUOUS_NUMBER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
EXACT_FLOATS = 2.0**53  # From here on, a float64 cannot hold every integer.
NULL_TEXT = pa.scalar(None, pa.string())
# What spreadsheets and databases write for true and false, in the commonest languages.
_TRUE = "true t yes y on x wahr ja vrai oui verdadero verdadeiro vero sí si sim waar sant"
_FALSE = "false f no n off falsch nein faux non falso não onwaar nee falskt"
_ZERO = pa.scalar(0, pa.int32())


class ColumnTypeError(Exception):
    """A column's type cannot hold what its role needs."""


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, with dictionaries expanded and every kind of text as `string`."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    if pa.types.is_run_end_encoded(column.type):
        return plain(pc.run_end_decode(column))
    if is_text(column.type) and column.type != pa.string():
        try:
            return column.cast(pa.string())
        except pa.ArrowInvalid:
            raise ColumnTypeError from None
    return column


def is_text(kind: pa.DataType) -> bool:
    """Whether values of this type are read from their spelling."""
    if pa.types.is_dictionary(kind):
        return is_text(kind.value_type)
    spelled = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())
    return kind in spelled or pa.types.is_null(kind)


def mask(flags: pa.Array) -> np.ndarray:
    """A boolean array as NumPy, with null as false."""
    return (flags.fill_null(False) if flags.null_count else flags).to_numpy(zero_copy_only=False)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return mask(pc.match_substring_regex(text, pattern))


def present(text: pa.Array) -> pa.Array:
    """Text without its padding, and null where it spells "no value"."""
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.is_in(pc.utf8_lower(text), options=_MISSING), NULL_TEXT, text)


def read_ids(column: pa.Array) -> tuple[pa.Array, np.ndarray | None]:
    """Ids as text, null where blank, and a mask of the floats too large to be exact ids."""
    if column.type == pa.string():
        text = pc.utf8_trim_whitespace(column)
        lengths = pc.binary_length(text)
        if lengths.null_count or not lengths.to_numpy().all():
            text = pc.if_else(pc.equal(lengths, _ZERO), NULL_TEXT, text)
        return text, None
    if pa.types.is_floating(column.type):
        values = read_numbers(column)[0]
        exact = np.abs(values) < EXACT_FLOATS
        whole = exact & (values == np.floor(values))
        text = pa.array(np.where(whole, values, 0).astype(np.int64), mask=~whole).cast(pa.string())
        if (exact & ~whole).any():
            text = pc.coalesce(text, pa.array(values, mask=~exact).cast(pa.string()))
        return text, ~exact & ~np.isnan(values)
    if pa.types.is_integer(column.type) or pa.types.is_decimal(column.type):
        return column.cast(pa.string()), None
    if str(column.type) == "extension<arrow.uuid>":
        return pa.array([value and str(value) for value in column.to_pylist()], pa.string()), None
    raise ColumnTypeError


def read_numbers(
    column: pa.Array, decimal: str | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values as floats, NaN where there is none, and a mask of text that is not a number."""
    kind = column.type
    if pa.types.is_decimal(kind):
        return _floats(column.cast(pa.string())), None  # The direct cast does not round correctly.
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return _floats(column), None
    if kind != pa.string():
        raise ColumnTypeError
    if decimal != ",":
        with contextlib.suppress(pa.ArrowInvalid):
            _floats(column[:64])  # A cast is slow to fail on a long column of bad values.
            return _floats(column), None
    text = present(column)
    spelled = pointed(text, decimal)
    return _floats(spelled), mask(text.is_valid()) & mask(spelled.is_null())


def read_flags(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Which rows say true, and which hold something that is neither true, false nor blank."""
    if pa.types.is_boolean(column.type):
        return mask(column), np.zeros(len(column), bool)
    if column.type == pa.string():
        text = pc.utf8_lower(present(column))
        is_true = mask(pc.is_in(text, pa.array(_TRUE.split()))) | matches(text, r"^-?1([.,]0*)?$")
        is_false = mask(pc.is_in(text, pa.array(_FALSE.split()))) | matches(text, r"^0([.,]0*)?$")
        return is_true, mask(text.is_valid()) & ~is_true & ~is_false
    values = np.abs(read_numbers(column)[0])  # Access and Visual Basic write -1 for true.
    return values == 1, (values > 0) & (values != 1)


def pointed(text: pa.Array, decimal: str | None) -> pa.Array:
    """Numbers respelled with a point and no grouping; null for any other text."""
    mark = decimal or "."
    simple = matches(text, _simple_number(mark))
    if simple.sum() + text.null_count < len(text):
        text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
        grouped = matches(text, _grouped_number(mark))
        if decimal is None:
            grouped &= ~matches(text, AMBIGUOUS_NUMBER)
        bare = pc.replace_substring_regex(text, f"[{_separators(mark)}]", "")
        text = pc.if_else(grouped | matches(text, _simple_number(mark)), bare, NULL_TEXT)
    return pc.replace_substring(text, ",", ".") if mark == "," else text


def are_numbers(text: pa.Array, mark: str) -> np.ndarray:
    """Which values can be read as numbers with this decimal mark."""
    return matches(text, f"{_simple_number(mark)}|{_grouped_number(mark)}")


def _simple_number(mark: str) -> str:
    point = re.escape(mark)
    return rf"(?i)^[+-]?((\d+({point}\d*)?|{point}\d+)(e[+-]?\d+)?|inf|infinity|nan)$"


def _grouped_number(mark: str) -> str:
    return rf"^[+-]?[1-9]\d{{0,2}}([{_separators(mark)}]\d{{3}})+({re.escape(mark)}\d*)?$"


def _separators(mark: str) -> str:
    return _THOUSANDS_SEPARATORS + ("," if mark == "." else ".")


def _floats(column: pa.Array) -> np.ndarray:
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    return column.to_numpy(zero_copy_only=False)
