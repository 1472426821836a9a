"""Kill streaming jobs at random points, and count the rows lost and doubled. Linux only.

    python -m benchmarks.soak [--kills 1000] [--seed 1]

Jobs on Kafka and on NATS read a live, disordered feed and publish their estimates. The feed now and
then sends its last minutes again. Each job is killed and started again until its share of the kills
is done, and is then compared with a batch run. Beside it `compact` runs, and is killed too.

Restarts change the settings. Half of the jobs have a fixed --lag and change only --max-gap, within
a range that ends the same tracks, so their estimates must equal the batch run's bit for bit. The
others also change their sigmas and --lag, so only their segments must be the same.

The seed fixes the feed and the choice of each kill; the scheduler has its own say in the timing.
"""

import argparse
import contextlib
import itertools
import json
import multiprocessing
import random
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.soak_victim import COMPACTING, ENDED, PHASES, Victims, run_here
from tests.services import Kafka, Nats, clients
from tests.streaming.reading import patiently
from trackbeam.formats.messages import arrow_messages, json_messages
from trackbeam.queues import open_writer
from trackbeam.queues.address import parse_url
from trackbeam.queues.interface import Outgoing
from trackbeam.schema.detections import TIMESTAMP

SETTINGS = {"--range-sigma": 20, "--azimuth-sigma": 0.05, "--lag": 4, "--max-gap": 120}
HARMLESS_CHANGES = {"--max-gap": (100, 120, 140)}
CHANGES = HARMLESS_CHANGES | {"--range-sigma": (18, 20, 25), "--lag": (0, 4, 9)}
CHANGE_CHANCE = 0.3  # For each restart.
REPEAT_CHANCE, LONGEST_REPEAT = 0.02, 200  # For each scan; in scans, so over --max-gap.
JOBS_A_BROKER = 2  # One of each kind. One uses the processor while the other waits for its broker.
TRACKS, TRACK_SECONDS, PARTITIONS = 12, 150, 3
DISORDER_SECONDS, MAX_DELAY = 5, 15
START = 1_714_694_300  # Shortly before a midnight.
SCAN_WALL_SECONDS = 0.05
FAULTS = ("lost", "doubled", "changed", "never published", "published under two keys")


class Feed:
    """One scan is a second of event time. Tracks come and go, and move between partitions."""

    def __init__(self, url: str, seed: list[int]) -> None:
        self._writer = open_writer(parse_url(url), PARTITIONS)
        patiently(self._writer.prepare)
        self._random, self._serials = np.random.default_rng(seed), map(str, itertools.count())
        self._scans = 0
        self.sent: list[pa.Table] = []
        self.repeated: list[pa.Table] = []
        self.junk = 0

    def send_scan(self) -> None:
        """As JSON or Arrow, now and then with a message that must be rejected exactly once."""
        table = self._scan()
        values = json_messages(table[:8]) + list(arrow_messages(table[8:]))
        if self._random.random() < 0.2:
            values.append(b"junk %d" % self.junk)
            self.junk += 1
        self.sent.append(table)
        if self._random.random() < REPEAT_CHANCE:
            again = self.sent[-self._random.integers(1, LONGEST_REPEAT) :]
            values += [message for scan in again for message in arrow_messages(scan)]
            self.repeated += again
        homes = self._random.integers(self._writer.partitions, size=len(values)).tolist()
        self._writer.send(list(map(Outgoing, values, homes, itertools.repeat(""), self._serials)))
        patiently(self._writer.settle)

    def close(self) -> None:
        self._writer.close()

    def _scan(self) -> pa.Table:
        slot, normal = np.arange(TRACKS), self._random.normal
        # Each run of DISORDER_SECONDS scans is sent backwards.
        run, within = divmod(self._scans, DISORDER_SECONDS)
        second = (run + 1) * DISORDER_SECONDS - 1 - within
        self._scans += 1
        generation, age = np.divmod(second + 7 * slot, TRACK_SECONDS)
        x, y = 9e3 + 400 * slot + 120 * age, 2e4 - 90 * age
        return pa.table(
            {
                "track_id": pa.array(generation % 4 * TRACKS + slot).cast(pa.string()),
                "time": pa.array((START + second) * 10**6 + slot * 40_000, TIMESTAMP),
                "range_m": np.hypot(x, y) + normal(0, 20, TRACKS),
                "azimuth_deg": np.degrees(np.arctan2(x, y)) + normal(0, 0.05, TRACKS),
            }
        )


def flags_of(settings: dict[str, object]) -> list[str]:
    return [str(word) for pair in settings.items() for word in pair]


def stream_command(url: str, folder: Path, settings: dict[str, object]) -> list[str]:
    places = {"-o": folder / "out", "--checkpoint": folder / "state", "--publish": f"{url}.out"}
    return ["stream", url, "--quiet", *flags_of(places | {"--max-delay": MAX_DELAY} | settings)]


def soak_one_job(
    broker: SimpleNamespace, folder: Path, kills: int, seed: list[int], is_exact: bool
) -> Counter:
    url, chance = f"{broker.scheme}://{broker.address}/{folder.name}", random.Random(str(seed))
    jobs, compactions = Victims(broker.scheme, PHASES), Victims(broker.scheme, COMPACTING)
    compact, settings = ["compact", str(folder / "out"), "--quiet"], dict(SETTINGS)
    with contextlib.closing(Feed(url, seed)) as feed:
        for _ in range(kills):
            if chance.random() < CHANGE_CHANCE:
                flag, values = chance.choice([*(HARMLESS_CHANGES if is_exact else CHANGES).items()])
                settings[flag] = chance.choice([each for each in values if each != settings[flag]])
            alive = {jobs: jobs.start(stream_command(url, folder, settings), chance)}
            if (folder / "out/summary.json").exists():
                alive[compactions] = compactions.start(compact, chance)
            while alive := {group: pid for group, pid in alive.items() if not group.is_dead(pid)}:
                feed.send_scan()
                time.sleep(SCAN_WALL_SECONDS)
    jobs.run_to_the_end(stream_command(url, folder, settings | {"--stop-when-idle": 1}))
    pq.write_table(pa.concat_tables(feed.sent), folder / "sent.parquet")
    batch = ["run", str(folder / "sent.parquet"), "-o", str(folder / "batch"), "--quiet"]
    jobs.run_to_the_end([*batch, *flags_of(SETTINGS)])
    published = clients.receive_all(broker, f"{folder.name}.out")
    # The files must be right as the killed compactions left them, and after one that ends.
    counts = compare(folder, feed, published, is_exact)
    jobs.run_to_the_end(compact)
    counts |= compare(folder, feed, published, is_exact)
    summary = json.loads((folder / "out/summary.json").read_text())
    counts["changes of settings"] = len(summary.get("settings_changes", ()))
    counts["compactions killed"] = compactions.landed.total() - compactions.landed[ENDED]
    counts[ENDED] = compactions.landed[ENDED]
    return counts + jobs.landed + Counter(kills=kills, ms=round(1000 * jobs.processor_seconds))


def compare(
    folder: Path, feed: Feed, published: list[tuple[int, str, bytes]], is_exact: bool
) -> Counter:
    def rows(table: pa.Table) -> list[tuple[tuple, dict]]:
        """Each row with what identifies its detection, or its message if that is junk."""
        return [
            ((row["track_id"], row["time"]) if row["track_id"] else row["raw"], row)
            for row in table.to_pylist()
        ]

    def compared(row: dict) -> object:
        return row if is_exact else row["segment_start"]

    expected, estimates, rejected = (
        rows(pq.read_table(folder / path))
        for path in ("batch/estimates", "out/estimates", "out/rejected")
    )
    seen = Counter((key, row.get("reason", "estimate")) for key, row in estimates + rejected)
    wanted = Counter((key, "estimate") for table in feed.sent for key, _ in rows(table))
    wanted.update((key, "duplicate") for table in feed.repeated for key, _ in rows(table))
    wanted.update((f"junk {number}", "invalid") for number in range(feed.junk))
    streamed = dict(estimates)
    # A repeat is allowed, with the same key and content.
    distinct = [json.loads(value) for _, value in {(key, value) for _, key, value in published}]
    out = Counter((row["track_id"], row["x_m"]) for row in distinct)
    filed = Counter((row["track_id"], row["x_m"]) for row in streamed.values())
    return Counter(
        {
            "rows": wanted.total(),
            "lost": (wanted - seen).total(),
            "doubled": (seen - wanted).total(),
            "rows sent again": sum(map(len, feed.repeated)),
            "changed": sum(
                key in streamed and compared(streamed[key]) != compared(row)
                for key, row in expected
            ),
            "never published": (filed - out).total(),
            "published under two keys": (out - filed).total(),
            "published again": len(published) - len(distinct),
        }
    )


def warm_up(url: str, folder: Path) -> None:
    """Import and compile everything in this process, from which the victims are forked."""
    with contextlib.closing(Feed(url, [0])) as feed:
        for _ in range(20):
            feed.send_scan()
    run_here(stream_command(url, folder, SETTINGS | {"--stop-when-idle": 0.1}))
    run_here(["compact", str(folder / "out"), "--quiet"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    options, began = parser.parse_args(), time.monotonic()
    with contextlib.ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        brokers = [stack.enter_context(kind(root / kind.scheme)) for kind in (Kafka, Nats)]
        name = f"soak{time.time_ns()}"
        for broker in brokers:
            warm_up(broker.url(name), root / f"warm-{broker.scheme}")
        ready, jobs = time.monotonic(), brokers * JOBS_A_BROKER
        pool = stack.enter_context(
            ProcessPoolExecutor(len(jobs), multiprocessing.get_context("fork"))
        )
        results = []
        for number, broker in enumerate(jobs):
            (folder := root / f"{name}-{number}").mkdir()
            place = SimpleNamespace(scheme=broker.scheme, address=broker.address)
            kills = len(range(number, options.kills, len(jobs)))
            seed, is_exact = [options.seed, number], number < len(brokers)
            results.append(pool.submit(soak_one_job, place, folder, kills, seed, is_exact))
        totals = {broker.scheme: Counter[str]() for broker in brokers}
        for broker, result in zip(jobs, results, strict=True):
            totals[broker.scheme] += result.result()
    print(f"| | {' | '.join(totals)} |\n|---|---|---|")
    landings = [f"kills while {phase}" for phase in (*PHASES, "doing none of those")]
    events = ("changes of settings", "compactions killed", ENDED, "rows", "rows sent again")
    for line in ("kills", *landings, *events, *FAULTS, "published again"):
        print(f"| {line} | {' | '.join(f'{counts[line]:,}' for counts in totals.values())} |")
    ran = time.monotonic() - ready
    each = sum(counts["ms"] for counts in totals.values()) / options.kills
    print(f"\nSeed {options.seed}: {ready - began:.0f} s to start, {ran:.0f} s to run.")
    print(f"A victim took {each:.0f} ms of processor time.")
    sys.exit(any(counts[fault] for counts in totals.values() for fault in FAULTS))


if __name__ == "__main__":
    main()
