"""What a stream's memory of repeats costs: python -m benchmarks.repeats.

It takes in a feed of 2,000 plots a second, a tick's worth at a time, for long enough to fill the
memory, and stores the fingerprints in a real checkpoint. The peer is filtering the same ticks,
which a stream must do anyway. Times are CPU time.
"""

import argparse
import tempfile
import time
from pathlib import Path

import psutil
import pyarrow as pa

from benchmarks.stream_feed import Feed
from trackbeam import Config
from trackbeam.formats.normalise import normalise
from trackbeam.live.repeats import Deduplicator
from trackbeam.runners.stream.checkpoint import open_checkpoint
from trackbeam.runners.stream.fingerprint_table import FingerprintTable
from trackbeam.runners.stream.loop import TICK_SECONDS
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks

RATE, START = 2_000, 1.7e9
TICK_ROWS = round(RATE * TICK_SECONDS)
CONFIG = Config(sensor="air")


def minute(number: int) -> pa.Table:
    rows = Feed("", "arrow", RATE).detections(START, 60 * RATE * number, 60 * RATE * (number + 1))
    return normalise(rows, CONFIG, "feed").detections.combine_chunks()


def ticks(table: pa.Table) -> list[pa.Table]:
    return [table.slice(first, TICK_ROWS) for first in range(0, len(table), TICK_ROWS)]


def filtering_seconds() -> float:
    """For a minute of the feed."""
    own = ticks(minute(0))
    advance(Tracks(), own[0], END_OF_TIME, CONFIG)
    began = time.process_time()
    for tick in own:
        advance(Tracks(), tick, END_OF_TIME, CONFIG)
    return time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=90)
    minutes = parser.parse_args().minutes
    peer, process = filtering_seconds(), psutil.Process()
    Deduplicator().check(minute(0))
    with tempfile.TemporaryDirectory() as folder, open_checkpoint(Path(folder)) as checkpoint:
        log, before = FingerprintTable(checkpoint.database), process.memory_info().rss
        memory, costs, most, mistaken = Deduplicator(log=log), [], 0, 0
        for number in range(minutes):
            own, began = ticks(minute(number)), time.process_time()
            mistaken += sum(int(memory.check(tick).sum()) for tick in own)
            costs.append(time.process_time() - began)
            checkpoint.commit()
            most = max(most, process.memory_info().rss - before)
        stored = sum(file.stat().st_size for file in Path(folder).iterdir())
        mean = sum(costs) / minutes
        print(
            f"{minutes} minutes: {mean / 60:.2%} of a core ({max(costs) / 60:.2%} in the worst "
            f"minute), {mean / peer:.2f} of filtering; {mistaken} taken for repeats\n"
            f"memory {most / 1e6:.0f} MB with SQLite's cache, checkpoint {stored / 1e6:.0f} MB"
        )

        began = time.process_time()
        memory = Deduplicator(memory.to_dict(), log)
        print(f"a restart loads it in {time.process_time() - began:.1f} s")
        found = seconds = 0.0
        last_hour = range(max(minutes - 60, 0), minutes)
        for resent in map(minute, last_hour):
            began = time.process_time()
            found += memory.check(resent).sum()
            seconds += time.process_time() - began
        sent = len(last_hour) * 60 * RATE
        print(f"the last hour again: {found:,.0f} of {sent:,} recognised, in {seconds:.1f} s")


if __name__ == "__main__":
    main()
