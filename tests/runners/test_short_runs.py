import pytest
from apache_beam.runners.worker import statesampler
from apache_beam.utils.counters import CounterFactory

from trackbeam.pipeline.short_runs import suit_short_runs


def test_todays_beam_samples_often():
    suit_short_runs()
    assert statesampler.StateSampler("", CounterFactory()).sampling_period_ms < 10


class Renamed:
    def __init__(self, prefix, period_s=0.2):
        self.period_s = period_s


@pytest.mark.parametrize("changed", [Renamed, dict, None])
def test_a_beam_that_has_changed_is_left_alone(monkeypatch, changed):
    monkeypatch.setattr(statesampler, "StateSampler", changed)
    if changed is None:
        monkeypatch.delattr(statesampler, "StateSampler")
    suit_short_runs()
    assert Renamed("").period_s == 0.2
