"""The second stateful stage: Beam state and timers round `fusion.step.fuse`.

The whole network is one key. A key for each identity would spread the work, but a target must stay
one target when its squawk changes, and so its state cannot be tied to a squawk. What can be done
for each estimate alone is done before the shuffle.
"""

import tempfile
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam import typehints
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms import userstate
from apache_beam.transforms.window import GlobalWindow, GlobalWindows

from trackbeam.config import Config, with_radars
from trackbeam.errors import TrackbeamError, python_terms
from trackbeam.fusion.placing import sightings_of
from trackbeam.fusion.state import FusionState
from trackbeam.fusion.step import fuse_sighted
from trackbeam.output.spill import Spill
from trackbeam.output.time_order import TimeOrder
from trackbeam.schema.fused import FUSED_SCHEMA
from trackbeam.schema.kinds import FUSED
from trackbeam.tracking.learnt import Calibration, attach, attached
from trackbeam.tracking.step import END_OF_TIME
from trackbeam.transforms.coders import TableCoder
from trackbeam.transforms.descriptions import describe, description_of
from trackbeam.transforms.stateful import HANDED_OVER, state_cell, watermark_timer

NETWORK = "network"  # The one key.
PERIOD_ROWS = 250_000  # About 60 MB of sightings.
# Some sightings, and the stored state that an earlier pipeline handed over, or no bytes.
_KEYED_SIGHTINGS = typehints.KV[str, tuple[pa.Table, bytes]]


class FusionStateCoder(beam.coders.Coder):
    def encode(self, value: FusionState) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> FusionState:
        return FusionState.from_bytes(encoded)


# Runners store state under these names.
TARGETS = state_cell("targets", FusionStateCoder())
_SIGHTINGS = beam.DoFn.StateParam(userstate.BagStateSpec("sightings", TableCoder()))


class FuseTracks(beam.PTransform):
    """Combines the estimates of several radars into one track for each target.

    It takes the `estimates` that `FilterTracks` gives for bounded input, and gives Arrow tables
    with the columns of OUT/fused/. `WriteResults` applies it by itself.

    Args:
        config: The settings, with `fuse_by`. By default, those of `FilterTracks`.

    Example:
        >>> config = trackbeam.Config(fuse_by="track_id")
        >>> results = pipeline | trackbeam.ReadDetections("plots/") | trackbeam.FilterTracks(config)
        >>> fused = results.estimates | trackbeam.FuseTracks()
    """

    def __init__(self, config: Config | None = None) -> None:
        super().__init__()
        self._config = config

    @python_terms()
    def expand(self, estimates: beam.PCollection) -> beam.PCollection:
        description = description_of(estimates)
        config = self._config or (description.config if description else Config())
        if not config.fuse_by:
            raise TrackbeamError("FuseTracks needs settings that have --fuse-by.")
        if not estimates.is_bounded:
            raise TrackbeamError(
                "FuseTracks needs bounded input. To fuse a live feed, use trackbeam.Tracker or the "
                "stream command."
            )
        if not estimates.windowing.is_default():
            estimates |= "OneWindow" >> beam.WindowInto(GlobalWindows())
        keyed = estimates | "Place" >> beam.Map(_keyed_sightings, config)
        fused = apply_fusion(keyed, BoundedFuseFn(config))[FUSED]
        describe(fused, config, FUSED_SCHEMA)
        return fused


def _keyed_sightings(estimates: pa.Table, config: Config) -> Any:
    calibration = attached(estimates)
    sightings = sightings_of(estimates, with_radars(config, calibration))
    return NETWORK, (attach(sightings, calibration), b"")


class BoundedFuseFn(beam.DoFn):
    """Fuses all the sightings at the end of the input.

    With `hand_over`, they are one period of a longer input, and the state then comes out under
    HANDED_OVER, to enter the next period's pipeline.
    """

    _END = watermark_timer("end")

    def __init__(self, config: Config, hand_over: bool = False) -> None:
        super().__init__()
        self._config, self._hand_over = config, hand_over

    def process(
        self,
        element: tuple[str, tuple[pa.Table, bytes]],
        sightings: Any = _SIGHTINGS,
        targets: Any = TARGETS,
        end: Any = _END,
    ) -> Iterable[Any]:
        _, (table, carried) = element
        sightings.add(table)
        if carried:
            targets.write(FusionState.from_bytes(carried))
        end.set(GlobalWindow().max_timestamp())
        return ()

    @userstate.on_timer(_END.timer_spec)
    def on_end(self, sightings: Any = _SIGHTINGS, targets: Any = TARGETS) -> Iterator[Any]:
        state = targets.read() or FusionState()
        for period in sightings.read() if self._hand_over else _periods(sightings.read()):
            state, fused = fuse_sighted(state, period, END_OF_TIME, self._config)
            if len(fused):
                yield attach(fused, attached(period))
        sightings.clear()
        targets.clear()
        if self._hand_over:
            yield TaggedOutput(HANDED_OVER, state.to_bytes())


def _periods(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """The worker's disk puts them in order, so that they need not fit in its memory."""
    with Spill(tempfile.gettempdir()) as spill:
        order, calibration = TimeOrder(spill), Calibration()
        for table in tables:
            calibration = calibration or attached(table)
            order.add(table.replace_schema_metadata())
        for period in order.periods(PERIOD_ROWS):
            yield attach(period, calibration)


def apply_fusion(keyed: beam.PCollection, fn: BoundedFuseFn) -> dict[str, beam.PCollection]:
    """The DoFn's outputs by name, each typed so that it gets its own coder and not pickle."""
    keyed.element_type = _KEYED_SIGHTINGS
    tagged = keyed | "Fuse" >> beam.ParDo(fn).with_outputs(HANDED_OVER, main=FUSED)
    tagged[FUSED].element_type, tagged[HANDED_OVER].element_type = pa.Table, bytes
    return {name: tagged[name] for name in (FUSED, HANDED_OVER)}
