"""A ship's network, live: its receiver and its radar send datagrams from different sockets."""

import pytest

from tests.formats.test_ais import position, vdm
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


def test_a_feed_of_ais_alone_is_read_with_no_flag(nats, topic, job, tmp_path):
    reports = [vdm(position(lat=54 + 5 * at / 111_305), at).encode() for at in range(0, 200, 10)]
    with Relay(tmp_path, nats.url(topic)) as relay:
        relay.send(reports)
        relay.stop()
    job.finish(nats.url(topic))
    estimates = job.rows().sort_by("time").to_pandas()
    assert len(estimates) == len(reports)
    assert estimates.vy_mps.iloc[-1] == pytest.approx(5, abs=0.05)
