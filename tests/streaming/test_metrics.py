"""The HTTP server, given statuses. test_commands.py watches real jobs."""

import dataclasses
import re
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client import CollectorRegistry
from prometheus_client import Histogram as Reference

from tests.services import free_port
from tests.streaming.watching import fetch, metrics
from trackbeam import TrackbeamError
from trackbeam.output.summary import Tally
from trackbeam.streaming import arrivals
from trackbeam.streaming.histogram import BOUNDS, Histogram
from trackbeam.streaming.metrics import serve_metrics
from trackbeam.streaming.status import STUCK_SECONDS, Status, Vitals


@pytest.fixture(scope="module")
def serving():
    """A function that serves a status, and returns the port."""
    port, shown = free_port(), [Status()]

    def serve(status):
        shown[0] = status
        return port

    with serve_metrics(str(port), lambda: shown[0]):
        yield serve


def test_health_names_what_is_wrong(serving):
    running = Status(is_running=True)
    stuck = Vitals(measured_at=time.monotonic() - STUCK_SECONDS - 1)
    for status, code, words in [
        (Status(), 503, "starting"),
        (running, 200, "ok"),
        (dataclasses.replace(running, outage="Cannot reach it."), 503, "Cannot reach it."),
        (dataclasses.replace(running, vitals=stuck), 503, "stuck for"),
    ]:
        answer = fetch(serving(status), "/healthz")
        assert (answer[0], words in answer[1]) == (code, True)


def test_other_paths_are_not_found(serving):
    port = serving(Status(is_running=True))
    codes = [fetch(port, path)[0] for path in ("/", "/metrics?x=1", "/health", "/metrics/x")]
    assert codes == [200, 200, 404, 404]


def test_every_documented_reason_has_a_counter_from_zero(serving):
    page = (Path(__file__).parents[2] / "docs/outputs.md").read_text()
    reasons = re.findall(r"^\| `(\w+)` \|", page.split("| reason |")[1].split("\n\n")[0], re.M)
    assert "late" in reasons
    shown = metrics(serving(Status()))
    names = ["read_total", "estimated_total", "latency_seconds_count", "lateness_seconds_count"]
    assert {shown[name] for name in names + [f"rejected_total {why}" for why in reasons]} == {0}


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(BOUNDS) | st.floats(0, 5000)), st.integers(0, 5))
def test_buckets_are_those_of_prometheus_own_histogram(serving, durations, cut):
    reference = Reference("latency_seconds", "", buckets=BOUNDS, registry=CollectorRegistry())
    for duration in durations:
        reference.observe(duration)
    ours = Histogram.of(np.array(durations[:cut])) + Histogram.of(np.array(durations[cut:]))
    shown = metrics(serving(Status(vitals=Vitals(latency=ours))))
    for name, labels, value, *_ in next(iter(reference.collect())).samples:
        if not name.endswith("_created"):
            assert shown[" ".join([name, *labels.values()])] == pytest.approx(value)


def test_a_sensor_of_any_name_has_an_age_and_a_calibration(serving):
    name = 'a"} 1\n\\é'
    vitals = Vitals(tracks=None, last_heard={name: time.time() - 500})
    shown = metrics(serving(Status(Tally(calibration={name: {"range_sigma": 7.5}}), vitals=vitals)))
    assert 500 <= shown[f"last_plot_age_seconds {name}"] < 600
    assert shown[f"calibration {name} range_sigma"] == 7.5
    assert "tracks" not in shown


def test_too_many_sensors_push_out_the_one_silent_for_longest(monkeypatch):
    monkeypatch.setattr(arrivals, "MOST_SENSORS", 2)
    heard = arrivals.Arrivals(["a", "b"])
    for sensor in "ac":
        heard.note(sensor, np.array([-np.inf, 3.0]))
    assert list(heard.last_heard) == ["a", "c"]
    assert (sum(heard.lateness.counts), heard.lateness.seconds) == (4, 6.0)


def test_a_port_in_use_is_explained(serving):
    refused = pytest.raises(TrackbeamError, match=r"Cannot serve metrics at .* in use")
    with refused, serve_metrics(str(serving(Status())), Status):
        pass
