"""A message that can never fit is counted and named, and holds up no other."""

import contextlib
import subprocess
from types import SimpleNamespace

import pyarrow.parquet as pq
import pytest

from tests.plots import replaced, straight
from tests.services import Nats, clients
from tests.streaming.reading import read_all, reading
from tests.streaming.relaying import Relay
from tests.support import COMMAND
from trackbeam import Config, TrackbeamError
from trackbeam.queues import open_writer, replay
from trackbeam.queues.address import parse_url
from trackbeam.queues.interface import FullError, Outgoing, TooLargeError

pytestmark = pytest.mark.broker

VALUES = [b"%03d" % number for number in range(20)]
SMALL_ACCOUNT = """
accounts { radars { jetstream: enabled, limits { max_payload: 8000 }, users: [{ user: anyone }] } }
no_auth_user: anyone
"""


def add_stream(server, topic, **settings):
    name = clients.stream_name(topic)
    clients.jetstream(server, lambda js: js.add_stream(name=name, subjects=[topic], **settings))


def assert_relays_all_but_two(url, folder, limit_name, *flags):
    with Relay(folder, url, *flags) as relay:
        relay.send([bytes(9000), *VALUES[:10], bytes(60_000), *VALUES[10:]])
        relay.wait_for(limit_name)
        assert relay.stop() == [22, 20, 0, 0, 0, 2]
    with reading(url) as reader:
        assert read_all(reader, count=20) == VALUES


@pytest.mark.parametrize("discard", ["new", "old"])
def test_a_datagram_larger_than_the_whole_stream(nats, topic, tmp_path, discard):
    add_stream(nats, topic, max_bytes=8000, discard=discard)
    assert_relays_all_but_two(nats.url(topic), tmp_path, "max_bytes, 8,000 bytes")


@pytest.mark.parametrize(
    "settings", ["max_payload: 8000", SMALL_ACCOUNT], ids=["server", "account"]
)
def test_a_datagram_over_max_payload(tmp_path, settings):
    with Nats(tmp_path / "nats", settings=settings) as server:
        assert_relays_all_but_two(server.url("plots"), tmp_path, "max_payload, 8,000 bytes")


@pytest.mark.parametrize("setting", ["queue.buffering.max.kbytes = 8", "message.max.bytes = 8000"])
def test_a_datagram_over_a_limit_of_kafkas_client(kafka, topic, tmp_path, setting):
    (config := tmp_path / "kafka.toml").write_text(f"[kafka]\n{setting}\n")
    assert_relays_all_but_two(kafka.url(topic), tmp_path, setting.split()[0], "--config", config)


@pytest.mark.parametrize("storage", ["file", "memory"])
def test_each_size_near_max_bytes_is_either_stored_or_given_up(nats, topic, storage):
    """The forecast of a message's size must agree with the server's, or the writer would wait."""
    add_stream(nats, topic, max_bytes=1000, discard="new", storage=storage)
    name, largest = clients.stream_name(topic), 0
    with contextlib.closing(open_writer(parse_url(nats.url(topic)))) as writer:
        for size in range(900, 960):
            writer.send([Outgoing(bytes(size), 0, "", str(size))])
            with contextlib.suppress(TooLargeError):
                writer.settle()
                largest = clients.jetstream(nats, lambda js: js.stream_info(name)).state.bytes
                clients.jetstream(nats, lambda js: js.purge_stream(name))
    assert largest == 999


def test_a_dropped_message_is_reported_even_though_the_stream_then_fills(nats, topic):
    add_stream(nats, topic, max_msgs=2, max_msg_size=1000, discard="new")
    with contextlib.closing(open_writer(parse_url(nats.url(topic)))) as writer:
        writer.send([Outgoing(bytes(size), 0, "", str(size)) for size in (1, 2000, 2, 3, 4)])
        with pytest.raises(TooLargeError) as refusal:
            writer.settle()
        assert (refusal.value.count, writer.unconfirmed) == (1, 2)
        with pytest.raises(FullError):
            writer.settle()


def test_kafka_takes_far_more_than_its_clients_buffer_holds_in_order(kafka, topic):
    values = [b"%05d" % number * 200 for number in range(6000)]
    address = parse_url(kafka.url(topic), {"kafka": {"queue.buffering.max.kbytes": 1024}})
    with contextlib.closing(open_writer(address)) as writer:
        writer.prepare()
        writer.send([Outgoing(value, 0, "", "") for value in values[:3000]])
        writer.send([Outgoing(value, 0, "", "") for value in (bytes(1_100_000), *values[3000:])])
        with pytest.raises(TooLargeError) as refusal:
            writer.settle()
        assert (refusal.value.count, writer.unconfirmed) == (1, 0)
    with reading(kafka.url(topic)) as reader:
        assert read_all(reader, count=len(values)) == values


def test_replay_sends_the_rest_and_fails_with_both_counts(nats, topic, tmp_path):
    add_stream(nats, topic, max_msg_size=350)
    plots = replaced(straight(times=range(4)), "track_id", ["a", "b" * 255, "a", "a"])
    pq.write_table(plots, tmp_path / "plots.parquet")
    command = [*COMMAND, "replay", tmp_path / "plots.parquet", "--to", nats.url(topic)]
    ended = subprocess.run([*command, "--speed", "0", "--quiet"], capture_output=True, text=True)
    assert ended.returncode == 1
    assert "max_msg_size" in ended.stderr
    assert f"Sent 3 messages to {nats.url(topic)}, but 1 more" in ended.stderr
    assert len(clients.receive_all(nats, topic)) == 3


def test_replay_gives_up_only_when_nothing_is_taken_and_says_how_far_it_got(
    nats, topic, tmp_path, monkeypatch
):
    """Each pause of the replay is half of its patience. The first six each make room for two."""
    add_stream(nats, topic, max_msgs=2, discard="new")
    pq.write_table(straight(times=range(30)), tmp_path / "plots.parquet")
    naps = []

    def nap(seconds):
        naps.extend([replay.OUTAGE_SECONDS / 2] if seconds else [])
        if len(naps) <= 6:
            clients.jetstream(nats, lambda js: js.purge_stream(clients.stream_name(topic)))

    monkeypatch.setattr(replay, "time", SimpleNamespace(sleep=nap, monotonic=lambda: sum(naps)))
    settings = {"speed": 0, "encoding": "json", "partitions": 1, "progress": lambda *_: None}
    with pytest.raises(TrackbeamError, match=r"is full .* It has confirmed 14 messages"):
        replay.replay(
            [tmp_path / "plots.parquet"], parse_url(nats.url(topic)), Config(), **settings
        )
