"""`trackbeam stream --model` against a real broker."""

import signal
import subprocess

import pytest

from tests.models.cases import DIVER, assert_same, dives
from tests.services import clients
from tests.streaming.feeds import as_json
from tests.support import COMMAND
from trackbeam import Config, filter_table

pytestmark = pytest.mark.broker


def start(job, url, model, *flags):
    arguments = ["stream", url, "-o", job.out, "--checkpoint", job.checkpoint, "--lag", 3, *flags]
    arguments += ["--model", f"tests.models.cases:{model}"] if model else []
    with job._log.open("w") as log:
        job.process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=log, stderr=log)


def test_a_killed_job_goes_on_with_its_own_model_alone(nats, topic, job):
    table, url = dives(seconds=100).sort_by("time"), nats.url(topic)
    messages = as_json(table)
    clients.create(nats, topic)
    clients.create(nats, f"{topic}.out")
    clients.send(nats, topic, messages[:150])
    start(job, url, "DIVER", "--max-delay", 20, "--publish", nats.url(f"{topic}.out"))
    job.wait_for(lambda: clients.receive_all(nats, f"{topic}.out"))  # So it has committed.
    job.process.kill()
    job.wait(-signal.SIGKILL)

    clients.send(nats, topic, [*messages[140:], b"\x30\x00\x03"])
    start(job, url, "RENAMED")
    assert "has tracks of the model 'diver'" in job.wait(1)
    start(job, url, "DIVER", "--max-delay", 20, "--stop-when-idle", 0.5, "--seed", 1)
    job.wait()
    assert_same(job.rows(), filter_table(table, Config(lag=3), model=DIVER).estimates)
    assert job.rows("rejected")["reason"].to_pylist().count("duplicate") == 10
