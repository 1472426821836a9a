"""Streaming latency on real local brokers: python -m benchmarks.stream_latency.

Each detection's time is the wall clock's. Its latency runs from then until the broker has its
estimate, by the broker's own timestamp, less --max-delay. The peer is the same measure of the
detections' own messages: the sender and the broker alone. Estimates go out in the encoding that
came in. Barcelona's plots are in the folder that TRACKBEAM_DATA names.
"""

import argparse
import contextlib
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq
from confluent_kafka.admin import NewTopic

from benchmarks.stream_feed import BROKERS, MAX_DELAY, PARTITIONS, Feed, reads, running_job
from tests.services.server import Server
from trackbeam import Config
from trackbeam.formats.messages import json_messages
from trackbeam.formats.normalise import normalise
from trackbeam.queues import open_writer
from trackbeam.queues.address import parse_url
from trackbeam.queues.interface import Outgoing
from trackbeam.schema.detections import TIMESTAMP, microseconds
from trackbeam.tracking.keys import shards_of

# The encoding, and the detections a second if they are simulated.
CASES = {"barcelona": ("json", 0), "arrow": ("arrow", 20_000), "json": ("json", 5_000)}
BARCELONA = Path(os.environ.get("TRACKBEAM_DATA", "."), "bcn_detections.parquet")
# Not measured: a new job first waits to learn which partitions are in use.
START_SECONDS = 6.0


def send_barcelona(url: str, seconds: float) -> int:
    """The plots from the middle of the hour, each when the radar made it, keyed by track."""
    table = normalise(pq.read_table(BARCELONA), Config(), "").detections.sort_by("time")
    table = table.select(range(4)).slice(len(table) // 2)
    offsets = microseconds(table) - microseconds(table)[0]
    table, offsets = table.filter(offsets < seconds * 1e6), offsets[offsets < seconds * 1e6]
    with contextlib.closing(open_writer(parse_url(url), PARTITIONS)) as writer:
        writer.prepare()
        homes = shards_of(table, writer.partitions).tolist()
        times = offsets + round((time.time() + 0.5) * 1e6)
        values = json_messages(table.set_column(1, "time", pa.array(times, TIMESTAMP)))
        for number, (value, home, due) in enumerate(zip(values, homes, times / 1e6, strict=True)):
            time.sleep(max(0.0, due - time.time()))
            writer.send([Outgoing(value, home, "", str(number))])
            writer.settle()
    return len(values)


def row_times(value: bytes) -> np.ndarray:
    """The Unix seconds of a message's rows."""
    if value.startswith(b"{"):
        times = np.array([orjson.loads(value)["time"].rstrip("Z")], "datetime64[us]")
    else:
        times = pa.ipc.open_stream(value).read_all()["time"].to_numpy()
    return times.astype(np.int64) / 1e6


def ages(url: str, count: int) -> np.ndarray:
    """How old the rows of a topic were when the broker stored them."""
    messages = [
        each for read in reads(url) for each in zip(read.values, read.timestamps, strict=True)
    ]
    rows = [row_times(value) for value, _ in messages]
    times, stored = np.concatenate(rows), np.repeat([t for _, t in messages], list(map(len, rows)))
    if len(times) != count:
        raise RuntimeError(f"{url} holds {len(times):,} rows, not {count:,}.")
    return (stored - times)[times >= times.min() + START_SECONDS]


def latency(broker: Server, case: str, folder: Path, seconds: float) -> str:
    encoding, rate = CASES[case]
    url, published = broker.url(case), broker.url(f"{case}-estimates")
    if broker.scheme == "kafka":  # Or its timestamps would be the sender's.
        stamped, admin = {"message.timestamp.type": "LogAppendTime"}, broker.admin()
        sizes = {case: PARTITIONS, f"{case}-estimates": 1}
        topics = [NewTopic(name, size, config=stamped) for name, size in sizes.items()]
        for answer in admin.create_topics(topics).values():
            answer.result(60)
    feed, count = Feed(url, encoding, rate), int(rate * seconds)
    feed.send(0, live=False)
    with running_job(url, folder, "--publish", published, "--publish-as", encoding) as job:
        started, before = job.wait_until("trackbeam_connected", 1)
        if rate:
            feed.send(count, live=True)
        else:
            count = send_barcelona(url, seconds)
        ended, after = job.wait_until("trackbeam_estimated_total", count)
    cpu = after["process_cpu_seconds_total"] - before["process_cpu_seconds_total"]
    median, high, worst = np.percentile(ages(published, count) - MAX_DELAY, [50, 99, 100])
    return (
        f"{count / seconds:,.0f}/s: p50 {median:.2f} s, p99 {high:.2f} s, most {worst:.2f} s "
        f"beyond --max-delay, on {cpu / (ended - started):.2f} cores; "
        f"the broker alone p99 {np.percentile(ages(url, count), 99):.2f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--brokers", nargs="+", choices=BROKERS, default=list(BROKERS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seconds", type=float, default=30.0, help="measured, in each case")
    chosen = parser.parse_args()
    for name in chosen.brokers:
        with tempfile.TemporaryDirectory() as folder, BROKERS[name](folder) as broker:
            for case in chosen.cases:
                result = "skipped, since TRACKBEAM_DATA does not hold its plots"
                if case != "barcelona" or BARCELONA.is_file():
                    seconds = START_SECONDS + chosen.seconds
                    result = latency(broker, case, Path(folder, case), seconds)
                print(f"{name}, {case}, {result}", flush=True)


if __name__ == "__main__":
    main()
