"""The messages that --publish sends, on every runner."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.config import Config
from trackbeam.formats.cat062 import Numbering, TrackNumbers, data_blocks
from trackbeam.formats.messages import arrow_messages, json_messages
from trackbeam.formats.motion import as_one_sensor
from trackbeam.schema.estimates import as_written, stream_schema
from trackbeam.schema.fused import fused_stream_schema
from trackbeam.schema.kinds import ESTIMATES, FUSED
from trackbeam.streaming.job import StreamJob
from trackbeam.tracking.keys import split_by, stable_hashes

PROBE_SECONDS = 3.0  # How often a job asks whether its broker answers, if it cannot tell otherwise.
SLICE_ROWS = 20_000  # Rows that are encoded and sent at a time, which bounds the memory needed.


def published_kind(config: Config) -> str:
    """Where there is a fused picture, that is what consumers want."""
    return FUSED if config.is_fused else ESTIMATES


class Encoded(NamedTuple):
    value: bytes
    partition: int


class Encoder:
    def __init__(
        self, job: StreamJob, columns: Sequence[str], track_numbers: Numbering | None = None
    ) -> None:
        """`columns` are those of the job's estimates in files, which its messages have too."""
        self._job, self._columns = job, list(columns)
        self._is_fused = published_kind(job.config) == FUSED
        self._numbers = track_numbers or TrackNumbers()  # Only ASTERIX uses them.

    def messages(self, rows: pa.Table, partitions: int) -> list[Encoded]:
        """A track keeps to one partition, and its rows keep their order. JSON has one row each."""
        tracks = rows["target_id" if self._is_fused else "track_id"]
        homes = (stable_hashes(tracks) % partitions).astype(np.int64)
        if self._job.publish_as == "json":
            return list(map(Encoded, json_messages(self._as_in_files(rows)), homes.tolist()))
        return [
            Encoded(value, home)
            for home, own in split_by(rows, homes)
            for value in self._batches(own)
        ]

    def _batches(self, rows: pa.Table) -> Iterable[bytes]:
        if self._job.publish_as == "asterix":
            rows = as_one_sensor(rows) if self._job.config.shared_ids else rows
            return data_blocks(rows, self._numbers, self._job.config.fuse_by)
        return arrow_messages(self._as_in_files(rows))

    def _as_in_files(self, rows: pa.Table) -> pa.Table:
        config = self._job.config
        if self._is_fused:
            return rows.select(fused_stream_schema(config, self._columns).names)
        return as_written(rows.select(stream_schema(config, self._columns, rows).names), config)
