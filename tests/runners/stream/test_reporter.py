from collections import Counter

import pytest

from tests.runners.stream.simulated import job_in
from trackbeam import TrackbeamError
from trackbeam.output.summary import Tally
from trackbeam.streaming import reporter
from trackbeam.streaming.reporter import Reporter
from trackbeam.streaming.status import Vitals


class Watcher(list):
    notice = calibrated = list.append

    def warn(self, text):
        self.append(f"Warning: {text}")

    def update(self, status):
        self.status = status


def test_each_notice_and_warning_is_told_once(tmp_path, monkeypatch):
    monkeypatch.setattr(reporter, "_JUDGING_SECONDS", 1e9)
    watcher, tally = Watcher(), Tally(read=1, notices=["Old."])
    telling = Reporter(job_in(tmp_path), watcher, tally)
    tally.add(Tally(notices=["New."], statuses=Counter(init=99), span=[0, 10**9]))
    telling.report(tally, Vitals())
    assert watcher == ["Warning: New."]  # It is too soon to judge.
    for _ in range(2):
        telling.report(tally, Vitals(), is_last=True)
    assert [each[:25] for each in watcher] == ["Warning: New.", "Warning: Nearly every row"]


def test_an_outage_is_told_once_and_ends_only_a_new_job(tmp_path, monkeypatch):
    monkeypatch.setattr(reporter, "FIRST_CONTACT_SECONDS", -1)
    watcher = Watcher()
    with pytest.raises(TrackbeamError, match="Refused"):
        Reporter(job_in(tmp_path), watcher, Tally()).note("read", "Refused.", True)
    telling = Reporter(job_in(tmp_path), watcher, Tally(read=1))
    for trouble in "Refused.", "Timed out.", None, None:
        telling.note("read", trouble, bool(trouble))
        telling.report(Tally(), Vitals())
        assert watcher.status.connected == (trouble is None)
    assert watcher == ["Warning: Refused. Waiting for it.", "Reading kafka://broker:9092/plots."]


def test_a_restarted_job_shows_its_counts_at_once_and_they_stay_as_they_were_reported(tmp_path):
    watcher, tally = Watcher(), Tally(read=5, reasons=Counter(late=5))
    telling = Reporter(job_in(tmp_path), watcher, tally)
    assert (watcher.status.tally.read, watcher.status.is_running) == (5, False)
    telling.report(tally, Vitals())
    tally.add(Tally(read=1, reasons=Counter(late=1)))
    assert watcher.status.tally.reasons == {"late": 5}
    telling.report(tally, Vitals())
    assert (watcher.status.tally.rejected, watcher.status.at_start.rejected) == (6, 5)


def test_a_calibration_is_told_at_the_start_and_when_it_changes(tmp_path):
    watcher, tally = Watcher(), Tally(calibration={"a": {"range_sigma": 9.0}})
    telling = Reporter(job_in(tmp_path), watcher, tally)
    for _ in range(2):
        telling.report(tally, Vitals())
    tally.calibration["b"] = {"range_sigma": 5.0}
    telling.report(tally, Vitals())
    assert watcher == [{"a": {"range_sigma": 9.0}}, {"b": {"range_sigma": 5.0}}]
