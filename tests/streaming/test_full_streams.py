"""Writing to a replicated NATS stream that fills up, on real clusters of several versions.

The streams remember ids for an hour. So a writer that waits for a spent id to be forgotten fails
these tests by running out of patience, and none of them needs to measure time.
"""

import contextlib
import json
import os
import signal
import subprocess
import time

import nats.errors
import pyarrow.parquet as pq
import pytest

from tests.plots import straight
from tests.services import PASSWORD, NatsCluster, clients
from tests.services.nats import OLD_VERSIONS, USUAL_VERSION
from tests.streaming.reading import patiently
from tests.streaming.relaying import Relay
from tests.support import COMMAND
from trackbeam.queues import open_writer
from trackbeam.queues.address import parse_url
from trackbeam.queues.interface import FullError, Outgoing, UnavailableError
from trackbeam.queues.nats import link
from trackbeam.queues.nats import writer as nats_writer

pytestmark = pytest.mark.broker

USERS = f"""
authorization {{ users: [
    {{ user: anyone, password: unused }}
    {{ user: blind, password: "{PASSWORD}", permissions: {{
        publish: {{ deny: "$JS.API.STREAM.INFO.>" }} }} }}
] }}
no_auth_user: anyone
"""
LIMITS = {
    "max_msgs": {"max_msgs": 10},
    "max_bytes": {"max_bytes": 3000},
    "max_msgs_per_subject": {"max_msgs_per_subject": 10, "discard_new_per_subject": True},
}
each_limit = pytest.mark.parametrize("limit", LIMITS)
VALUES = [b"%03d" % number * 60 for number in range(30)]
RIVAL = b"another producer's".ljust(180)


@pytest.fixture(scope="module", params=[*OLD_VERSIONS, USUAL_VERSION])
def cluster(request, tmp_path_factory):
    version = request.param if request.param in OLD_VERSIONS else None
    with NatsCluster(tmp_path_factory.mktemp("cluster"), version, USERS) as running:
        yield running


class Stream:
    """Three replicas, which refuse new messages at a limit."""

    def __init__(self, cluster, subject, **settings):
        self.cluster, self.subject, self.url = cluster, subject, cluster.url(subject)
        self.name, self.taken = clients.stream_name(subject), []
        settings = {"num_replicas": 3, "discard": "new", "duplicate_window": 3600} | settings
        self.ask(lambda js: js.add_stream(name=self.name, subjects=[subject], **settings))

    def ask(self, work):
        return patiently(
            lambda: clients.jetstream(self.cluster, work), (OSError, nats.errors.Error)
        )

    def info(self):
        return self.ask(lambda js: js.stream_info(self.name))

    def empty(self):
        """Move what it holds to `taken`, which makes room."""

        async def read(js):
            state = (await js.stream_info(self.name)).state
            places = range(state.last_seq - state.messages + 1, state.last_seq + 1)
            return [await js.get_msg(self.name, place) for place in places]

        if messages := self.ask(read):
            self.taken += messages
            self.ask(lambda js: js.purge_stream(self.name, seq=messages[-1].seq + 1))

    def empty_until(self, is_done):
        deadline = time.monotonic() + 90
        while not is_done():
            assert time.monotonic() < deadline, f"It took only {len(self.values)} messages."
            self.empty()
            time.sleep(0.05)
        self.empty()

    def fill(self):
        async def publish(js):
            with contextlib.suppress(nats.js.errors.APIError):
                while True:
                    await js.publish(self.subject, RIVAL)

        self.ask(publish)

    @property
    def values(self):
        return [each.data for each in self.taken if each.data != RIVAL]

    @property
    def ids(self):
        return [each.headers["Nats-Msg-Id"] for each in self.taken if each.data != RIVAL]


def writing(url):
    return contextlib.closing(open_writer(parse_url(url)))


def numbered(values):
    return [Outgoing(value, 0, "", f"job-{number}") for number, value in enumerate(values)]


def is_settled(writer):
    with contextlib.suppress(UnavailableError):
        writer.settle()
    return not writer.unconfirmed


def settle_until_full(writer):
    def settle():
        with pytest.raises(FullError):
            writer.settle()

    patiently(settle)


@pytest.mark.parametrize(
    "settings",
    [*LIMITS.values(), {"max_bytes": 3000, "storage": "memory"}],
    ids=[*LIMITS, "memory"],
)
def test_a_lone_writer_keeps_its_order_and_its_ids(cluster, topic, settings):
    """Small messages follow large ones, and would fit where those do not."""
    values = [b"%03d" % number * (300 if number % 3 else 1) for number in range(30)]
    stream = Stream(cluster, topic, **settings)
    with writing(stream.url) as writer:
        writer.send(numbered(values))
        settle_until_full(writer)
        assert writer.unconfirmed == 30 - stream.info().state.messages < 30
        stream.empty_until(lambda: is_settled(writer))
    assert stream.values == values
    assert stream.ids == [f"job-{number}" for number in range(30)]


@each_limit
@pytest.mark.parametrize("is_restarted", [False, True])
def test_messages_that_were_refused_are_stored_once_and_in_order(
    cluster, topic, limit, is_restarted
):
    """Another producer takes the room that the writer has counted on."""
    stream, messages = Stream(cluster, topic, **LIMITS[limit]), numbered(VALUES)
    with writing(stream.url) as writer, writing(stream.url) as next_writer:
        writer.send(messages[:3])
        patiently(writer.settle)
        stream.fill()
        writer.send(messages[3:])
        for _ in range(3):
            settle_until_full(writer)
        assert (writer.unconfirmed, writer.oldest_unconfirmed) == (27, "job-3")
        if is_restarted:  # It knows nothing of what the stream has taken or refused.
            writer = next_writer
            writer.send(messages)
            settle_until_full(writer)
            assert writer.unconfirmed == 27  # It needed no room to get past the repeats.
        stream.empty_until(lambda: is_settled(writer))
    assert stream.values == VALUES
    assert [each.partition("~")[0] for each in stream.ids] == [each.serial for each in messages]


def test_a_user_who_may_not_ask_for_the_limits_loses_nothing(cluster, topic, monkeypatch):
    stream = Stream(cluster, topic, max_msgs=10)
    monkeypatch.setattr(link, "REQUEST_SECONDS", 1.0)
    with writing(stream.url.replace("//", f"//blind:{PASSWORD}@")) as writer:
        writer.send(numbered(VALUES))
        for _ in range(3):
            settle_until_full(writer)
        assert writer.unconfirmed == 20
        stream.empty_until(lambda: is_settled(writer))
    assert stream.values == VALUES


def test_a_message_on_its_way_to_slow_replicas_is_not_given_a_new_id(cluster, topic, monkeypatch):
    stream, messages = Stream(cluster, topic), numbered(VALUES[:6])
    leader = cluster.nodes[int(stream.info().cluster.leader[1])]
    followers = [node.process for node in cluster.nodes if node is not leader]
    with writing(leader.url(topic)) as writer:
        writer.send(messages[:3])
        patiently(writer.settle)
        with monkeypatch.context() as impatient, contextlib.ExitStack() as paused:
            for module in link, nats_writer:
                impatient.setattr(module, "REQUEST_SECONDS", 0.3)
            for process in followers:
                process.send_signal(signal.SIGSTOP)
                paused.callback(process.send_signal, signal.SIGCONT)
                os.waitpid(process.pid, os.WUNTRACED)  # It runs on for a moment.
            writer.send(messages[3:])
            for _ in range(4):
                assert not is_settled(writer)
        stream.empty_until(lambda: is_settled(writer))
    assert stream.values == VALUES[:6]


@each_limit
def test_the_relay_holds_datagrams_until_there_is_room(cluster, topic, limit, tmp_path):
    stream = Stream(cluster, topic, **LIMITS[limit])
    with Relay(tmp_path, stream.url) as relay:
        relay.send(VALUES)
        relay.wait_for("is full (maximum")
        stream.empty_until(lambda: len(stream.values) >= 30)
        assert relay.stop() == [30, 30, 0, 0, 0, 0]
    stream.empty()
    assert stream.values == VALUES


def recording(folder):
    pq.write_table(straight(times=range(0, 120, 4)), folder / "plots.parquet")
    return folder / "plots.parquet"


def test_replay_waits_for_room_and_says_so(cluster, topic, tmp_path):
    stream = Stream(cluster, topic, max_msgs=10)
    command = [*COMMAND, "replay", recording(tmp_path), "--to", stream.url, "--speed", "0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as replay, contextlib.ExitStack() as stack:
        stack.callback(replay.kill)
        assert any("is full" in line for line in replay.stderr)
        stream.empty_until(lambda: replay.poll() is not None)
        assert (replay.returncode, "in 30 messages" in replay.stdout.read()) == (0, True)
    times = [json.loads(value)["time"] for value in stream.values]
    assert (len(times), times) == (30, sorted(set(times)))


def test_a_job_that_is_stopped_while_its_stream_is_full_publishes_each_row_once(
    cluster, topic, job, tmp_path
):
    """This stream forgets ids at once, as any has by the time that an operator restarts a job."""
    source = Stream(cluster, f"{topic}.in")
    stream = Stream(cluster, topic, max_msgs=10, duplicate_window=0.1)
    replay = [*COMMAND, "replay", recording(tmp_path), "--to", source.url, "--speed", "0"]
    subprocess.run(replay, check=True, capture_output=True)
    job.start(source.url, "--publish", stream.url)
    job.wait_for(lambda: "is full" in job.log)
    job.process.terminate()
    assert "not published yet" in job.wait()
    job.start(source.url, "--publish", stream.url, "--stop-when-idle", 0.5)
    stream.empty_until(lambda: job.process.poll() is not None)
    job.wait()
    assert [int(each.split("-")[1]) for each in stream.ids] == list(range(30))
    assert [json.loads(value)["x_m"] for value in stream.values] == job.rows()["x_m"].to_pylist()
