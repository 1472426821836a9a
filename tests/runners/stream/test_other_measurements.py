"""Fixes and range rates in a local stream that is killed as it goes."""

import pyarrow as pa
import pytest

from benchmarks.range_rate import Scene, simulate, with_rates
from tests.live import learnt_live
from tests.plots import assert_same_estimates
from tests.tracking.test_fixes import table_of, voyage
from trackbeam import Config, estimates_schema


def run_with_kills(stream, table):
    stream.rates = [60]
    stream.send(*table.sort_by("time").to_pylist())
    for _ in range(2):
        stream.run(1)
        stream.restart()
    stream.finish()


def test_fixes_across_the_date_line_are_learnt_and_lose_no_bit(simulation):
    ships = [voyage((-30, 179.99), 90, 8, 150, 2, track_id=name) for name in "abc"]
    fixes = pa.concat_tables(map(table_of, ships))
    run_with_kills(stream := simulation(1, config=Config()), fixes)
    assert_same_estimates(stream.results(), learnt_live(fixes, Config())[0])
    assert stream.state.summary()["calibration"][""]["position_sigma"] == pytest.approx(5, rel=0.25)


def test_opposite_range_rates_get_a_warning_and_add_no_column(simulation):
    plots = with_rates(simulate(Scene(drones=8, scans=60)), lambda rates: -rates)
    run_with_kills(stream := simulation(1, config=Config()), plots)
    assert stream.results().schema.names == estimates_schema().names
    assert any("opposite sign" in each for each in stream.state.summary()["warnings"])
