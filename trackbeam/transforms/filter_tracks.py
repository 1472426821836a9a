"""The public transform: detections in, estimates and rejected rows out."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MAX_TIMESTAMP

from trackbeam.calibration.own_plots import may_need_calibration
from trackbeam.calibration.registration import needs_registration
from trackbeam.calibration.sample import by_radar
from trackbeam.config import Config
from trackbeam.errors import TrackbeamError, python_terms
from trackbeam.formats.frames import as_mapping, check_table, is_table, reading_in_python_terms
from trackbeam.formats.rows import read_rows
from trackbeam.schema.detections import NO_REJECTED, Reading
from trackbeam.schema.estimates import estimates_schema
from trackbeam.schema.kinds import ESTIMATES, REJECTED
from trackbeam.tracking.block import Block
from trackbeam.tracking.keys import keyed_blocks
from trackbeam.transforms.calibrate import Calibrate
from trackbeam.transforms.calibrate_live import CalibrateLiveFn
from trackbeam.transforms.coders import KEYED_BLOCK
from trackbeam.transforms.descriptions import describe, estimate_columns, kept_types
from trackbeam.transforms.stateful import (
    BoundedFilterFn,
    UnboundedFilterFn,
    apply_filter,
    count,
    count_rejected,
)

_PACKED_ROWS = 20_000


class FilterResults(NamedTuple):
    """Two PCollections of `pyarrow.Table`. Each detection gives one row in one of them."""

    estimates: beam.PCollection
    rejected: beam.PCollection


class FilterTracks(beam.PTransform):
    """Keys detections by track and filters each track in time order.

    An element is a table (Arrow, pandas or Polars), a single row (a mapping, named tuple,
    dataclass or `beam.Row`), or what `ReadDetections` gives. Unbounded input must be stamped with
    its detections' times; a table, with its earliest.

    Args:
        config: The settings. Without sigmas, each radar's errors are learnt from the input.
        max_delay: On unbounded input, a detection is applied when the watermark has passed its
            time by this many seconds.

    Returns:
        `estimates` and `rejected`, two PCollections of Arrow tables. `ToRows` splits them.

    Example:
        >>> detections = pipeline | trackbeam.ReadDetections("plots/")
        >>> estimates, rejected = detections | trackbeam.FilterTracks()
    """

    def __init__(self, config: Config | None = None, max_delay: float = 0.0) -> None:
        super().__init__()
        config = config or Config()
        if not (math.isfinite(max_delay) and max_delay >= 0):
            raise TrackbeamError(f"max_delay must be zero or more seconds, not {max_delay!r}.")
        with python_terms():
            estimates_schema(config)  # Refuses a bad `keep` before anything runs.
        self._config = config
        self._max_delay = max_delay

    def expand(self, detections: beam.PCollection) -> Any:
        """Gives FilterResults; Beam would warn of that as an annotation."""
        bounded, kept = detections.is_bounded, kept_types(detections, self._config)
        if self._config.smooth and not bounded:
            raise TrackbeamError("Smoothing needs each track's future, so it needs bounded input.")
        if not detections.windowing.is_default():
            # State is held for each window, and a track runs on through them all.
            detections |= "OneWindow" >> beam.WindowInto(GlobalWindows())
        learns_live = not bounded and may_need_calibration(self._config)
        check = beam.ParDo(_KeyByTrack(self._config, by_sensor=learns_live))
        keyed = detections | "KeyByTrack" >> check.with_outputs(REJECTED, main="blocks")
        keyed[REJECTED].element_type = pa.Table
        blocks = keyed.blocks
        blocks.element_type = KEYED_BLOCK
        if learns_live:
            blocks |= "CalibrateLive" >> beam.ParDo(CalibrateLiveFn(self._config, self._max_delay))
        elif may_need_calibration(self._config) or (bounded and needs_registration(self._config)):
            blocks |= "Calibrate" >> Calibrate(self._config)
        filter_fn = (
            BoundedFilterFn(self._config)
            if bounded
            else UnboundedFilterFn(self._config, self._max_delay)
        )
        filtered = apply_filter(blocks, filter_fn)
        rejected = (keyed[REJECTED], filtered[REJECTED]) | "JoinRejected" >> beam.Flatten()
        describe(filtered[ESTIMATES], self._config, estimate_columns(self._config, kept))
        describe(rejected, self._config, NO_REJECTED.schema)
        return FilterResults(filtered[ESTIMATES], rejected)


class _KeyByTrack(beam.DoFn):
    """Checks detections and packs them into keyed blocks: Beam's cost is per element.

    With `by_sensor` the key is the radar, for a stage that learns it and then keys them by track.
    """

    def __init__(self, config: Config, by_sensor: bool) -> None:
        super().__init__()
        self._config, self._by_sensor = config, by_sensor

    def start_bundle(self) -> None:
        self._rows: list[Mapping[str, Any]] = []
        self._earliest = MAX_TIMESTAMP

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        if isinstance(element, Reading):
            yield from self._keyed(element)
        elif is_table(element):
            yield from self._keyed(check_table(element, self._config))
        else:
            self._rows.append(_as_mapping(element))
            self._earliest = min(self._earliest, timestamp)
            if len(self._rows) >= _PACKED_ROWS:
                yield from self._keyed(self._take_rows())

    def finish_bundle(self) -> Iterator[Any]:
        if not self._rows:
            return
        for output in self._keyed(self._take_rows()):
            if isinstance(output, TaggedOutput):
                stamped = GlobalWindows.windowed_value(output.value, self._earliest)
                yield TaggedOutput(output.tag, stamped)
            else:
                yield GlobalWindows.windowed_value(output, self._earliest)

    def _take_rows(self) -> Reading:
        rows, self._rows = self._rows, []
        return reading_in_python_terms(read_rows(rows, self._config, "rows"))

    def _keyed(self, reading: Reading) -> Iterator[Any]:
        count("read", len(reading.detections) + len(reading.rejected))
        if len(reading.rejected):
            count_rejected(reading.rejected)
            yield TaggedOutput(REJECTED, reading.rejected)
        if self._by_sensor:
            for sensor_id, own in by_radar(reading.detections, most=None).items():
                yield sensor_id, Block(reading.detections.take(own))
        elif len(reading.detections):
            for key, rows in keyed_blocks(reading.detections, self._config.shards):
                yield key, Block(rows)


def _as_mapping(row: Any) -> Mapping[str, Any]:
    if isinstance(mapping := as_mapping(row), Mapping):
        return mapping
    raise TrackbeamError(
        f"FilterTracks takes tables, or rows with named fields, not {type(row).__name__}."
    )
