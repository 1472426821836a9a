"""The memory of repeats on Flink: in the source's position and in files beside the checkpoint."""

import functools
import json
from pathlib import Path

import pytest

from tests.runners.stream.simulated import job_in, plot
from trackbeam.live.repeats import Deduplicator
from trackbeam.output import fingerprint_files
from trackbeam.queues.interface import Fetch, Messages
from trackbeam.streaming import source
from trackbeam.transforms.kafka import position_of, source_at


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint_files, "FILE_FINGERPRINTS", 16)
    monkeypatch.setattr(source, "Deduplicator", functools.partial(Deduplicator, remembered=100))
    return job_in(tmp_path)


def poll(job, position, seconds):
    """Recover from a position and read these plots. Gives the next one, and how many repeated."""
    reading = source_at(position, job, "job")
    values = [json.dumps(plot("a", second)).encode() for second in seconds]
    rejected = reading.take(Fetch({0: Messages(values, list(seconds))}, {0: 0}), 1.0)
    reading.release(drain=True)
    return position_of(reading), sum(map(len, rejected))


def test_a_recovery_remembers_what_its_position_had_read_and_nothing_later(job):
    checkpointed, _ = poll(job, b"", range(40))
    poll(job, checkpointed, range(40, 80))  # Its files are written, but Flink goes back.
    recovered, repeats = poll(job, checkpointed, range(30, 80))
    assert repeats == 10
    assert poll(job, recovered, range(80))[1] == 80


def test_neither_the_position_nor_the_folder_grows(job):
    position, sizes = b"", []
    for first in range(0, 1000, 50):
        position, _ = poll(job, position, range(first, first + 50))
        sizes.append(len(position))
    assert max(sizes[10:]) < 1.1 * max(sizes[:5])
    assert len(list(Path(job.checkpoint, "repeats").iterdir())) <= 120 / 16 + 1
    assert poll(job, position, range(900, 1000))[1] == 100


def test_lost_files_do_not_stop_the_job_but_a_resend_then_gets_a_notice(job):
    position, _ = poll(job, b"", range(60))
    for file in Path(job.checkpoint, "repeats").iterdir():
        file.unlink()
    position, repeats = poll(job, position, range(10))
    assert repeats == 0
    assert "may have gone unrecognised" in source_at(position, job, "job").tally.notices[0]
