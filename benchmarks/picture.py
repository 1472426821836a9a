"""How stale a display of a real surface radar is: python -m benchmarks.picture

It needs TRACKBEAM_DATA. The recording goes to a `Tracker` five seconds at a time, and a picture is
drawn after each. A symbol is stale if its last plot is over ten seconds old.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa

from trackbeam import Config, Tracker
from trackbeam.formats.files import plan_reads, read_task
from trackbeam.schema.detections import Mark, join_tables, marked, microseconds

STEP_SECONDS, STALE_SECONDS = 5, 10
CONFIG = Config(sensor="ground")


def plots_of(path: Path) -> pa.Table:
    """The recording as a program would give it, with the radar's ends of tracks in a column."""

    def open_file(name: str) -> object:
        return open(name, "rb")

    plan = plan_reads([(str(path), path.stat().st_size)], open_file, CONFIG)
    readings = (each for task in plan.tasks for each in read_task(task, open_file, CONFIG))
    table = join_tables([each.detections for each in readings]).sort_by("time")
    is_bare = marked(table, Mark.NO_DETECTION)
    columns = {
        name: pa.array(table[name].to_numpy(), mask=is_bare) for name in ("range_m", "azimuth_deg")
    }
    columns |= {"track_id": table["track_id"], "time": table["time"]}
    return pa.table(columns | {"end_of_track": marked(table, Mark.ENDS_TRACK)})


def stale_share(plots: pa.Table, minutes: float) -> float:
    tracker, seconds, ages = Tracker(CONFIG), microseconds(plots) / 1e6, []
    last = min(seconds[0] + 60 * minutes, seconds[-1])
    for now in np.arange(seconds[0] + STEP_SECONDS, last, STEP_SECONDS):
        first, stop = seconds.searchsorted([now - STEP_SECONDS, now])
        tracker.update(plots[first:stop])
        heard = tracker.predict(now)["last_plot_time"].cast(pa.int64()).to_numpy()
        ages.append(now - heard / 1e6)
    return float(np.mean(np.concatenate(ages) > STALE_SECONDS))


def stale_shares(path: Path, minutes: float = np.inf) -> dict[str, float]:
    plots = plots_of(path)
    unended = plots.filter(plots["range_m"].is_valid()).drop_columns("end_of_track")
    return {
        "without the ends": stale_share(unended, minutes),
        "with end_of_track": stale_share(plots, minutes),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    recording = Path(os.environ["TRACKBEAM_DATA"], "recordings/lebl2016_smr.ast")
    for name, share in stale_shares(recording).items():
        print(f"{name:20}{share:7.1%} of symbols are stale")
