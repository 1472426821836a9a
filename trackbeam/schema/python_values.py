"""Users' Arrow values as Python's, for showing and comparing."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pyarrow as pa

BYTES = (bytes, bytearray, memoryview)
_HEXADECIMAL = re.compile("0x(?:[0-9a-f]{2})+")


def text_of_bytes(value: bytes) -> str:
    """Bytes as the UTF-8 text that they hold, or else as 0xff00. `bytes_of_text` undoes it."""
    with contextlib.suppress(UnicodeDecodeError):
        if not _HEXADECIMAL.fullmatch(text := value.decode()):
            return text
    return f"0x{value.hex()}"


def bytes_of_text(text: str) -> bytes:
    return bytes.fromhex(text[2:]) if _HEXADECIMAL.fullmatch(text) else text.encode()


def for_json(value: Any) -> Any:
    """What stands for a value that JSON has no type for. It is a JSON writer's `default`."""
    if isinstance(value, BYTES):
        return text_of_bytes(bytes(value))
    if isinstance(value, np.ndarray):
        return list(value) if value.ndim else value[()]
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.integer | np.bool_) and not isinstance(value, np.timedelta64):
        return value.item()
    if isinstance(value, Set):
        return sorted(value, key=str)
    if isinstance(value, Mapping):
        return dict(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    if hasattr(value, "_asdict"):  # A beam.Row.
        return value._asdict()
    return str(value.to_rfc3339() if hasattr(value, "to_rfc3339") else value)  # Beam's Timestamp.


def python_values(values: pa.Array | pa.ChunkedArray) -> list[Any]:
    """Times in nanoseconds become text, since Python has no type for them without pandas."""
    return list(values.cast(_without_nanoseconds(values.type)).to_pylist())


def _without_nanoseconds(kind: pa.DataType) -> pa.DataType:
    if getattr(kind, "unit", None) == "ns":
        return pa.string()
    if "[ns" not in str(kind):
        return kind
    if pa.types.is_dictionary(kind):
        return _without_nanoseconds(kind.value_type)
    if pa.types.is_struct(kind):
        return pa.struct([each.with_type(_without_nanoseconds(each.type)) for each in kind])
    if pa.types.is_map(kind):
        return pa.map_(_without_nanoseconds(kind.key_type), _without_nanoseconds(kind.item_type))
    inner = getattr(kind, "value_type", None)
    return kind if inner is None else pa.large_list(_without_nanoseconds(inner))
