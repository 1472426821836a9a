"""This checkout's live speed beside another's: python -m benchmarks.releases CHECKOUT

The machine's speed drifts, so the two take turns. Each figure is this checkout's CPU time as a
share of the other's, for the same work. `git archive COMMIT | tar -x -C CHECKOUT` makes a checkout.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.stream import CPU, ESTIMATED
from benchmarks.stream_feed import BROKERS, Feed, running_job
from benchmarks.tracker import CASES

TRACKER_TURNS, BACKLOG_TURNS = 60, 3
BACKLOG = {"arrow": 1_500_000, "json": 500_000}
# Each checkout runs this with its own benchmarks, and takes a turn for each line that it is sent.
_TRACKERS = f"""
import sys, warnings
from benchmarks.tracker import CASES, Tracker, milliseconds_a_call, scans
warnings.simplefilter("ignore")
tables = scans(40 + 10 * {TRACKER_TURNS})
rows = [table.to_pylist() for table in tables]
cases = [(Tracker(config), rows if as_rows else tables) for config, as_rows in CASES.values()]
stops = range(40, len(tables) + 1, 10)  # The first turn is long enough to fill a lag.
for first, stop, _ in zip([0, *stops], stops, sys.stdin):
    turn = [milliseconds_a_call(each, own[first:stop])[0] for each, own in cases]
    print(*turn, flush=True)
"""


def trackers(checkouts: list[Path]) -> dict[str, float]:
    def turn(process: subprocess.Popen) -> list[float]:
        print(file=process.stdin, flush=True)
        return list(map(float, process.stdout.readline().split()))

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([sys.executable, "-c", _TRACKERS], **pipes, **_inside(checkout))
        for checkout in checkouts
    ]
    turns = [list(map(turn, processes)) for _ in range(TRACKER_TURNS + 1)]
    for process in processes:
        process.communicate()
    own, other = np.mean(turns[1:], axis=0)  # The first turn loaded the compiled code.
    return {
        f"Tracker.update: {name}": share for name, share in zip(CASES, own / other, strict=True)
    }


def backlog(checkouts: list[Path], encoding: str) -> float:
    seconds = np.zeros(2)
    with tempfile.TemporaryDirectory() as folder, BROKERS["kafka"](folder) as broker:
        feed = Feed(broker.url("plots"), encoding, 20_000)
        feed.send(BACKLOG[encoding], live=False)
        for turn in range(2 * BACKLOG_TURNS):
            with running_job(
                feed.url, Path(folder, str(turn)), **_inside(checkouts[turn % 2])
            ) as job:
                _, first = job.wait_until(ESTIMATED, 1)
                _, last = job.wait_until(ESTIMATED, BACKLOG[encoding])
            seconds[turn % 2] += (last[CPU] - first[CPU]) / (last[ESTIMATED] - first[ESTIMATED])
    return float(seconds[0] / seconds[1])


def _inside(checkout: Path) -> dict:
    return {"cwd": checkout, "env": os.environ | {"PYTHONPATH": str(checkout)}}


if __name__ == "__main__":
    both = [Path(__file__).resolve().parents[1], Path(sys.argv[1]).resolve()]
    for name, share in trackers(both).items():
        print(f"{name:56}{share:6.2f}", flush=True)
    for encoding in BACKLOG:
        print(f"{f'A backlog on Kafka: {encoding}':56}{backlog(both, encoding):6.2f}", flush=True)
