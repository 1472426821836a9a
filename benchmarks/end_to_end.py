"""`trackbeam run` on large archives, beside its peers: python -m benchmarks.end_to_end [--huge]

Times are wall-clock for the whole command, start-up and calibration included. Rates drift, so the
peer is timed just before and after each run, and the run with the median ratio of three is shown.
A run is repeated if a virtual machine's host stole time from it. Memory is the largest resident
size. --huge adds 100 million detections under a 2 GB cap, and needs 30 GB of disk.
"""

import argparse
import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.host import when_quiet

TRACKBEAM = [sys.executable, "-m", "trackbeam"]
SIGMAS = ("--range-sigma", "50", "--azimuth-sigma", "0.08")
MEMORY_CAP = 2_000_000_000


class Case(NamedTuple):
    name: str
    tracks: int
    plots: int
    order: str = "time"
    ending: str = "parquet"
    flags: tuple[str, ...] = ()


USUAL = Case("10 M: 77,000 tracks of 132", 77_000, 132)
CASES = (
    Case("1 M: 7,700 tracks of 132", 7_700, 132),
    USUAL,
    USUAL._replace(name="  with the sigmas given", flags=SIGMAS),
    USUAL._replace(name="  with --lean", flags=("--lean",)),
    USUAL._replace(name="  with --lag 10", flags=("--lag", "10")),
    USUAL._replace(name="  with --smooth", flags=("--smooth",)),
    USUAL._replace(name="  with --turns", flags=("--turns",)),
    USUAL._replace(name="  sorted by track", order="track"),
    USUAL._replace(name="  shuffled", order="random"),
    USUAL._replace(name="  as ASTERIX", ending="ast"),
    Case("10 M: a million tracks of 10", 1_000_000, 10),
    Case("1 M: one track", 1, 1_000_000),
    Case("10 M: one track, with --smooth", 1, 10_000_000, flags=("--smooth",)),
)
HUGE = Case("100 M under a 2 GB cap", 758_000, 132)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call in another process. Children inherit this one's peak memory, so it stays small."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def _write(path: Path, case: Case) -> None:
    from benchmarks.archives import write_archive

    write_archive(path, case.tracks, case.plots, case.order)


def _filterpy_rate() -> float:
    from benchmarks.peers import filterpy_ekf_rate

    return filterpy_ekf_rate()


def _copy_seconds(source: Path, target: Path) -> tuple[float, float]:
    """Read the archive and write a table of the estimates' size, with no filter and no Beam."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    from trackbeam import Config, filter_table
    from trackbeam.output.table_files import TableWriter

    config = Config(sensor="air")
    rows = 1 << 17
    estimates, _ = filter_table(next(pq.ParquetFile(source).iter_batches(rows)), config)
    began = time.perf_counter()
    writer = TableWriter(target.open("wb"), estimates.schema, "parquet", config)
    for batch in pq.ParquetFile(source).iter_batches(rows):
        writer.write(pa.table(estimates).slice(0, len(batch)))
    writer.close()
    seconds = time.perf_counter() - began
    target.unlink()
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def measure(
    command: list[Any], output: Path, repeats: int = 2, **options: Any
) -> tuple[float, float]:
    """The best seconds and the largest peak megabytes of a command that must succeed."""
    seconds, megabytes = [], []
    for _ in range(repeats):
        os.sync()  # Or this run would pay for the last one's writes.
        began = time.perf_counter()
        job = subprocess.Popen(command, stdout=subprocess.DEVNULL, **options)
        _, status, usage = os.wait4(job.pid, 0)
        seconds.append(time.perf_counter() - began)
        megabytes.append(usage.ru_maxrss * 1024 / 1e6)
        if status:
            raise SystemExit(f"{command} failed.")
        shutil.rmtree(output, ignore_errors=True)
    return min(seconds), max(megabytes)


def _cap_memory() -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))


def start_up(folder: Path) -> None:
    out, small = folder / "out", folder / "small.parquet"
    barcelona = Path(os.environ.get("TRACKBEAM_DATA", folder), "bcn_detections.parquet")
    apart(_write, small, Case("small", 334, 132))
    name, source = (
        ("the Barcelona hour", barcelona) if barcelona.exists() else ("44,000 plots", small)
    )
    run = [*TRACKBEAM, "run", source, "-o", out, "-q"]
    fresh = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    print(f"--help: {measure([*TRACKBEAM, '--help'], out)[0]:.2f} s")
    print(f"{name}, first run: {measure(run, out, 1, env=fresh)[0]:.1f} s")
    print(f"{name}, compiled: {measure(run, out, 3, env=fresh)[0]:.2f} s")
    print(
        f"{name}, sigmas given: {measure([*run, *SIGMAS], out, 3, env=fresh)[0]:.2f} s", flush=True
    )


def beside_peer(name: str, rows: int, run: Callable[[], tuple[float, float]], repeats: int) -> None:
    """`run` gives seconds and megabytes."""
    peers = [apart(_filterpy_rate)]

    def compare() -> tuple[float, ...]:
        seconds, megabytes = run()
        os.sync()
        peers.append(apart(_filterpy_rate))
        peer = (peers[-2] + peers[-1]) / 2
        return rows / seconds / peer, seconds, peer, megabytes

    runs = sorted(when_quiet(compare) for _ in range(repeats))
    (ratio, seconds, peer, _), stolen = runs[repeats // 2]
    figures = f"{seconds:8.1f}{rows / seconds:12,.0f}{peer:10,.0f}{ratio:8.1f}"
    print(f"{name:40}{figures}{max(each[3] for each, _ in runs):9.0f}{stolen:8.0%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--huge", action="store_true")
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    options = parser.parse_args()
    cases = [each for each in (*CASES, *[HUGE] * options.huge) if options.only in each.name]
    with tempfile.TemporaryDirectory() as name:
        folder, out = Path(name), Path(name, "out")
        if not options.only:
            start_up(folder)
        print(f"{'':41}seconds      rows/s  FilterPy   ratio  peak MB  stolen")
        for case in cases:
            source = folder / f"{case.tracks}x{case.plots}-{case.order}.{case.ending}"
            if not source.exists():
                apart(_write, source, case)
            command = [*TRACKBEAM, "run", source, "-o", out, "-q", *case.flags]
            run = partial(
                measure, command, out, 1, preexec_fn=_cap_memory if case is HUGE else None
            )
            rows = case.tracks * case.plots
            beside_peer(case.name, rows, run, 1 if case is HUGE else 3)
            if case is USUAL:
                copy = partial(apart, _copy_seconds, source, folder / "copy")
                beside_peer("  reading and writing alone, one thread", rows, copy, 3)


if __name__ == "__main__":
    main()
