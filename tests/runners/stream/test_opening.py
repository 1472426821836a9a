"""A stream chooses between plots and fixes as its recording would, however it is read."""

import json

import pytest

from tests.formats.asterix.fix_samples import adsb
from tests.formats.asterix.samples import MIDNIGHT, NOON, block, plot
from tests.formats.test_ais import position, vdm
from tests.formats.test_nmea import ttm
from tests.runners.stream.simulated import job_in
from trackbeam.config import Config
from trackbeam.output.summary import Tally
from trackbeam.queues.interface import Fetch, Messages
from trackbeam.streaming.source import Source

FORMATS = {
    "asterix": (lambda at: adsb(1, NOON + at), lambda at: block(48, plot(7, NOON + at))),
    "nmea": (
        lambda at: vdm(position(lat=at / 999), at).encode(),
        lambda at: ttm(f"1200{at:02}", number="7").encode(),
    ),
}


def stream(tmp_path, name, seconds, plots_from, at_once, state=None, **settings):
    """A fix each second, and on a partition of its own a plot. Each read ends with a restart.

    Gives the counts of plots and of fixes that were released, and the notices.
    """
    job, tally, ids = job_in(tmp_path, config=Config(**settings), stop_when_idle=2), Tally(), []
    for start in [*range(0, seconds, at_once), seconds]:
        messages, times = {}, range(start, min(start + at_once, seconds))
        for partition, encode in enumerate(FORMATS[name]):
            if own := [at for at in times if not partition or at >= plots_from]:
                stamps = [MIDNIGHT + NOON + at + 0.1 for at in own]
                messages[partition] = Messages(list(map(encode, own)), own, stamps)
        source = Source(job, "job", state or {}, [], tally)
        assert not source.take(Fetch(messages, {0: 0, 1: 0}), 0.5 if messages else 3.0)
        while source.waiting.chunks:
            ids += source.release(drain=True).detections["track_id"].to_pylist()
        state = json.loads(json.dumps(source.to_dict()))
    return ids.count("7"), len(ids) - ids.count("7"), " ".join(tally.notices)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("at_once", [4, 99])
@pytest.mark.parametrize(
    ("seconds", "plots_from", "plots", "fixes", "notice"),
    [
        (24, 12, 12, 0, "passed over; --read"),
        (24, 99, 0, 24, ""),
        (5, 99, 0, 5, ""),  # The job ends while the fixes wait.
        (24, 17, 7, 24, "both are read"),
    ],
)
def test_fixes_are_read_unless_a_plot_comes_soon(
    tmp_path, name, at_once, seconds, plots_from, plots, fixes, notice
):
    *counts, notices = stream(tmp_path, name, seconds, plots_from, at_once)
    assert counts == [plots, fixes]
    assert notice in notices if notice else "--read" not in notices


def test_a_flag_settles_it(tmp_path):
    assert stream(tmp_path, "asterix", 4, 0, 4, read="cat021")[:2] == (0, 4)
    assert stream(tmp_path, "nmea", 4, 99, 4, read="plots")[:2] == (0, 0)


def test_a_job_from_before_fixes_were_read_keeps_to_plots(tmp_path):
    source = Source(job_in(tmp_path, config=Config()), "job", {}, [], Tally())
    source.take(Fetch({0: Messages([b"noise"], [0])}, {0: 0}), 1.0)
    state = json.loads(json.dumps(source.to_dict()))
    del state["opening"]
    assert stream(tmp_path, "asterix", 20, 99, 99, state)[:2] == (0, 0)
