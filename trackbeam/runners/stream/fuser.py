"""A fused job's targets: in memory, and in the checkpoint as a snapshot and the steps since."""

import pyarrow as pa

from trackbeam.config import Config
from trackbeam.fusion.placing import sightings_of
from trackbeam.fusion.sightings import SIGHTINGS
from trackbeam.fusion.state import FusionState
from trackbeam.live.release import Release
from trackbeam.runners.stream.checkpoint import Checkpoint
from trackbeam.runners.stream.dofn_host import DoFnHost
from trackbeam.schema.detections import join_rows, microseconds
from trackbeam.schema.kinds import FUSED
from trackbeam.tracking.step import END_OF_TIME
from trackbeam.transforms.fuse_releases import FusionStep, StreamFuseFn
from trackbeam.transforms.fuse_tracks import TARGETS

# A restart takes the steps since the snapshot again. These limits keep that to about a second.
_MOST_STEPS, _MOST_ROWS = 200, 500_000


class Fuser:
    """The first row of its table is the snapshot, and each later one is a `FusionStep`."""

    def __init__(self, checkpoint: Checkpoint, config: Config) -> None:
        self._config, self._execute = config, checkpoint.database.execute
        self._execute(
            "CREATE TABLE IF NOT EXISTS fusion (number INTEGER PRIMARY KEY, content BLOB NOT NULL)"
        )
        self._host = DoFnHost(StreamFuseFn(config), FUSED)
        self._targets = self._host.get_state(TARGETS.state_spec)
        self._steps = self._rows = 0
        stored = self._execute("SELECT content FROM fusion ORDER BY number")
        if snapshot := stored.fetchone():
            self._targets.write(FusionState.from_bytes(snapshot[0]))
            for (content,) in stored:
                self._run(FusionStep.from_bytes(content))  # Its rows are in the outbox already.
        else:
            self._targets.write(FusionState())
        self._save_snapshot()

    def apply(self, release: Release, estimates: list[pa.Table]) -> list[pa.Table]:
        """The fused rows that are due, once the filter has made these estimates of a release."""
        sightings = SIGHTINGS.empty_table()
        if estimates:
            sightings = sightings_of(join_rows(estimates), self._config)
        waiting = microseconds(self._targets.read().waiting)
        if not len(sightings) and waiting.min(initial=END_OF_TIME) >= release.fusion_watermark:
            return []
        step = FusionStep(release.stamp, release.fusion_watermark, sightings)
        fused = self._run(step)
        if self._steps >= _MOST_STEPS or self._rows >= _MOST_ROWS:
            self._save_snapshot()
        else:
            self._execute("INSERT INTO fusion (content) VALUES (?)", [step.to_bytes()])
        return fused

    def _run(self, step: FusionStep) -> list[pa.Table]:
        self._steps += 1
        self._rows += len(step.sightings)
        return self._host.process(step).get(FUSED, [])

    def _save_snapshot(self) -> None:
        self._execute("DELETE FROM fusion")
        self._execute("INSERT INTO fusion (content) VALUES (?)", [self._targets.read().to_bytes()])
        self._steps = self._rows = 0
