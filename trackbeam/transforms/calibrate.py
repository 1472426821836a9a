"""Calibration of bounded input, as a step in the graph before the filter."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows

from trackbeam.calibration.own_plots import calibrate, calibration_sample
from trackbeam.calibration.sample import merged
from trackbeam.config import Config
from trackbeam.formats.schema import join_tables
from trackbeam.tracking.block import Block
from trackbeam.tracking.learnt import Calibration, attach


class Calibrate(beam.PTransform):
    """Gives the same keyed blocks, each with what was learnt from a sample of them all."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config = config

    def expand(self, blocks: beam.PCollection) -> beam.PCollection:
        learnt = (
            blocks
            | "Sample" >> beam.ParDo(_Sample(self._config)).with_output_types(tuple[int, pa.Table])
            | "Gather" >> beam.GroupByKey()
            | "Samples" >> beam.Values()
            | "Learn" >> beam.Map(_fit, self._config)
        )
        return blocks | "Attach" >> beam.Map(_attach, beam.pvalue.AsList(learnt))


class _Sample(beam.DoFn):
    """One sample a bundle. Blocks may be tiny, so they are gathered before they are sampled."""

    _GATHERED_ROWS, _GATHERED_BLOCKS = 100_000, 2_000

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config = config

    def start_bundle(self) -> None:
        self._samples: list[pa.Table] = []
        self._tables: list[pa.Table] = []
        self._rows = 0

    def process(self, element: tuple[str, Block]) -> Iterable[Any]:
        self._tables.append(element[1].detections)
        self._rows += len(self._tables[-1])
        if self._rows >= self._GATHERED_ROWS or len(self._tables) >= self._GATHERED_BLOCKS:
            self._take_sample()
        return ()

    def finish_bundle(self) -> Iterator[Any]:
        if self._tables:
            self._take_sample()
        for sample in self._samples:
            yield GlobalWindows.windowed_value((0, sample))

    def _take_sample(self) -> None:
        sample = calibration_sample(join_tables(self._tables), self._config)
        self._samples, self._tables, self._rows = [merged([*self._samples, sample])], [], 0


def _fit(samples: Iterable[pa.Table], config: Config) -> Calibration:
    whole = merged([])
    for sample in samples:
        whole = merged([whole, sample])
    return calibrate(whole, config)


def _attach(element: tuple[str, Block], learnt: list[Calibration]) -> tuple[str, Block]:
    key, block = element
    return key, Block(attach(block.detections, learnt[0]))
