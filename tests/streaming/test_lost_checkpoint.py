"""The checkpoint's folder is deleted while the command runs."""

import shutil
import time

import pytest

from tests.services import clients, free_port
from tests.streaming.feeds import as_json, assert_equals_batch, traffic
from tests.streaming.watching import fetch, metrics

pytestmark = pytest.mark.broker


def test_a_quiet_job_stops_being_healthy_and_its_restart_loses_nothing(nats, topic, job):
    table, port = traffic(seconds=20), free_port()
    messages, flags = as_json(table), ("--max-delay", 600)  # All that it reads waits in its state.
    clients.create(nats, topic)
    clients.send(nats, topic, messages[:100])
    job.start(nats.url(topic), "--metrics", port, *flags)
    job.wait_for(lambda: metrics(port).get("read_total") == 100)
    time.sleep(0.5)
    assert fetch(port, "/healthz")[0] == 200
    shutil.rmtree(job.checkpoint)
    assert "Nothing is lost" in job.wait(status=1)
    assert fetch(port, "/healthz")[0] is None

    clients.drop_before(nats, topic, 100)  # So only the checkpoint can have them.
    clients.send(nats, topic, messages[100:])
    job.finish(nats.url(topic), *flags)
    assert_equals_batch(job, table)
