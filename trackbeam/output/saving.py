"""Saves simulations and evaluation results, in the format that a file's name asks for."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from trackbeam.errors import TrackbeamError
from trackbeam.output.atomic import whole_file

RESULTS_VERSION = 1


def table_writer(path: Path) -> Callable[[pa.Table, BinaryIO], None]:
    """The function that writes a table in the format that the file's ending names."""
    writers = {
        ".parquet": pyarrow.parquet.write_table,
        ".arrow": _write_arrow,
        ".csv": pyarrow.csv.write_csv,
    }
    if path.suffix.lower() not in writers:
        raise TrackbeamError(f"{path} must end in one of {' '.join(writers)}.")
    return writers[path.suffix.lower()]


def refuse_existing(path: Path, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise TrackbeamError(f"{path} already exists; add --overwrite to replace it.")


def results_json(results: dict[str, Any]) -> str:
    return json.dumps({"format_version": RESULTS_VERSION, **results}, indent=1, allow_nan=False)


def write_text(path: Path, text: str) -> None:
    with whole_file(path) as file:
        file.write(f"{text}\n".encode())


def _write_arrow(table: pa.Table, file: BinaryIO) -> None:
    with pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table, max_chunksize=250_000)
