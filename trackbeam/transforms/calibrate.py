"""Calibration of bounded input, as a step in the graph before the filter."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows

from trackbeam.calibration.registration import NetworkCalibrator
from trackbeam.config import Config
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
    """Gives one sample for each bundle."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config = config

    def start_bundle(self) -> None:
        self._calibrator = NetworkCalibrator(self._config)

    def process(self, element: tuple[str, Block]) -> Iterable[Any]:
        self._calibrator.add(element[1].detections)
        return ()

    def finish_bundle(self) -> Iterator[Any]:
        yield GlobalWindows.windowed_value((0, self._calibrator.sample()))


def _fit(samples: Iterable[pa.Table], config: Config) -> Calibration:
    calibrator = NetworkCalibrator(config)
    for sample in samples:
        calibrator.add_sample(sample)
    return calibrator.fit()


def _attach(element: tuple[str, Block], learnt: list[Calibration]) -> tuple[str, Block]:
    key, block = element
    return key, Block(attach(block.detections, learnt[0]))
