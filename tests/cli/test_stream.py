"""What stream and replay refuse before they look for a broker."""

import json
import subprocess
import sys
from collections import Counter

import pytest

from tests.support import trackbeam
from trackbeam import Config
from trackbeam.cli import stream
from trackbeam.output.stream_folder import stream_summary
from trackbeam.output.summary import Tally

URL = "nats://me:hunter2@127.0.0.1:1/plots"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--smooth"], "a live stream does not have"),
        (["--max-delay", "-1"], "--max-delay must be from 0"),
        (["--stop-when-idle", "nan"], "--stop-when-idle must be from 0"),
        (["--publish", URL], "must not name the queue that the job reads"),
        (["--metrics", "everywhere"], "PORT or HOST:PORT"),
        (["--runner", "flink"], "nats:// works only with the direct runner"),
        (["--", "--parallelism=2"], "no Beam options"),
    ],
)
def test_stream_refuses(tmp_path, flags, words):
    done = trackbeam("stream", URL, "-o", "out", "--checkpoint", "state", *flags, cwd=tmp_path)
    assert done.returncode == 1
    assert words in done.stderr
    assert "hunter2" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_missing_client_is_named_before_the_filter_is_loaded_and_in_the_logs_format(tmp_path):
    script = """
import sys
sys.modules["confluent_kafka"] = None
from trackbeam.cli.app import main
try:
    main()
finally:
    print("numba" in sys.modules)
"""
    flags = ["-o", "out", "--checkpoint", "state", "--log-format", "json"]
    command = [sys.executable, "-c", script, "stream", "kafka://127.0.0.1:1/plots", *flags]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    line = json.loads(done.stderr)
    assert (done.returncode, done.stdout, line["level"]) == (1, "False\n", "ERROR")
    assert 'pip install ".[kafka]"' in line["message"]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("flag", "value"), [("--speed", "-1"), ("--as", "xml")])
def test_replay_refuses(flag, value):
    done = trackbeam("replay", "plots.csv", "--to", URL, flag, value)
    assert done.returncode == 1
    assert f"{flag} must be" in done.stderr


def test_the_closing_table_counts_this_run_and_one_line_the_whole_job(capsys):
    def tally(rows):
        counts = {"statuses": Counter(updated=5 * rows), "reasons": Counter(no_detection=2 * rows)}
        return Tally(read=7 * rows, fused=5 * rows, ends_of_track=rows, span=[0, 1], **counts)

    summary = stream_summary(tally(11), Config(fuse_by="squawk"))
    stream._print_the_end(summary, stream._of_this_run(summary, tally(10)), 1.0, "out")
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    starts = [
        "Read 7 ",
        "Estimated 5 (5 updated)",
        "Ends of track 1 ",
        "Rejected 1 (1 ",
        "Fused 5 ",
    ]
    assert [line[: len(start)] for line, start in zip(lines, starts, strict=False)] == starts
    assert lines[-1].endswith("earlier runs: 77 read, 55 estimated, 22 rejected.")
    assert not [line for line in lines if line.startswith("Time span")]
