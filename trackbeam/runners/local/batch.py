"""A batch job on this machine, in memory that does not grow with the input.

It goes in stages. The input is read and set aside on disk by shard, and sampled on the way. With
--form-tracks, plots that have no id are first set aside by time, and given one in that order. The
radars are calibrated on that sample. Each shard then passes through the filter's DoFn in a short
pipeline. With --fuse-by the estimates are set aside too, by time, for the fusion's DoFn.
"""

import contextlib
import functools
import gc
import importlib
import itertools
import math
import os
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.aliases import Progress
from trackbeam.association.formers import Formers, has_no_id
from trackbeam.calibration.registration import NetworkCalibrator
from trackbeam.config import with_radars
from trackbeam.fusion.placing import sightings_of
from trackbeam.fusion.step import in_time_order
from trackbeam.output import storage
from trackbeam.output.batch_folder import Part, PartWriter
from trackbeam.output.batch_job import BatchJob, calibrated, readings
from trackbeam.output.spill import Spill
from trackbeam.output.summary import Tally
from trackbeam.output.time_order import TimeOrder
from trackbeam.prefetch import ahead
from trackbeam.runners.local.threads import for_each, worker_count
from trackbeam.schema.detections import DETECTIONS, NO_REJECTED, Reading, join_rows, microseconds
from trackbeam.schema.fused import fused_schema
from trackbeam.schema.kinds import ESTIMATES, FUSED, REJECTED
from trackbeam.tracking.block import Block, Carry
from trackbeam.tracking.keys import shards_of, split_by
from trackbeam.tracking.learnt import Calibration, attach
from trackbeam.tracking.step import END_OF_TIME

# What one pipeline takes. That is enough to hide the cost of starting it, in a few hundred MB.
PIPELINE_ROWS = 400_000
_PIPELINE_BYTES = 64 << 20
_SAMPLING_FILTER_ROWS = 1_000  # It is slow enough that progress would not show otherwise.
_MAX_SHARDS = 256  # More would cut each piece read into slivers; a large shard is cut by time.
_GATHERED_PIECES = 256  # The most that are joined before they are set aside, however small.
_TIME_SAMPLES = 200  # For each pipeline that a large shard needs.


def run_local(
    job: BatchJob, progress: Progress, pipeline_rows: int | None = None
) -> dict[str, Any]:
    """Run a job within `job.folder.claimed()`, and return its summary."""
    if pipeline_rows is None:
        samples = job.config.filter == "ssvbakf-paper"
        pipeline_rows = _SAMPLING_FILTER_ROWS if samples else PIPELINE_ROWS
    with contextlib.ExitStack() as stack:
        spill, sightings = stack.enter_context(Spill(_spill_folder(job))), None
        if job.config.is_fused:
            sightings = TimeOrder(stack.enter_context(Spill(spill.folder)))
        unformed = (
            TimeOrder(stack.enter_context(Spill(spill.folder))) if job.config.form_tracks else None
        )
        return _LocalRun(job, spill, unformed, sightings, progress, pipeline_rows).run()


def _spill_folder(job: BatchJob) -> str:
    """Beside the output unless told otherwise, since /tmp is often small or held in memory."""
    if "TMPDIR" in os.environ or not storage.is_local(job.folder.path):
        return tempfile.gettempdir()
    return job.folder.path


@functools.cache
def _import_beam() -> None:
    gc.disable()  # Imports make many objects and no garbage, and collecting slows them by a third.
    try:
        importlib.import_module("trackbeam.pipeline.in_process")
        gc.freeze()
    finally:
        gc.enable()


def _gathered(pieces: Iterable[Reading], rows: int) -> Iterator[list[Reading]]:
    """Small pieces together, or each shard's share of one would be a sliver."""
    group: list[Reading] = []
    load = 0.0
    for piece in pieces:
        group.append(piece)
        size = piece.detections.nbytes + piece.rejected.nbytes
        load += max(len(piece.detections) / rows, 2 * size / _PIPELINE_BYTES, 1 / _GATHERED_PIECES)
        if load >= 1:
            yield group
            group, load = [], 0.0
    if group:
        yield group


class _LocalRun:
    def __init__(
        self,
        job: BatchJob,
        spill: Spill,
        unformed: TimeOrder | None,
        sightings: TimeOrder | None,
        progress: Progress,
        pipeline_rows: int,
    ) -> None:
        self._unformed, self._sightings = unformed, sightings
        self._job, self._config = job, job.config
        self._spill, self._progress, self._pipeline_rows = spill, progress, pipeline_rows
        self._workers = worker_count()
        self._shards = job.config.shards or self._choose_shards()
        self._read = Tally()
        self._rejected = PartWriter(job.folder, REJECTED, NO_REJECTED.schema)
        self._parts: list[Part] = []
        self._lock = threading.Lock()
        self._calibrator = NetworkCalibrator(job.config)
        self._calibration: Calibration = {}

    def run(self) -> dict[str, Any]:
        pieces = (piece for task in self._job.plan.tasks for piece in readings(task, self._config))
        for_each(
            enumerate(_gathered(pieces, self._pipeline_rows // 2)), self._set_aside, self._workers
        )
        if self._unformed is not None:
            self._form_tracks(self._unformed)
        # Each keeps one core busy, and the kernel leaves the GIL to the import.
        chores: list[Callable[[], None]] = [self._calibrate, _import_beam]
        for_each(chores, lambda chore: chore(), self._workers)
        self._progress("Filtering", 0, self._spill.rows.total())
        for_each(self._groups(), self._filter, self._workers)
        if self._sightings is not None:
            self._fuse(self._sightings)
        return self._job.commit([*self._parts, self._rejected.close()], self._read)

    def _calibrate(self) -> None:
        self._calibration = self._calibrator.fit()

    def _choose_shards(self) -> int:
        pipelines = self._job.plan.estimated_rows / self._pipeline_rows
        if pipelines < 0.25:
            return 1
        return min(math.ceil(pipelines / self._workers) * self._workers, _MAX_SHARDS)

    def _set_aside(self, numbered: tuple[int, list[Reading]]) -> None:
        turn, pieces = numbered
        detections = join_rows([piece.detections for piece in pieces])
        if self._unformed is not None and (lacks_id := has_no_id(detections)).any():
            self._unformed.add(detections.filter(lacks_id))
            detections = detections.filter(~lacks_id)
        self._add_to_shards(detections, turn)
        with self._lock:
            for piece in pieces:
                self._read.add(Tally.of_reading(piece))
                if len(piece.rejected):
                    self._rejected.write(piece.rejected)
        done = sum(piece.bytes_read for piece in pieces)
        self._progress("Reading", done, self._job.plan.total_bytes)

    def _add_to_shards(self, detections: pa.Table, turn: int) -> None:
        self._spill.add(split_by(detections, shards_of(detections, self._shards)), turn)
        self._calibrator.add(detections)

    def _form_tracks(self, unformed: TimeOrder) -> None:
        formers, total = Formers(self._config), self._read.read - self._spill.rows.total()
        periods = itertools.chain(
            unformed.periods(self._pipeline_rows // 4), [DETECTIONS.empty_table()]
        )
        for turn, period in enumerate(periods):
            watermark = int(microseconds(period).max()) + 1 if len(period) else END_OF_TIME
            formed = formers.form_recording(period, watermark)
            self._add_to_shards(formed.with_ids, turn)
            if len(formed.rejected):
                self._rejected.write(formed.rejected)
            self._progress("Forming tracks", len(period), total)

    def _load(self, shard: int) -> float:
        """How many pipelines' worth of memory a shard needs."""
        rows, size = self._spill.rows[shard], self._spill.sizes[shard]
        return max(rows / self._pipeline_rows, size / _PIPELINE_BYTES)

    def _groups(self) -> Iterator[list[int]]:
        """Shards, gathered while they fit in one pipeline."""
        group: list[int] = []
        load = 0.0
        for shard in sorted(self._spill.rows):
            if group and load + self._load(shard) > 1 / self._workers:
                yield group
                group, load = [], 0.0
            group.append(shard)
            load += self._load(shard)
        if group:
            yield group

    def _filter(self, shards: list[int]) -> None:
        folder = calibrated(self._job.folder, self._calibration)
        writer = PartWriter(folder, ESTIMATES, self._job.schema, f"{shards[0]:07d}")
        if self._load(shards[0]) > 1.25:
            self._filter_by_time(shards[0], writer)
        else:
            blocks = (
                (str(shard), Block(join_rows(list(self._spill.tables(shard))).combine_chunks()))
                for shard in shards
            )
            self._run_pipeline(blocks, writer)
        self._parts.append(writer.close())

    def _filter_by_time(self, shard: int, writer: PartWriter) -> None:
        """Take a shard too large for one pipeline a period at a time, carrying its tracks."""
        ends = self._period_ends(shard)
        with Spill(self._spill.folder) as periods:
            for turn, table in enumerate(self._spill.tables(shard)):
                period_of = np.searchsorted(ends, microseconds(table), "right")
                periods.add(split_by(table, period_of), turn)
            before = Block(DETECTIONS.empty_table())
            for period in sorted(periods.rows):
                is_last = period == max(periods.rows)
                carry = Carry(before.tracks, END_OF_TIME if is_last else int(ends[period]))
                block = Block(join_rows([before.detections, *periods.tables(period)]), carry)
                handed_over = self._run_pipeline([(str(shard), block)], writer, not is_last)
                if not is_last:
                    (before,) = handed_over
                gc.collect()  # A finished pipeline holds its rows in reference cycles.

    def _period_ends(self, shard: int) -> np.ndarray:
        periods = math.ceil(self._load(shard))
        stride = max(self._spill.rows[shard] // (periods * _TIME_SAMPLES), 1)
        sample = np.sort(
            np.concatenate([microseconds(t)[::stride].copy() for t in self._spill.tables(shard)])
        )
        return np.unique(sample[np.arange(1, periods) * len(sample) // periods])

    def _fuse(self, sightings: TimeOrder) -> None:
        """The periods must be fused in turn, but one is read and one written meanwhile."""
        from trackbeam.pipeline.in_process import run_fusion

        def fused_tables() -> Iterator[pa.Table]:
            state = b""
            for period in ahead(map(in_time_order, sightings.periods(self._pipeline_rows // 2))):
                tables: list[pa.Table] = []
                state = run_fusion(period, state, self._config, tables.append)
                yield from tables

        total = sum(part.tally.estimated for part in self._parts)
        schema = fused_schema(self._config, self._job.schema)
        writer = PartWriter(calibrated(self._job.folder, self._calibration), FUSED, schema)
        for table in ahead(fused_tables()):
            writer.write(table)
            self._progress("Fusing", len(table), total)
        self._parts.append(writer.close())

    def _run_pipeline(
        self, blocks: Iterable[tuple[str, Block]], writer: PartWriter, hand_over: bool = False
    ) -> list[Block]:
        def write_estimates(table: pa.Table) -> None:
            writer.write(table)
            if self._sightings is not None:
                self._sightings.add(
                    sightings_of(table, with_radars(self._config, self._calibration))
                )
            self._progress("Filtering", len(table), self._spill.rows.total())

        def write_rejected(table: pa.Table) -> None:
            with self._lock:
                self._rejected.write(table)
            self._progress("Filtering", len(table), self._spill.rows.total())

        from trackbeam.pipeline.in_process import run_blocks

        blocks = (
            (key, Block(attach(block.detections, self._calibration), block.carry))
            for key, block in blocks
        )
        return run_blocks(blocks, self._config, write_estimates, write_rejected, hand_over)
