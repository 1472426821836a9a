"""Where a new job starts, and what an operator does to a running one, on real brokers."""

import contextlib
import dataclasses
import datetime as dt
import json
import time

import pytest

from tests.runners.stream.simulated import job_in
from tests.services import clients
from tests.streaming.feeds import as_json, traffic
from tests.streaming.reading import VALUES, patiently, read_all, reading
from trackbeam.queues.interface import AbsentError, Bookmark
from trackbeam.runners.cluster.checkpoints import resumption
from trackbeam.runners.stream.checkpoint import open_checkpoint
from trackbeam.runners.stream.job_state import JobState
from trackbeam.transforms.kafka import source_at

pytestmark = pytest.mark.broker


def moment():
    """A time that is clear of the broker's stamps on both sides."""
    time.sleep(0.02)
    now = time.time()
    time.sleep(0.02)
    return now


def test_a_reader_starts_at_the_latest_message_or_at_a_time(broker, topic):
    clients.create(broker, topic)
    before = moment()
    clients.send(broker, topic, VALUES[:4], partitions=3)
    between = moment()
    clients.send(broker, topic, VALUES[4:6], partitions=2)  # On Kafka, one has nothing so late.
    bookmarks = {start: Bookmark(start=start) for start in (before, between, moment(), "latest")}
    for bookmark in bookmarks.values():
        with reading(broker.url(topic), bookmark) as reader:
            patiently(reader.find_start)
    clients.send(broker, topic, VALUES[6:], partitions=3)
    for bookmark, first in zip(bookmarks.values(), (0, 4, 6, 6), strict=True):
        with reading(broker.url(topic), Bookmark.from_dict(bookmark.to_dict())) as reader:
            assert sorted(read_all(reader, count=10 - first)) == VALUES[first:]


def test_a_time_places_a_reader_in_a_stream_that_holds_other_subjects_too(nats, topic):
    name = clients.stream_name(topic)
    clients.jetstream(nats, lambda js: js.add_stream(name=name, subjects=[f"{topic}.*"]))
    moments = []
    for index, value in enumerate(VALUES):
        moments.append(moment())
        clients.send(nats, f"{topic}.{index % 2}", [value])
    with reading(nats.url(f"{topic}.1"), Bookmark(start=moments[4])) as reader:
        assert read_all(reader, count=3) == VALUES[5::2]
        assert reader.notices == []


def test_all_of_a_topic_that_is_made_later_is_after_the_latest(broker, topic):
    with reading(broker.url(topic), Bookmark(start="latest")) as reader:
        with pytest.raises(AbsentError):
            reader.find_start()
        clients.create(broker, topic)
        clients.send(broker, topic, VALUES)
        assert patiently(lambda: read_all(reader, count=10)) == VALUES


@contextlib.contextmanager
def local_source(job):
    with (
        open_checkpoint(job.local_folders()[1]) as checkpoint,
        contextlib.closing(JobState(job, checkpoint)) as state,
    ):
        yield state.source
        state.step([])


@contextlib.contextmanager
def flink_source(job):
    with resumption(job) as start:
        start.begin(job)
    with contextlib.closing(source_at(b"", job, start.folder.job_id)) as source:
        yield source


@pytest.mark.parametrize("source_of", [local_source, flink_source])
def test_a_job_that_has_read_nothing_keeps_the_place_it_started_at(
    kafka, topic, tmp_path, source_of
):
    job, messages = job_in(tmp_path, kafka.url(topic), start="latest"), as_json(traffic(seconds=1))
    clients.create(kafka, topic)
    clients.send(kafka, topic, messages[:3])
    with source_of(job) as source:
        patiently(source.reader.find_start)
    clients.send(kafka, topic, messages[3:])
    with source_of(job) as source:
        assert patiently(lambda: read_all(source.reader)) == messages[3:]
    with source_of(dataclasses.replace(job, start="earliest")) as source:  # It was a mistake.
        assert patiently(lambda: read_all(source.reader)) == messages


def test_a_kill_a_resend_and_a_new_calibration_file(nats, topic, job, tmp_path):
    url, messages = nats.url(topic), as_json(traffic(tracks=3, seconds=260))
    clients.create(nats, topic)
    clients.send(nats, topic, messages[:30])
    start = "--start", dt.datetime.fromtimestamp(moment(), dt.UTC).isoformat()
    clients.send(nats, topic, messages[30:660])
    job.start(url, *start)
    job.wait_for(lambda: job.estimated)
    job.process.kill()
    job.process.wait()

    clients.send(nats, topic, messages[120:])  # The last three minutes again, and then new ones.
    calibration = tmp_path / "radar.toml"
    calibration.write_text('[radars.""]\nrange_sigma = 25\n')
    log = job.finish(url, *start, "--config", calibration, "--max-gap", 60)
    assert "--max-gap was 120, now 60" in log
    assert "--start only places a new one" in log
    assert "stepped back" not in log
    summary = json.loads((job.out / "summary.json").read_text())
    assert (summary["estimated"], summary["reasons"]) == (750, {"duplicate": 540})
    assert summary["statuses"]["init"] == 3
    assert summary["settings_changes"][0]["changed"]["radars..range_sigma"]["now"] == 25
    assert job.rows().sort_by("time")["range_sigma_m"].to_pylist()[::749] == [20, 25]
