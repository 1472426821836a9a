"""Users' Arrow values as Python's, for showing and comparing."""

from typing import Any

import pyarrow as pa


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
