"""Sends a cluster job's rows to Kafka as they are made, at least once.

A bundle ends only when the broker has confirmed its rows, and Flink takes a checkpoint only between
bundles. So every row that a checkpoint counts as done has been published. After a recovery, the
rows since the last checkpoint are made and published again.
"""

import contextlib
import hashlib
import time
from collections.abc import Callable

import pyarrow as pa

from trackbeam.output.stream_folder import StreamFolder
from trackbeam.queues import open_writer
from trackbeam.queues.interface import Outgoing, UnavailableError, Writer
from trackbeam.streaming.job import StreamJob
from trackbeam.streaming.publishing import SLICE_ROWS, Encoder
from trackbeam.transforms.shard_numbers import ShardNumbers

_RETRY_SECONDS = 0.25
_DIGEST_BYTES = 12  # Two different messages among a million million are unlikely to share a key.


class Publication:
    """One worker's connection. It is made on first use, so that this object can be sent there."""

    def __init__(self, job: StreamJob, folder: StreamFolder, checkpoint: str, shards: int) -> None:
        assert job.publish is not None
        self._address, self._job_id = job.publish, folder.job_id
        self._encoder = Encoder(
            job, folder.columns, ShardNumbers(checkpoint, folder.job_id, shards)
        )
        self._writer: Writer | None = None

    def send(self, rows: pa.Table) -> None:
        """Returns once the broker has the rows, however long it is away."""
        if self._writer is None:
            self._writer = open_writer(self._address)
            _until_answered(self._writer.prepare)
        for start in range(0, len(rows), SLICE_ROWS):
            encoded = self._encoder.messages(rows.slice(start, SLICE_ROWS), self._writer.partitions)
            self._writer.send(
                [Outgoing(value, home, key := self._key(value), key) for value, home in encoded]
            )
            _until_answered(self._writer.settle)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def _key(self, value: bytes) -> str:
        """Workers cannot number their rows in one series, so a repeat is known by its content."""
        return f"{self._job_id}-{hashlib.blake2b(value, digest_size=_DIGEST_BYTES).hexdigest()}"


def _until_answered(request: Callable[[], None]) -> None:
    while True:
        with contextlib.suppress(UnavailableError):
            return request()
        time.sleep(_RETRY_SECONDS)
