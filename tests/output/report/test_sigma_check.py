import re

import numpy as np
import pyarrow as pa
import pytest

from tests.output.report.outputs import batch_output
from tests.plots import replaced
from trackbeam import Config, Radar
from trackbeam.evaluation.scenarios import simulate
from trackbeam.evaluation.traffic import RADAR, simulate_traffic
from trackbeam.output.report.findings import gather_findings

SIGMAS = ("range_sigma_m", "azimuth_sigma_deg")
TRAFFIC = simulate_traffic(seed=5)[:1600]


def misjudged(table, factors):
    for name, factor in zip(SIGMAS, factors, strict=True):
        table = replaced(table, name, table[name].to_numpy() * factor)
    return table


def assert_found(tmp_path, table, factors, **settings):
    findings = gather_findings(
        batch_output(tmp_path, [misjudged(table, factors)], Config(**settings))
    )
    for finding, factor in zip(findings.sigma_checks, factors, strict=True):
        if factor == 1:
            assert (finding.verdict, finding.warning) == ("fits", None)
            continue
        way = "large" if factor > 1 else "small"
        pattern = rf"The {finding.coordinate} sigma looks about ([\d.]+) times too {way}"
        said = float(re.match(pattern, finding.warning)[1])
        assert said == pytest.approx(max(factor, 1 / factor), rel=0.25)


@pytest.mark.parametrize("factor", [0.1, 0.5, 3])
@pytest.mark.parametrize("powers", [(1, 0), (0, 1), (1, 1)], ids=["range", "azimuth", "both"])
def test_it_says_which_sigma_is_wrong_which_way_and_how_far(tmp_path, factor, powers):
    assert_found(tmp_path, TRAFFIC, [factor**power for power in powers])


@pytest.mark.parametrize("scenario", ["S1", "S2", "S3"])
@pytest.mark.parametrize("factors", [(1, 1), (0.5, 2)])
def test_process_noise_is_not_taken_for_measurement_noise(tmp_path, scenario, factors):
    assert_found(tmp_path, simulate(scenario, runs=5, seed=3), factors)


@pytest.mark.parametrize("factors", [(1, 1), (3, 0.1)])
@pytest.mark.parametrize(
    "settings",
    [{"smooth": True}, {"filter": "ekf", "noise_level": 1e-3}, {"filter": "imm"}],
    ids=str,
)
def test_the_verdict_does_not_depend_on_the_filter(tmp_path, settings, factors):
    assert_found(tmp_path, TRAFFIC, factors, **settings)


def test_short_tracks_missed_scans_and_sigmas_for_each_plot(tmp_path):
    random = np.random.default_rng(0)
    table = replaced(TRAFFIC, "track_id", np.arange(len(TRAFFIC)) // 10)
    more = random.choice([0.0, 300.0], len(table))
    ranges = np.abs(table["range_m"].to_numpy() + random.normal(0, more))
    table = replaced(table, "range_m", ranges)
    table = replaced(table, "range_sigma_m", np.hypot(more, RADAR.range_sigma_m))
    assert_found(tmp_path, table.filter(random.random(len(table)) < 0.85), (1, 3))


def test_each_radar_is_judged_by_its_own_sigmas(tmp_path):
    plots = TRAFFIC.drop_columns(SIGMAS)
    tables = [plots.append_column("sensor_id", pa.repeat(name, len(plots))) for name in "ab"]
    config = Config(range_sigma=50, azimuth_sigma=0.1, radars={"b": Radar(range_sigma=5)})
    (warning,) = gather_findings(batch_output(tmp_path, tables, config)).warnings
    assert re.match(r"The range sigma of radar b looks about .* too small: 5 m was given", warning)


@pytest.mark.parametrize("plots", [1, 4, 8])
def test_a_few_plots_give_no_verdict(tmp_path, plots):
    findings = gather_findings(batch_output(tmp_path, [TRAFFIC[:plots]], Config()))
    assert [finding.verdict for finding in findings.sigma_checks] == ["cannot tell"] * 2
