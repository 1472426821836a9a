"""Tables written as Parquet or Arrow IPC files.

Parquet is tuned in two ways. Full tables are written as fast as possible, so their noisy numbers
are not compressed. Lean ones are made as small as they can be without losing a bit.
"""

import inspect
import json
import math
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.schema.columns import encode, run_starts
from trackbeam.schema.detections import output_metadata
from trackbeam.schema.estimates import as_written, conformed
from trackbeam.schema.sigmas import SIGMA_COLUMNS

OUTPUT_FORMATS = ("parquet", "arrow")
UNDATED = "undated"  # In a stream's OUT, the subfolder beside those of dates.
_ROW_GROUP_ROWS = 60_000  # Just under what the filter gives at once, which is then still in cache.
_MOST_CHUNKS = 16  # Past this, copying tables together is cheaper than writing them apart.
# Each page is a write of its own, and later versions of pyarrow cut them short unless told not to.
_LARGE_PAGES = (
    {"max_rows_per_page": 2 * _ROW_GROUP_ROWS}
    if "max_rows_per_page" in inspect.signature(pq.ParquetWriter).parameters
    else {}
)


def check_output_format(name: str) -> None:
    if name not in OUTPUT_FORMATS:
        raise TrackbeamError(f"--format must be {' or '.join(OUTPUT_FORMATS)}, not {name!r}.")


class TableWriter:
    """Writes tables to one open file, with the format version and settings in its metadata.

    Under `config.lean` it leaves out most columns of estimates. Without a config it writes the
    schema as it is, metadata included.
    """

    def __init__(
        self, file: BinaryIO, schema: pa.Schema, output_format: str, config: Config | None = None
    ) -> None:
        check_output_format(output_format)
        if config and config.lean and "status" in schema.names:  # Only estimates have a status.
            schema = as_written(schema.empty_table(), config).schema
        self._schema = schema.with_metadata(output_metadata(config)) if config else schema
        self._is_lean = "status" in schema.names and "cov_x_x" not in schema.names
        self._stream = file if isinstance(file, pa.NativeFile) else pa.PythonFile(file, mode="w")
        self._writer = (
            _parquet_writer(self._stream, self._schema, self._is_lean)
            if output_format == "parquet"
            else pa.ipc.new_file(self._stream, self._schema)
        )
        self._pending: list[pa.Table] = []
        self._pending_rows = 0

    def write(self, table: pa.Table) -> None:
        """Add rows. Small tables are gathered, so that row groups are not tiny."""
        self._pending.append(self._conformed(table))
        self._pending_rows += len(table)
        if self._pending_rows >= _ROW_GROUP_ROWS:
            self._flush()

    def close(self) -> None:
        """Finish the table and close the file."""
        self._flush()
        self._writer.close()
        self._stream.close()

    def _flush(self) -> None:
        if self._pending:
            table = pa.concat_tables(self._pending)
            if len(self._pending) > _MOST_CHUNKS:
                table = table.combine_chunks()
            # The row groups are of equal size, or a few rows left over would get one of their own.
            rows = math.ceil(len(table) / max(len(table) // _ROW_GROUP_ROWS, 1))
            self._writer.write_table(_by_track(table) if self._is_lean else table, max(rows, 1))
        self._pending, self._pending_rows = [], 0

    def _conformed(self, table: pa.Table) -> pa.Table:
        if "status" in self._schema.names:
            table = conformed(table, self._schema)
        if table.schema.equals(self._schema):
            return table
        try:
            return table.cast(self._schema)
        except (pa.ArrowException, ValueError) as error:
            raise TrackbeamError(f"A kept column changes its type: {error}.") from None


def _by_track(estimates: pa.Table) -> pa.Table:
    """A stream's tracks take turns. A track's rows are alike, and compress better side by side."""
    ids = estimates["track_id"]
    if len(run_starts(ids)) <= len(ids) / 2:
        return estimates
    return estimates.take(np.argsort(encode(ids)[0], kind="stable"))


def _parquet_writer(stream: pa.NativeFile, schema: pa.Schema, is_lean: bool) -> pq.ParquetWriter:
    return pq.ParquetWriter(
        stream,
        schema,
        write_statistics=[name for name in ("track_id", "time") if name in schema.names],
        write_batch_size=1 << 14,
        use_dictionary=False,
        **(_small(schema) if is_lean else _fast(schema)),
        **_LARGE_PAGES,
    )


def _fast(schema: pa.Schema) -> dict[str, Any]:
    # Times and noisy doubles hardly compress, and trying is most of the cost of writing them.
    # What does repeat comes in runs, which Snappy shrinks in a third of a dictionary's time.
    repeating = [
        spec.name
        for spec in schema
        if spec.name in SIGMA_COLUMNS
        or not (pa.types.is_floating(spec.type) or spec.name == "time")
    ]
    return {"compression": dict.fromkeys(repeating, "snappy")}


def _small(schema: pa.Schema) -> dict[str, Any]:
    # Along a track, a double's leading bytes change slowly. Split into a stream for each of its
    # eight bytes, those compress well, which saves a fifth. Times are stored as differences.
    encodings = {spec.name: "BYTE_STREAM_SPLIT" for spec in schema if spec.type == pa.float64()}
    encodings["time"] = "DELTA_BINARY_PACKED"
    return {"column_encoding": encodings, "compression": "zstd", "compression_level": 1}


def summary_bytes(summary: dict[str, object]) -> bytes:
    return json.dumps(summary, indent=2).encode() + b"\n"
