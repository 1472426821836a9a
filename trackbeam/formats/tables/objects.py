"""JSON text to Python objects, and lists of Python values to Arrow columns."""

import contextlib
import functools
import json
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import orjson
import pyarrow as pa

from trackbeam.formats.tables.cells import EXACT_FLOATS
from trackbeam.formats.tables.nested import flattened
from trackbeam.formats.tables.pieces import Broken
from trackbeam.formats.tables.vocabulary import headers_called
from trackbeam.schema.python_values import for_json

_NONE = type(None)
_TYPES = (
    ({_NONE}, pa.null()),
    ({str, _NONE}, pa.string()),
    ({int, _NONE}, pa.int64()),
    ({int, float, _NONE}, pa.float64()),
)


@dataclass
class Objects:
    """Rows with their places, and what could not be made into rows."""

    rows: list[Mapping[str, Any]] = field(default_factory=list)
    places: list[int] = field(default_factory=list)
    broken: list[Broken] = field(default_factory=list)

    def add(self, value: Any, place: int) -> None:
        """Take one object, or each in an array."""
        for row in value if isinstance(value, list) else [value]:
            if isinstance(row, Mapping):
                self.rows.append(row)
                self.places.append(place)
            else:
                self.broken.append(Broken(place, "The row is not an object.", to_json(row)))


def parse_json(messages: Sequence[bytes | str], places: list[int]) -> Objects:
    """Each message is parsed alone, so that none can spoil another."""
    try:
        values = list(map(orjson.loads, messages))
        if set(map(type, values)) <= {dict}:
            return Objects(values, places)
    except orjson.JSONDecodeError:
        pass
    objects = Objects()
    for message, place in zip(messages, places, strict=True):
        try:
            objects.add(loads(message), place)
        except (ValueError, RecursionError) as error:
            raw = (
                message.decode(errors="backslashreplace") if isinstance(message, bytes) else message
            )
            cause = f" ({error.msg})" if isinstance(error, json.JSONDecodeError) else ""
            objects.broken.append(Broken(place, f"The text is not JSON{cause}.", _encodable(raw)))
    return objects


def loads(message: bytes | str) -> Any:
    try:
        return orjson.loads(message)
    except orjson.JSONDecodeError:
        return json.loads(message)  # It also takes NaN, Infinity and byte-order marks.


def to_json(value: Any) -> str:
    try:
        return _encodable(json.dumps(value, default=for_json, ensure_ascii=False))
    except (TypeError, ValueError, RecursionError):
        return f"({type(value).__name__})"


def values_called(rows: Sequence[Mapping[str, Any]], name: str) -> list[Any]:
    """Each row's value under this key or path, or under the same in another case or spacing."""
    return [row[name] if name in row else _value_like(row, name) for row in rows]


def _value_like(row: Mapping[str, Any], name: str) -> Any:
    key = _key_like(tuple(row), name)
    if key is None and "." in name:
        row = flattened(row)
        key = _key_like(tuple(row), name)
    return None if key is None else row[key]


@functools.lru_cache(maxsize=256)
def _key_like(keys: tuple[Any, ...], name: str) -> str | None:
    return next(iter(headers_called(name, [key for key in keys if isinstance(key, str)])), None)


def to_column(values: list[Any], mark: str = ".") -> pa.Array:
    """A typed column if the values are all text or all numbers, and otherwise a column of text."""
    types = set(map(type, values))
    kind = next((kind for allowed, kind in _TYPES if types <= allowed), None)
    if kind is not None:
        try:
            return pa.array(values, kind)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    return to_text(values, mark)


def to_text(values: list[Any], mark: str = ".") -> pa.Array:
    if set(map(type, values)) <= {str, _NONE}:
        with contextlib.suppress(UnicodeError):
            return pa.array(values, pa.string())
    return pa.array([_spelled(value, mark) for value in values], pa.string())


def to_ids(values: list[Any]) -> tuple[pa.Array, list[int]]:
    """A column of identifiers, and the indices of the values that cannot be one."""
    types = set(map(type, values))
    if types <= {str, int, _NONE}:
        return to_column(values), []
    unusable = [index for index, value in enumerate(values) if not _is_id(value)]
    known = [None if isinstance(v, float | np.floating) and np.isnan(v) else v for v in values]
    return to_text(known), unusable


def _is_id(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return not abs(float(value)) >= EXACT_FLOATS
    usable = str | bytes | numbers.Integral | Decimal | UUID | None
    return isinstance(value, usable) and not isinstance(value, bool)


def _spelled(value: Any, mark: str) -> str | None:
    if value is None or isinstance(value, str):
        return value and _encodable(value)
    if isinstance(value, float | np.floating):
        number = float(value)
        whole = number.is_integer() and abs(number) < EXACT_FLOATS
        return f"{number:.0f}" if whole else repr(number).replace(".", mark)
    if isinstance(value, Decimal):
        return str(value).replace(".", mark)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, int | list | dict):
        return to_json(value)
    if hasattr(value, "to_rfc3339"):  # Beam's Timestamp.
        return str(value.to_rfc3339())
    return _encodable(str(value))


def _encodable(text: str) -> str:
    """Escapes any lone surrogate, which JSON can hold but UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
