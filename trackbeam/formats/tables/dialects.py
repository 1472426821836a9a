"""The delimiter and the header of a text table, found from its first lines.

The header is the line that names the most roles, by any delimiter, so titles above it do no harm.
If no line names two, the delimiter is the one that splits most lines into the same number of
fields, and the first such line is the header, unless it is mostly numbers. Then the table has none.
"""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from trackbeam.config import Config
from trackbeam.formats.tables import headers, vocabulary
from trackbeam.formats.tables.layout import NO_COLUMN
from trackbeam.formats.tables.problems import InputError

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
HEAD_LINES = 1000  # The header must be within this many lines of the top.
# A number, a date or a time. Its only letters are an exponent's E, and ISO 8601's T and Z.
_VALUE = re.compile(r"[+-]?[.,]?\d[^a-df-su-y]*$", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    header: tuple[str, ...]  # As written, without the blanks that trailing separators give.
    names: tuple[str, ...]  # The same, with the units of a row below it.
    first_line: int  # The number of the first line of data.
    width: int  # How many fields most lines have, those blanks included.
    has_header: bool = True  # Without one, the columns are named by their numbers from 1.


def split_fields(record: str, delimiter: str) -> list[str] | None:
    """A record's fields, trimmed; None if a quoted one is not closed as it should be.

    The csv module will not do: it has one size limit for the whole process, and it either refuses
    padding after a closing quote or accepts anything there.
    """
    if delimiter == " ":
        record = record.strip()
    if '"' not in record:
        fields = record.split() if delimiter == " " else record.split(delimiter)
        return [field.strip() for field in fields]
    end = r"[ \t]+" if delimiter == " " else re.escape(delimiter)
    pad = "" if delimiter == " " else " *"
    bare = r"[^ \t\n]*" if delimiter == " " else rf"[^{end}\n]*"
    field = re.compile(rf'(?:{pad}=?"((?:[^"]|"")*+)"{pad}|(?!{pad}")({bare}))(?:({end})|\Z)')
    fields, position = [], 0
    while found := field.match(record, position):
        fields.append((found[2] if found[1] is None else found[1].replace('""', '"')).strip())
        if found[3] is None:
            return fields
        position = found.end()
    return None


def without_trailing_blanks(fields: Sequence[str]) -> tuple[str, ...]:
    end = len(fields)
    while end and not fields[end - 1]:
        end -= 1
    return tuple(fields[:end])


def find_dialect(lines: Sequence[str], config: Config) -> Dialect:
    # Leave out flags such as --column time=1, or a row of data that holds a 1 could pass for a
    # header.
    words = {role: name for role, name in config.columns.items() if not name.isdecimal()}
    named = named_header(lines, dataclasses.replace(config, columns=words))
    if not named and (dialect := _without_header(lines, config)):
        return dialect
    delimiter, index, height = named_header(lines, config) or _likely_header(lines)
    fields = split_fields("\n".join(lines[index : index + height]), delimiter) or []
    if delimiter == " " and fields[0] == "#":
        del fields[0]
    header = without_trailing_blanks(fields)
    if len(header) > headers.MAX_COLUMNS:
        raise InputError(f"has {len(header):,} columns; the limit is {headers.MAX_COLUMNS:,}.")
    names, index = header, index + height
    below = [split_fields(line, delimiter) or [] for line in lines[index : index + 50]]
    if below and _is_row_of_units(below[0], len(header)):
        units = [*below.pop(0), *[""] * len(header)]
        names = tuple(
            vocabulary.with_unit(name, unit) for name, unit in zip(header, units, strict=False)
        )
        index += 1
    widths = Counter(len(row) for row in below if len(header) <= len(row) <= headers.MAX_COLUMNS)
    width = widths.most_common(1)[0][0] if widths else len(header)
    return Dialect(delimiter, header, names, index + 1, width)


def _without_header(lines: Sequence[str], config: Config) -> Dialect | None:
    """The dialect of a table whose first full line is already a row of values."""
    uncommented = ["" if line.startswith("#") else line for line in lines]
    try:
        delimiter, index, _ = _likely_header(uncommented)
    except InputError:
        return None
    rows = [split_fields(line, delimiter) or [] for line in uncommented[index : index + 50]]
    first = without_trailing_blanks(rows[0])
    width = min(max(len(without_trailing_blanks(row)) for row in rows), len(rows[0]))
    numbers = tuple(str(number) for number in range(width + 1))
    if (
        2 * sum(bool(_VALUE.match(field)) for field in first) < len(first)
        or width > headers.MAX_COLUMNS
    ):
        return None
    # A row of numbers is still a header if it is a data frame's 0, 1, 2, or if --column names one
    # of its fields. So is a line above it in which --column names a field.
    asked = set(config.columns.values()) - {*numbers[1:], NO_COLUMN}
    if tuple(filter(None, first)) in (numbers[1:], numbers[:-1], numbers[:-2]) or asked & {*first}:
        return None
    if any(set(split_fields(line.lstrip("# "), delimiter) or ()) & asked for line in lines[:index]):
        return None
    return Dialect(delimiter, numbers[1:], numbers[1:], index + 1, len(rows[0]), has_header=False)


def named_header(lines: Sequence[str], config: Config) -> tuple[str, int, int] | None:
    """The delimiter, index and line count of the header that names the most roles, if 2 or more."""
    best, most = None, 1
    for index, line in enumerate(lines):
        if not re.search(r"[^\W\d]{2}", line) and not config.columns:
            continue
        for delimiter in DELIMITERS:
            if delimiter not in line and '"' not in line:
                continue
            fields, height = _record_at(lines, index, delimiter)
            if len(fields) > headers.MAX_COLUMNS:
                return delimiter, index, height
            roles = headers.count_required_roles(fields, config)
            # A title in words may name the roles too, but the lines below it do not match it.
            if roles > most and _fits_below(lines, index + height, delimiter, fields):
                best, most = (delimiter, index, height), roles
                if roles == len(headers.REQUIRED_ROLES):
                    return best
        if best and index > best[1] + 20:
            break
    return best


def _record_at(lines: Sequence[str], index: int, delimiter: str) -> tuple[list[str], int]:
    """The fields that start at a line, and how many lines they span, as cells may have several."""
    for height in range(1, 13):
        fields = split_fields("\n".join(lines[index : index + height]), delimiter)
        if fields is not None:
            return fields, height
    return [], 1


def _fits_below(lines: Sequence[str], start: int, delimiter: str, fields: list[str]) -> bool:
    below = [line for line in lines[start : start + 20] if line.strip()]
    if delimiter != " ":
        return not below or any(delimiter in line for line in below)
    width = len(fields) - (fields[0] == "#")
    return not below or any(len(split_fields(line, " ") or ()) == width for line in below)


def _likely_header(lines: Sequence[str]) -> tuple[str, int, int]:
    """With unknown headers: the first full line, by the delimiter that splits most lines alike."""
    options = []
    for delimiter in DELIMITERS:
        rows = [split_fields(line, delimiter) or [] for line in lines[:200]]
        widths = Counter(len(without_trailing_blanks(row)) for row in rows)
        if wide := [(count, width) for width, count in widths.items() if width > 1]:
            count, width = max(wide)
            full = (i for i, row in enumerate(rows) if len(without_trailing_blanks(row)) >= width)
            # Decimal commas may also split every line alike, so a comma loses a tie.
            merit = width >= 4, delimiter != " ", count, delimiter != ",", width
            options.append((merit, delimiter, next(full)))
    if not options:
        raise InputError(
            "is text, but not a table: no line is divided by commas, semicolons or tabs."
        )
    _, delimiter, index = max(options)
    return delimiter, index, 1


def _is_row_of_units(fields: Sequence[str], width: int) -> bool:
    has_digit = any(character.isdigit() for field in fields for character in field)
    units, filled = (
        sum(map(vocabulary.is_unit, fields)),
        sum(bool(f.strip("-[]()")) for f in fields),
    )
    return len(without_trailing_blanks(fields)) <= width and (
        units >= min(2, filled) > 0 and not has_digit
    )
