"""Resends, redundant feeds and late plots, without brokers."""

import dataclasses
import functools
import re
import time

import numpy as np
import pytest

from tests.plots import CONFIG
from tests.runners.stream.simulated import plot, steady
from trackbeam.live.repeats import Deduplicator
from trackbeam.streaming import source

SHORT_GAP = dataclasses.replace(CONFIG, max_gap=10)  # So that 15 s back looks like a reset.


def scan(second, **more):
    return [plot(track, second, **more) for track in "ab"]


@pytest.mark.parametrize("back", [8, 25])
@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_resend_is_duplicate_and_moves_nothing(simulation, back, is_restarted):
    stream = simulation(config=SHORT_GAP)
    steady(stream, 26)
    stream.run(26)
    if is_restarted:
        stream.restart()
    stream.send(*stream.sent[-2 * back :])
    steady(stream, 6, start=26, after=1)
    stream.finish()
    stream.assert_equals_batch()
    assert (stream.reasons, stream.notices) == ({"duplicate": 2 * back}, "")


@pytest.mark.parametrize(("partition", "is_live"), [(0, True), (1, True), (0, False), (1, False)])
@pytest.mark.parametrize("behind", [0, 15])
def test_a_redundant_feed_is_duplicate(simulation, partition, is_live, behind):
    stream = simulation(partition + 1, config=SHORT_GAP)
    stream.rates = [9, 4][: partition + 1]
    pace = 1 if is_live else 1e-3
    for second in range(24):
        stream.send(*scan(second), after=second * pace)
        stream.send(*scan(second), after=(second + behind) * pace, partition=partition)
    stream.finish()
    stream.assert_equals_batch()
    assert (stream.reasons, stream.notices) == ({"duplicate": 48}, "")


@pytest.mark.parametrize("partition", [0, 1])
def test_what_only_the_redundant_feed_brings_is_late_and_no_reset(simulation, partition):
    stream, lost, on_time = simulation(2, config=SHORT_GAP), [4, 5, 6, 7, 8], []
    for second in range(34):
        if second not in lost:
            stream.send(*scan(second), after=second)
            on_time += scan(second)
        if second % 3 == 2:  # In bursts, which outvote the live messages.
            burst = [row for each in range(second - 2, second + 1) for row in scan(each)]
            stream.send(*burst, after=second + 15, partition=partition)
    stream.run(22)
    stream.restart()
    stream.finish()
    stream.assert_equals_batch(on_time)
    assert (stream.reasons["late"], stream.notices) == (2 * len(lost), "")


@pytest.mark.parametrize(("partition", "behind"), [(0, 0), (0, 0.5), (1, 0), (0, 15)])
def test_a_real_reset_is_followed_beside_a_redundant_feed(simulation, partition, behind):
    stream = simulation(2, config=SHORT_GAP)
    for second in range(28):
        row = plot("a", second + 3000 * (second < 18))
        stream.send(row, after=second)
        stream.send(row, after=second + behind, partition=partition)
    stream.finish()
    assert (stream.estimated, stream.reasons) == (28, {"duplicate": 28})
    assert "stepped back" in stream.notices


def test_of_two_duplicates_that_wait_together_the_one_that_batch_keeps_survives(simulation):
    stream = simulation(config=dataclasses.replace(CONFIG, keep=["feed"]))
    for second in range(6):
        stream.send(*scan(second, feed="second"), after=second)
        stream.send(*scan(second, feed="first"), after=second + 1)
    stream.finish()
    stream.assert_equals_batch()
    assert set(stream.results()["feed"].to_pylist()) == {"first"}


@pytest.mark.parametrize(("back", "is_covered"), [(20, True), (300, False)])
def test_a_resend_from_before_the_memory_gets_a_notice(simulation, monkeypatch, back, is_covered):
    monkeypatch.setattr(source, "Deduplicator", functools.partial(Deduplicator, remembered=50))
    stream = simulation()
    stream.rates = [30]
    stream.send(*(plot("a", second) for second in range(300)))
    stream.finish()
    stream.restart()
    stream.send(*stream.sent[-back:])
    stream.finish()
    assert ("Repeats may have gone unrecognised" in stream.notices) != is_covered
    assert not is_covered or stream.reasons == {"duplicate": back}


def test_the_checkpoint_forgets_what_the_memory_does(simulation, monkeypatch):
    monkeypatch.setattr(source, "Deduplicator", functools.partial(Deduplicator, remembered=500))
    stream = simulation()
    stream.send([plot("a", 0) | {"track_id": str(track)} for track in range(3000)])
    stream.finish()
    query = "SELECT sum(length(content)) / 8 FROM fingerprints"
    assert 500 <= stream.checkpoint.database.execute(query).fetchone()[0] <= 600 + 256


@pytest.mark.parametrize("held_up", [4, 7.5, 13])
def test_late_plots_say_by_how_much_and_the_advised_delay_serves(simulation, held_up):
    def feed(**settings):
        stream, random = simulation(**settings), np.random.default_rng(0)
        for second in range(24):
            stream.send(plot("a", second), after=second + held_up * (random.random() < 0.3))
        stream.finish()
        return stream

    stream = feed()
    (advice,) = stream.state.summary()["warnings"]
    figures = re.search(r"up to ([\d.]+) s .* --max-delay (\d+) would have served", advice)
    assert float(figures[1]) == pytest.approx(held_up, abs=0.3)
    assert held_up < int(figures[2]) < held_up + 2
    messages = stream.results("rejected")["message"].to_pylist()
    assert all(f"--max-delay {figures[2]} would have served" in each for each in messages)
    feed(max_delay=int(figures[2])).assert_equals_batch()


def test_one_straggler_or_wrong_time_does_not_decide_the_advice(simulation):
    stream = simulation()
    steady(stream, 30, start=1000, swap=False)
    for second in range(10):
        stream.send(plot("a", 1000.5 + second), after=second + 5.5)
    stream.send(plot("a", 930.5), plot("a", -1e6), after=20.5)
    stream.finish()
    advice = stream.state.summary()["warnings"][0]
    assert advice.endswith("--max-delay 91 would have served, and 6 for nine in ten of them.")


@pytest.mark.parametrize("back", [180, 3600])
def test_times_of_day_that_are_sent_again_after_midnight_keep_their_day(simulation, back):
    stream = simulation(config=dataclasses.replace(CONFIG, date="2024-05-02"))
    rows = [
        plot("a", second) | {"time": time.strftime("%H:%M:%S", time.gmtime(second - 3600))}
        for second in range(0, 3900, 30)
    ]
    for part in rows[:124], rows[124 - back // 30 : 124], rows[124:]:
        stream.send(*part)
        stream.run(3)
    stream.finish()
    assert (stream.estimated, stream.reasons) == (130, {"duplicate": back // 30})
    assert stream.results()["status"].to_pylist().count("init") == 1
