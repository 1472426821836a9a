import contextlib
import json
import os
import pty
import resource
import signal
import subprocess
import sys
import time

import duckdb
import numpy as np
import pandas
import polars
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from tests.plots import CONFIG, assert_same_estimates, read_output, replaced, straight, untidy
from tests.support import COMMAND, trackbeam
from trackbeam import Config, filter_table
from trackbeam.estimate_fields import HEIGHT_FIELDS

SIGMAS = ("--range-sigma", "20", "--azimuth-sigma", "0.05")


@pytest.fixture
def plots(tmp_path):
    pq.write_table(straight(), tmp_path / "plots.parquet")
    return tmp_path / "plots.parquet"


def assert_one_sentence(done, *words):
    assert done.returncode == 1
    (line,) = [line for line in done.stderr.splitlines() if not line.startswith("Compiling")]
    assert all(word in line for word in words), line


def test_kept_nanoseconds_are_shown_in_rejected_rows(tmp_path):
    table, stamp = straight(), pa.timestamp("ns")
    kept = {
        "a": (1, stamp),
        "b": (2, pa.duration("ns")),
        "c": ([{"at": 3}], pa.list_(pa.struct({"at": stamp}))),
    }
    for name, (value, kind) in kept.items():
        table = table.append_column(name, pa.array([value] * len(table), kind))
    bad = replaced(table[:1], "range_m", [-1.0])
    pq.write_table(pa.concat_tables([table, table[:1], bad]), tmp_path / "plots.parquet")
    flags = [word for name in kept for word in ("--keep", name)]
    done = trackbeam("run", tmp_path / "plots.parquet", "-o", tmp_path / "out", *SIGMAS, *flags)
    assert done.returncode == 0, done.stderr
    raw = read_output(tmp_path / "out", "rejected")["raw"].to_pylist()
    assert [".000000001" in text and ".000000003" in text for text in raw] == [True, True]


def test_the_barcelona_hour(data, tmp_path):
    sigmas = ("--range-sigma", 50, "--azimuth-sigma", 0.08)
    done = trackbeam("run", data / "bcn_detections.parquet", "-o", tmp_path / "out", *sigmas)
    assert "44,085" in done.stdout, done.stderr
    estimates = pandas.read_parquet(tmp_path / "out/estimates")
    assert len(estimates) == 44_085
    numbers = estimates.select_dtypes("float").drop(columns=["height_m", *HEIGHT_FIELDS])
    assert np.isfinite(numbers).all(axis=None)
    assert (estimates.status == "outlier").mean() < 0.01
    axes = ["x", "y", "vx", "vy"]
    names = [f"cov_{axes[min(i, j)]}_{axes[max(i, j)]}" for i in range(4) for j in range(4)]
    assert (np.linalg.eigvalsh(estimates[names].to_numpy().reshape(-1, 4, 4)) > 0).all()


def test_results_open_as_one_table_each_and_describe_themselves(plots, tmp_path):
    out = tmp_path / "out"
    (tmp_path / "radar.toml").write_text("range_sigma = 99\nazimuth_sigma = 0.05\n")
    done = trackbeam("run", plots, "-o", out, "--config", tmp_path / "radar.toml", *SIGMAS[:2])
    assert done.returncode == 0, done.stderr
    for kind, rows, column in (("estimates", 20, "x_m"), ("rejected", 0, "reason")):
        assert len(pandas.read_parquet(out / kind)[column]) == rows
        assert len(polars.read_parquet(out / kind)[column]) == rows
        assert len(duckdb.read_parquet(f"{out}/{kind}/*.parquet").select(column)) == rows
        metadata = pq.read_schema(out / kind / "part-00000.parquet").metadata
        assert metadata[b"trackbeam.format_version"] == b"1"
        assert Config(**json.loads(metadata[b"trackbeam.settings"])) == CONFIG
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["read"], summary["estimated"], summary["rejected"]) == (20, 20, 0)
    assert_one_sentence(trackbeam("run", plots, "-o", out, *SIGMAS), "exists", "--overwrite")


def test_mixed_formats_in_a_folder_that_holds_the_output(tmp_path):
    table = untidy()
    pq.write_table(table.slice(0, 100), tmp_path / "a.parquet")
    pa.csv.write_csv(table.slice(100, 100), tmp_path / "b.csv")
    with pa.ipc.new_file(tmp_path / "c.arrow", table.schema) as writer:
        writer.write_table(table.slice(200))
    for _ in range(2):
        done = trackbeam(
            "run", ".", "-o", "out", "--format=arrow", "--overwrite", *SIGMAS, cwd=tmp_path
        )
        assert done.returncode == 0, done.stderr
    assert_same_estimates(read_output(tmp_path / "out"), filter_table(table, CONFIG).estimates)
    assert "duplicate" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--range-sigma", "0", "--azimuth-sigma", "1"), ["--range-sigma", "positive"]),
        (("--sensor", "air", "--format", "csv"), ["parquet or arrow"]),
        (("--sensor", "air", "--", "--parallelism=2"), ["--parallelism", "--runner"]),
        (("--sensor", "air", "--column", "range"), ["ROLE=HEADER"]),
        (("--sensor", "air", "missing\x1b[2J.csv"), ["no file at missing\\x1b[2J.csv"]),
    ],
)
def test_a_mistake_gets_one_sentence_and_leaves_nothing(plots, tmp_path, arguments, words):
    assert_one_sentence(trackbeam("run", plots, "-o", tmp_path / "out", *arguments), *words)
    assert not (tmp_path / "out").exists()


def test_a_run_that_rejects_every_row_fails_and_says_why(tmp_path):
    pq.write_table(replaced(straight(), "range_m", [-1.0] * 20), tmp_path / "bad.parquet")
    done = trackbeam("run", tmp_path / "bad.parquet", "-o", tmp_path / "out", *SIGMAS)
    assert_one_sentence(done, "All 20 rows were rejected", "range_m")


def test_failures_spare_the_previous_result(plots, tmp_path):
    out, large = tmp_path / "out", tmp_path / "large.parquet"
    assert trackbeam("run", plots, "-o", out, *SIGMAS).returncode == 0
    before = {path: path.read_bytes() for path in out.rglob("*.*")}
    pq.write_table(straight(times=range(100_000)), large)
    again = ("run", large, "-o", out, "--overwrite", *SIGMAS)

    for limit, place in ((2_000_000, "temporary data"), (9_000_000, f"write to {out}")):
        full_disk = lambda limit=limit: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))  # noqa: E731
        assert_one_sentence(trackbeam(*again, preexec_fn=full_disk), place, "too large")
        assert {path: path.read_bytes() for path in out.rglob("*.*")} == before

    for stop in (signal.SIGKILL, signal.SIGTERM):
        stale = set(out.glob(".*"))
        slow = [*COMMAND, *map(str, again), "--filter", "ssvbakf-paper"]
        with subprocess.Popen(slow, stderr=subprocess.PIPE, text=True) as job:
            while job.poll() is None and not any(
                any(staging.glob("estimates*")) for staging in set(out.glob(".*")) - stale
            ):
                time.sleep(0.05)
            job.send_signal(stop)
            assert "Traceback" not in job.communicate(timeout=60)[1]
        assert job.returncode in (-signal.SIGKILL, 130)
        assert {path: path.read_bytes() for path in before} == before
    assert set(out.rglob("*.*")) == set(before)


def test_the_local_run_touches_no_network(plots, tmp_path):
    script = """
import os, sys
def watch(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.sendto", "subprocess.Popen"):
        print(event, arguments, file=sys.stderr)
        os._exit(9)
sys.addaudithook(watch)
import grpc
grpc.server = grpc.insecure_channel = None  # Its sockets are opened out of the hook's sight.
from trackbeam.cli.app import main
main()
"""
    command = [sys.executable, "-c", script, "run", plots, "-o", tmp_path / "out", *SIGMAS]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_terminal_shows_progress(plots, tmp_path):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "run", plots, "-o", tmp_path / "out", *SIGMAS]
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        shown = b""
        # Reading fails once the job has closed its end.
        with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
            while more := terminal.read(4096):
                shown += more
    assert b"Filtering" in shown
    assert b"100%" in shown


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "trackbeam", "run", "--help"]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"COLUMNS": "150"}
    )
    assert "--range-sigma" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"apache_beam", "numba", "numpy", "pyarrow"}


def test_the_demo_beats_the_plots_and_writes_a_report(tmp_path):
    done = trackbeam("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    raw, imm, ours = (
        float(line.split()[-2]) for line in done.stdout.splitlines() if line.endswith(" m")
    )
    assert ours < imm < raw
    assert (tmp_path / "demo-out/report.html").stat().st_size > 0
