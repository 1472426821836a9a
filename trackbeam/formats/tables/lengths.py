"""The limits on a row's text, which keep any estimate small enough for a broker to take."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.schema.python_values import python_values

MAX_NAME_BYTES = 1024  # Of a track id, a sensor id or a callsign.
MAX_KEPT_BYTES = 65_536  # Of all a row's kept values. JSON may take six bytes to spell one.
LONG_NAME = f"is longer than the limit of {MAX_NAME_BYTES:,} bytes"
LONG_KEPT = f"takes the row's kept values past the limit of {MAX_KEPT_BYTES:,} bytes"
SHOWN = 200  # Characters of a text that is cut short.
CUT = "\N{HORIZONTAL ELLIPSIS}"
TEXT = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
VIEWS = (pa.string_view(), pa.binary_view())


def long_names(names: pa.Array) -> np.ndarray | None:
    """A mask of the names that are too long, or None if there are none."""
    if names.get_total_buffer_size() <= MAX_NAME_BYTES:
        return None
    too_long = sizes(names) > MAX_NAME_BYTES
    return too_long if too_long.any() else None


def long_kept(columns: Mapping[str, pa.Array | pa.ChunkedArray]) -> dict[str, np.ndarray]:
    """Masks of the rows whose kept values are too large, each row under its largest column."""
    varying = {name: each for name, each in columns.items() if not pa.types.is_primitive(each.type)}
    are_text = all(each.type in TEXT for each in varying.values())
    if (
        are_text
        and sum(each.get_total_buffer_size() for each in varying.values()) <= MAX_KEPT_BYTES
    ):
        return {}
    each = np.array([sizes(column) for column in varying.values()])
    too_long = each.sum(axis=0) > MAX_KEPT_BYTES
    if not too_long.any():
        return {}
    return {name: too_long & (each.argmax(axis=0) == at) for at, name in enumerate(varying)}


def sizes(values: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """About how many bytes each value takes; exactly, for text. Nothing is expanded to tell."""
    if isinstance(values, pa.ChunkedArray):
        if values.num_chunks == 1:
            return sizes(values.chunk(0))
        return np.concatenate([np.zeros(0, np.int64), *map(sizes, values.chunks)])
    kind = values.type
    if kind in TEXT:
        lengths = pc.binary_length(values)
        return np.asarray((lengths.fill_null(0) if lengths.null_count else lengths).to_numpy())
    if kind in VIEWS:
        return np.where(values.is_valid().to_numpy(False), views_of(values)[values.offset :, 0], 0)
    if pa.types.is_run_end_encoded(kind):
        runs, distinct = runs_of(values)
        return np.asarray(sizes(distinct)[runs])
    if pa.types.is_fixed_size_binary(kind):
        return np.where(values.is_valid().to_numpy(False), kind.byte_width, 0)
    if isinstance(values, pa.ExtensionArray):
        return sizes(values.storage)
    if pa.types.is_dictionary(kind):
        return np.asarray(pa.array(sizes(values.dictionary)).take(values.indices).fill_null(0))
    if pa.types.is_struct(kind):
        parts = (sizes(part) + len(f.name) for f, part in zip(kind, values.flatten(), strict=True))
        return sum(parts, np.zeros(len(values), np.int64))
    if pa.types.is_map(kind):
        return sizes(values.cast(pa.list_(pa.struct([kind.key_field, kind.item_field]))))
    if pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind):  # These may overlap.
        totals = np.concatenate([[0], np.cumsum(sizes(values.values) + 1)])
        starts = values.offsets.to_numpy(False)
        return np.asarray(
            totals[starts + values.value_lengths().fill_null(0).to_numpy()] - totals[starts]
        )
    if hasattr(values, "value_lengths"):
        counts = pc.list_value_length(values).fill_null(0).to_numpy()
        totals = np.concatenate([[0], np.cumsum(sizes(values.flatten()) + 1)])
        return np.diff(totals[np.cumsum(counts)], prepend=0)
    if pa.types.is_nested(kind):
        return np.array([len(str(value)) for value in python_values(values)], np.int64)
    return np.full(len(values), 0 if pa.types.is_null(kind) else 8)


def views_of(values: pa.Array) -> np.ndarray:
    """An array's views, with those before its offset: four numbers each, the length first."""
    count = values.offset + len(values)
    return np.frombuffer(values.buffers()[1] or b"", np.int32, 4 * count).reshape(count, 4)


def runs_of(values: pa.RunEndEncodedArray) -> tuple[np.ndarray, pa.Array]:
    """Each row's index into the values of the runs, and those values."""
    first, count = values.find_physical_offset(), values.find_physical_length()
    rows = np.arange(values.offset, values.offset + len(values))
    runs = np.searchsorted(values.run_ends.slice(first, count).to_numpy(), rows, "right")
    return runs, values.values.slice(first, count)


def cut_names(names: pa.Array, too_long: np.ndarray) -> pa.Array:
    cut = pc.binary_join_element_wise(pc.utf8_slice_codeunits(names, 0, SHOWN), CUT, "")
    return pc.if_else(too_long, cut, names)


def cut_values(row: Mapping[str, Any]) -> dict[str, Any]:
    """A row with its long values cut short, so that it can be shown as a rejected row."""
    texts = ((key, value, str(value)) for key, value in row.items())
    return {key: text[:SHOWN] + CUT if len(text) > SHOWN else value for key, value, text in texts}
