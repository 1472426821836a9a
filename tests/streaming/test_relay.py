"""trackbeam relay, fed on loopback. Multicast is tried in a network namespace with no way out."""

import io
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from benchmarks.asterix_writer import write_cat048
from tests.services import Nats, clients
from tests.services.server import HOST, program
from tests.streaming.reading import patiently, read_all, reading
from tests.streaming.relaying import Relay, udp_socket
from tests.support import missing
from trackbeam import TrackbeamError
from trackbeam.queues import relay as runner
from trackbeam.queues.udp import Listener

pytestmark = pytest.mark.broker


def test_datagrams_go_whole_and_in_order_with_the_time_that_they_came(broker, topic, tmp_path):
    values = [b"\x30\x00\x03", b"", bytes(65_000), *(b"%d" % number for number in range(50))]
    with Relay(tmp_path, broker.url(topic)) as relay:
        relay.process.send_signal(signal.SIGSTOP)  # Neither its clock nor the broker's will do.
        began = time.time()
        relay.send(values)
        ended = time.time()
        time.sleep(0.5)
        relay.process.send_signal(signal.SIGCONT)
        assert relay.stop() == [53, 53, 0, 0, 0, 0]
    with reading(broker.url(topic)) as reader:
        messages = patiently(lambda: reader.read(time.monotonic() + 1).messages[0], KeyError)
    assert messages.values == values
    assert all(began - 0.01 <= each <= ended + 0.25 for each in messages.timestamps)


def test_a_live_radar_is_tracked_on_the_day_that_it_is_relayed(nats, topic, job, tmp_path):
    with Relay(tmp_path, nats.url(topic)) as relay:
        times = int(time.time()) + np.arange(-20, 0)
        for number, second in enumerate(times):
            write_cat048(block := io.BytesIO(), 0x1481, 7, [second % 86_400], 9e3 + number, 10, 30)
            relay.send([block.getvalue()])
        relay.stop()
    job.finish(nats.url(topic))
    assert sorted(each.timestamp() for each in job.rows()["time"].to_pylist()) == times.tolist()


def test_every_datagram_is_sent_or_counted_through_an_outage_and_a_stall(tmp_path):
    values = [b"%08d" % number * 1000 for number in range(5000)]
    with (
        Nats(tmp_path / "nats") as server,
        Relay(tmp_path, server.url("plots"), "--buffer", "1") as relay,
    ):
        server.stop()
        relay.send(values[:1])
        relay.wait_for("Holding datagrams")
        for value in values[1:300]:
            relay.send([value])
            time.sleep(0.001)
        relay.wait_for("buffer is full")
        relay.process.send_signal(signal.SIGSTOP)
        relay.send(values[300:])
        relay.process.send_signal(signal.SIGCONT)
        relay.wait_for("kernel has dropped")
        server.start()
        received, sent, held, overflowed, by_kernel, _ = relay.stop()
        with reading(server.url("plots")) as reader:
            stored = read_all(reader)
    assert (received + by_kernel, sent + overflowed, held) == (len(values), received, 0)
    assert len(stored) == sent
    assert stored == sorted(set(stored))
    assert stored[0] == values[0]
    assert 100 < sent < overflowed + by_kernel


def limit_size(broker, topic, most):
    if broker.scheme == "kafka":
        broker.create_topic(topic, 1, {"max.message.bytes": str(most)})
    else:
        name = clients.stream_name(topic)
        clients.jetstream(
            broker, lambda js: js.add_stream(name=name, subjects=[topic], max_msg_size=most)
        )


def test_a_burst_goes_through_and_only_a_datagram_over_the_limit_is_dropped(
    broker, topic, tmp_path
):
    limit_size(broker, topic, 4000)
    values = [b"%04d" % number * 100 for number in range(150)] + [bytes(3000)]
    with Relay(tmp_path, broker.url(topic)) as relay:
        relay.process.send_signal(signal.SIGSTOP)
        relay.send([*values[:70], bytes(5000), *values[70:]])
        relay.process.send_signal(signal.SIGCONT)
        relay.wait_for("ERROR A message is too large")
        relay.send([b"later"])
        assert relay.stop() == [153, 152, 0, 0, 0, 1]
    with reading(broker.url(topic)) as reader:
        assert read_all(reader) == [*values, b"later"]


def test_a_full_stream_is_waited_for_and_nothing_is_sent_twice(nats, topic, tmp_path):
    values, name = [b"%d" % number for number in range(25)], clients.stream_name(topic)
    # With so short a window, the stream would not notice a message that was sent again.
    limits = {"max_msgs": 10, "discard": "new", "duplicate_window": 0.1}
    stream = clients.jetstream(
        nats, lambda js: js.add_stream(name=name, subjects=[topic], **limits)
    )
    with Relay(tmp_path, nats.url(topic)) as relay:
        relay.process.send_signal(signal.SIGSTOP)
        relay.send(values)
        relay.process.send_signal(signal.SIGCONT)
        relay.wait_for("is full (maximum messages exceeded). Holding datagrams")
        time.sleep(0.5)
        clients.jetstream(nats, lambda js: js.update_stream(stream.config, max_msgs=-1))
        assert relay.stop() == [25, 25, 0, 0, 0, 0]
    with reading(nats.url(topic)) as reader:
        assert read_all(reader) == values


def test_a_topic_that_is_deleted_is_made_again_with_a_limit_of_age(broker, topic, tmp_path):
    with Relay(tmp_path, broker.url(topic)) as relay:
        relay.wait_for("keeps each message for 7 days")
        clients.delete(broker, topic)
        relay.send([b"plot"])
        relay.wait_for("takes datagrams")
        assert relay.stop() == [1, 1, 0, 0, 0, 0]
    assert [value for *_, value in clients.receive_all(broker, topic)] == [b"plot"]
    if broker.scheme == "nats":
        stream = clients.jetstream(broker, lambda js: js.stream_info(clients.stream_name(topic)))
        assert stream.config.max_age == 7 * 86_400


def test_a_stop_while_the_broker_is_away_is_an_error_with_a_count(tmp_path, monkeypatch):
    from trackbeam.cli.relay import relay

    with Nats(tmp_path) as server, udp_socket() as probe:
        place = probe.getsockname()
    handlers, forward = {}, runner.Relay._forward

    def send_one_and_stop(self):
        if stop := handlers.pop(signal.SIGTERM, None):
            with udp_socket() as radar:
                radar.sendto(b"plot", place)
            stop()
        return forward(self)

    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    monkeypatch.setattr(runner, "_FAREWELL_SECONDS", 0.3)
    monkeypatch.setattr(runner.Relay, "_forward", send_one_and_stop)
    with pytest.raises(TrackbeamError, match="has not confirmed the last 1 datagrams"):
        relay(f"udp://{HOST}:{place[1]}", server.url("plots"))


def test_a_mistaken_address_is_explained():
    with udp_socket() as taken:
        url = f"udp://{HOST}:{taken.getsockname()[1]}"
        for arguments, words in [
            ([url], "another program has that port"),
            ([url, "lo"], "are for multicast"),
            ([url.replace("udp", "tcp")], "Give udp://HOST:PORT"),
            ([f"udp://{HOST}"], "Give udp://HOST:PORT"),
            ([f"udp://{HOST}:70000"], "Give udp://HOST:PORT"),
        ]:
            with pytest.raises(TrackbeamError, match=words):
                Listener(*arguments)


def test_a_group_is_heard_only_on_its_network_and_from_its_source():
    program("ip")
    isolated = [program("unshare"), "--user", "--map-root-user", "--net"]
    if subprocess.run([*isolated, "true"], capture_output=True).returncode:
        missing("a network namespace")
    script = [sys.executable, "-m", "tests.streaming.multicast"]
    results = json.loads(subprocess.check_output([*isolated, *script], timeout=120))
    assert "--interface" in results.pop("no route")
    assert results == {
        "one": ["192.0.2.1 239.255.0.1", "192.0.2.2 239.255.0.1"],
        "two": ["192.0.2.129 239.255.0.1"],
        "source": ["192.0.2.2 239.255.0.1"],
        "other": ["192.0.2.1 239.255.0.2"],
        "beside SO_REUSEADDR": ["192.0.2.1 239.255.0.1"],
        "beside SO_REUSEPORT": ["192.0.2.1 239.255.0.1"],
    }
