"""A stream's output folder: files that appear whole, by date, and never change.

Each runner has its own way to write every row exactly once. The local one stages its files out of
sight, and reveals them once its checkpoint holds their number. Flink names a file only after a
checkpoint holds its rows, and a recovery may write it again, so `write` skips a name that is used.
"""

import contextlib
import io
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.output import atomic, merges, storage
from trackbeam.output.batch_folder import STREAM_MARKER_PREFIX
from trackbeam.output.summary import SUMMARY_NAME, Tally
from trackbeam.output.table_files import UNDATED, TableWriter, summary_bytes
from trackbeam.schema.detections import REJECTED, join_tables
from trackbeam.schema.estimates import stream_schema
from trackbeam.schema.fused import fused_stream_schema
from trackbeam.schema.kinds import ESTIMATES, FUSED, KINDS

ALL_KINDS = (*KINDS, FUSED)
_STAGED = ".staged"


def part_name(number: int) -> str:
    """Number 0 is the empty file that gives a table its columns before it has rows."""
    return f"{number:010d}"


def stream_summary(tally: Tally, config: Config) -> dict[str, Any]:
    return {**tally.summary(config), "waiting": tally.read - tally.estimated - tally.rejected}


def storage_failure(what: str, cause: str) -> TrackbeamError:
    return TrackbeamError(
        f"Cannot write {what} ({cause}); nothing is lost, so free or repair the disk and run the "
        "same command again."
    )


@dataclass(frozen=True)
class StreamFolder:
    """OUT/KIND/DAY/part-NAME.FORMAT, and a hidden folder whose name ties OUT to its checkpoint."""

    path: str
    job_id: str
    config: Config
    output_format: str
    columns: tuple[str, ...]  # Of the estimates.

    @property
    def scratch(self) -> str:
        return storage.join(self.path, STREAM_MARKER_PREFIX + self.job_id)

    def check(self, checkpoint: object, is_used: bool, last_part: float) -> None:
        """Refuse a folder that is another job's, or has files that the checkpoint does not know.

        `is_used` says whether the checkpoint has read anything, and `last_part` is the number of
        the last file that it knows of.
        """
        path = self.path
        if not storage.is_local(path):
            names = {file[len(path) + 1 :].split("/")[0] for file, _ in storage.list_folder(path)}
        elif os.path.isfile(path):
            raise TrackbeamError(f"{path} is a file; the output needs a folder.")
        else:
            with self._writing():
                names = set(os.listdir(path) if os.path.exists(path) else ())
        if STREAM_MARKER_PREFIX + self.job_id in names:
            if self.last_part() > last_part:
                raise TrackbeamError(
                    f"{path} has newer results than the checkpoint {checkpoint} knows of, so going "
                    "on would double them; restore the latest checkpoint, or start a new job."
                )
        elif is_used:
            raise TrackbeamError(
                f"The checkpoint {checkpoint} has been writing to another folder than {path}; "
                "give the same OUT as before, or a new --checkpoint."
            )
        elif names & {*ALL_KINDS, SUMMARY_NAME} or any(
            n.startswith(STREAM_MARKER_PREFIX) for n in names
        ):
            raise TrackbeamError(
                f"{path} holds the results of another job, not of the checkpoint {checkpoint}; "
                "give that job's --checkpoint, or a new OUT."
            )

    def last_part(self) -> int:
        """The highest number among the files. One with no number, as Flink's are, counts as 1."""
        stems = (Path(file).stem.partition(merges.MERGED_MARK)[0] for file in self._parts())
        names = (stem.removeprefix("part-") for stem in stems)
        return max((int(name) if name.isdecimal() else 1 for name in names), default=0)

    def claim(self) -> None:
        """Take a folder that has no rows, with an empty file of each kind so that each opens."""
        self._put(storage.join(self.scratch, "claim"), self.job_id.encode())
        kinds = ALL_KINDS if self.config.is_fused else KINDS
        empty_files = {kind: self._place(kind, UNDATED, part_name(0)) for kind in kinds}
        # A mistaken start may have left empty files of another format.
        remove([file for file in self._parts() if file not in empty_files.values()])
        for kind, path in empty_files.items():
            self._put(path, self._encoded(kind, None))

    def write(self, kind: str, name: str, rows: pa.Table) -> None:
        """Write a file for each day, unless it was written before and perhaps merged since."""
        self._widen_empty_file(kind, rows)
        for day, own in _by_day(rows):
            path, content = self._place(kind, day, name), self._encoded(kind, own)
            with merges.adding_files(self.scratch):
                if not (storage.exists(path) or merges.was_merged(path)):
                    self._put(path, content)

    def stage(self, number: int, kind: str, tables: Sequence[pa.Table]) -> None:
        """Write files out of sight, on a local disk, until a checkpoint holds their number."""
        if not tables:
            return
        rows = join_tables(tables).combine_chunks()
        self._widen_empty_file(kind, rows)
        for day, own in _by_day(rows):
            path = storage.join(self.scratch, f"{number}_{kind}_{day}{_STAGED}")
            self._put(path, self._encoded(kind, own))

    def reveal(self, committed: int) -> None:
        """Move the staged files up to this number into view, and delete the others."""
        with self._writing(), merges.adding_files(self.scratch):
            for path in sorted(Path(self.scratch).glob("*")):
                if path.suffix == atomic.PARTIAL_SUFFIX:
                    path.unlink()
                elif path.suffix == _STAGED:
                    number, kind, day = path.stem.split("_")
                    if int(number) > committed:
                        path.unlink()
                        continue
                    atomic.move(path, Path(self._place(kind, day, part_name(int(number)))))

    def write_summary(self, summary: dict[str, Any]) -> None:
        self._put(storage.join(self.path, SUMMARY_NAME), summary_bytes(summary))

    def _widen_empty_file(self, kind: str, rows: pa.Table) -> None:
        """A ship's rows bring more columns, and DuckDB wants the empty file to have them too."""
        if kind == ESTIMATES and len(stream_schema(self.config, self.columns, rows)) > len(
            self.columns
        ):
            content = self._encoded(kind, rows.slice(0, 0))
            with merges.adding_files(self.scratch):
                self._put(self._place(kind, UNDATED, part_name(0)), content)

    def _parts(self) -> list[str]:
        folders = (storage.join(self.path, kind) for kind in ALL_KINDS)
        found = (each for folder in folders for each in storage.list_folder(folder))
        return [file for file, _ in found if Path(file).name.startswith("part-")]

    def _place(self, kind: str, day: str, name: str) -> str:
        return storage.join(self.path, kind, day, f"part-{name}.{self.output_format}")

    def _encoded(self, kind: str, rows: pa.Table | None) -> memoryview:
        schema = fused_stream_schema(self.config, self.columns) if kind == FUSED else REJECTED
        if kind == ESTIMATES:
            schema = stream_schema(self.config, self.columns, rows)
        content = _Buffer()
        writer = TableWriter(content, schema, self.output_format, self.config)
        writer.write(schema.empty_table() if rows is None else rows.select(schema.names))
        writer.close()
        return content.getbuffer()

    def _put(self, path: str, content: bytes | memoryview) -> None:
        with self._writing():
            storage.write_whole(path, content, self.scratch)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, TrackbeamError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if not (isinstance(cause, OSError) and storage.is_local(self.path)):
                raise
            raise storage_failure(f"to {self.path}", cause.strerror or str(cause)) from None


def remove(paths: Sequence[str]) -> None:
    """Delete files, and folders whose names end in a slash."""
    for path in paths:
        if not storage.is_local(path):
            storage.delete_objects([path])
            continue
        with storage.explained(f"remove {path}"):
            (shutil.rmtree if path.endswith("/") else os.remove)(path)


class _Buffer(io.BytesIO):
    def close(self) -> None:
        """TableWriter closes its file, which would throw this one's content away."""


def _by_day(table: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    days = table["time"].to_numpy().astype("datetime64[D]").view(np.int64)
    distinct = np.unique(days)
    for day in distinct:
        date = day.view("datetime64[D]")
        rows = table if len(distinct) == 1 else table.filter(days == day)
        yield UNDATED if np.isnat(date) else str(date), rows
