"""A ship's network, live: its receiver and its radar send datagrams from different sockets."""

import pytest

from tests.formats.test_ships import BUOY, SCANS, SHIP, misses, own, seen
from tests.streaming.test_relay import Relay, udp_socket

pytestmark = pytest.mark.broker


def test_a_buoy_is_placed_through_the_relay_with_no_site(nats, topic, job, tmp_path):
    with Relay(tmp_path, nats.url(topic)) as relay, udp_socket() as receiver:
        for seconds in SCANS[:50]:
            receiver.sendto(b"UdPbC\0" + own("RMC", SHIP, seconds).encode(), relay.place)
            relay.send([b"UdPbC\0" + seen(SHIP, BUOY, seconds).encode()])
        relay.stop()
    job.finish(nats.url(topic))
    estimates = job.rows().sort_by("time").to_pandas()
    assert len(estimates) == 50
    assert misses(estimates, BUOY).max() < 3
    assert estimates.speed_mps[20:].max() < 0.3
