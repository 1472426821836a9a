"""`simulate` and `evaluate`. Most calls stay in this process, which saves seconds of imports."""

import functools
import json
import re
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from tests.support import trackbeam
from trackbeam.cli.app import build_app
from trackbeam.errors import TrackbeamError, in_command_terms
from trackbeam.evaluation.scenarios import simulate
from trackbeam.filters.paper import radar as paper_radar

FIGURES = ("scored", "position_rmse_m", "velocity_rmse_mps", "nees")


def invoke(*arguments):
    result = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def evaluate(*arguments):
    results = json.loads(invoke("evaluate", *arguments, "--json"))
    assert results["format_version"] == 1
    return {result["filter"]: result for result in results["results"]}


def figures(result):
    return {name: result[name] for name in FIGURES if result[name] is not None}


def test_the_table_has_a_row_for_each_filter():
    done = trackbeam("evaluate", "s3", "R1", "--runs", 3, "--filter", "ekf")
    assert done.returncode == 0, done.stderr
    rows = [[cell.strip() for cell in line.split("|")] for line in done.stdout.splitlines()[2:6]]
    assert [row[1:3] for row in rows] == [
        [data, name] for data in ("S3", "R1 (simulated)") for name in ("unfiltered", "ekf")
    ]
    expected = evaluate("S3", "--runs", 3, "--filter", "ekf")["ekf"]["position_rmse_m"]
    assert float(rows[1][3]) == pytest.approx(expected, rel=1e-3)


def test_todays_json_holds_all_that_version_1_did():
    stored = json.loads((Path(__file__).parents[1] / "fixtures" / "evaluate_v1.json").read_text())
    today = evaluate("S3", "--runs", stored["runs"], "--filter", "ekf")
    for result in stored["results"]:
        assert result.keys() <= today[result["filter"]].keys()
        assert figures(today[result["filter"]]) == pytest.approx(figures(result), rel=1e-4)


def test_more_lag_scores_better_and_a_files_lag_applies_to_the_default_filter_only(tmp_path):
    results = evaluate("S2", "--runs", 5, "--filter", "ssvbakf", "--lag", 2, "--lag", 6, "--smooth")
    ranked = sorted(results, key=lambda name: results[name]["position_rmse_m"])
    assert ranked[:4] == ["ssvbakf --smooth", "ssvbakf --lag 6", "ssvbakf --lag 2", "ssvbakf"]
    (settings := tmp_path / "lag.toml").write_text("lag = 6\nlean = true\n")
    from_file = evaluate("S2", "--runs", 5, "--filter", "ekf", "--config", settings)
    assert list(from_file) == ["unfiltered", "ekf", "ssvbakf --lag 6"]
    assert figures(from_file["ssvbakf --lag 6"]) == figures(results["ssvbakf --lag 6"])


def test_the_filters_rank_as_expected():
    results = evaluate("S2", "--runs", 20, "--smooth")
    ranked = sorted(results, key=lambda name: results[name]["position_rmse_m"])
    assert (ranked[0], set(ranked[1:3]), ranked[-1]) == (
        "ssvbakf --smooth",
        {"ssvbakf", "imm"},
        "unfiltered",
    )
    assert results["imm"]["nees"] == pytest.approx(2, abs=0.2)
    assert results["imm"]["scored"] == 20 * 298
    assert results["imm"]["detections_per_s"] > 0


@pytest.mark.parametrize("ending", ["parquet", "arrow", "CSV"])
def test_a_simulated_file_scores_as_its_scenario_does(tmp_path, ending):
    path = tmp_path / "new" / f"s2.{ending}"
    invoke("simulate", "S2", "-o", path, "--runs", 2, "--seed", 5)
    from_file = evaluate(path, "--filter", "imm", "--noise-level", 2.5)
    direct = evaluate("S2", "--filter", "imm", "--runs", 2, "--seed", 5)
    assert figures(from_file["imm"]) == pytest.approx(figures(direct["imm"]))
    assert list(path.parent.iterdir()) == [path]


def test_a_spreadsheet_with_its_own_headers_and_a_bad_row(tmp_path):
    table = simulate("S3").drop_columns(["true_vx_mps", "true_vy_mps"]).to_pandas()
    table.to_parquet(tmp_path / "clean.parquet")
    table.loc[len(table)] = table.iloc[0].copy()
    table.loc[len(table) - 1, "range_m"] = -1
    table = table.rename(columns={"true_x_m": "GPS east", "true_y_m": "GPS north"})
    table[::-1].to_csv(tmp_path / "saved.csv", sep=";", decimal=",", index=False)
    saved = evaluate(tmp_path / "saved.csv", "--filter", "ekf", "--truth", "GPS east,GPS north")
    clean = evaluate(tmp_path / "clean.parquet", "--filter", "ekf")
    assert figures(saved["ekf"]) == pytest.approx(figures(clean["ekf"]))
    assert (saved["ekf"]["rejected"], saved["ekf"]["velocity_rmse_mps"]) == (1, None)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("simulate S1 -o out.xlsx", r"must end in one of \.parquet"),
        ("simulate S1 -o blind.parquet", "--overwrite"),
        ("simulate S1 -o blind.parquet/inner.csv --runs 1", "Cannot write"),
        ("evaluate blind.parquet", "'true_x_m' that should hold the truth"),
        ("evaluate absent.csv", "absent.csv"),
        ("evaluate S1 --filter ukf", "--filter must be one of"),
        ("evaluate S1 --truth x", "two or four"),
        ("evaluate S1 --paper out", "takes only"),
        ("evaluate --paper blind.parquet", "Cannot make the folder"),
    ],
)
def test_mistakes_are_named_and_harm_nothing(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    blind = simulate("S3").select(range(6))
    pq.write_table(blind, "blind.parquet")
    with pytest.raises(TrackbeamError) as refusal:
        invoke(*arguments.split())
    assert re.search(cause, in_command_terms(refusal.value))
    assert [path.name for path in tmp_path.iterdir()] == ["blind.parquet"]
    assert pq.read_table("blind.parquet") == blind


def test_the_papers_results_are_rebuilt(tmp_path, monkeypatch):
    hasty = functools.partial(paper_radar.PaperSSVBAKF, iterations=2)  # 500 would take a minute.
    monkeypatch.setattr(paper_radar, "PaperSSVBAKF", hasty)
    text = invoke("evaluate", "--paper", tmp_path, "--paper-runs", 1)
    assert "ssvbakf-paper, 1 run" in text
    assert (tmp_path / "tables.md").read_text() == text
    assert "1,584 (0.968)" in text
    for picture in ("rmse.png", "elbo.png"):
        assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")

    results = json.loads((tmp_path / "results.json").read_text())
    for name in ("S1", "S2", "S3"):
        limit, imm = (results["scenarios"][name][each] for each in ("ekf told the true Q", "imm"))
        assert 0.94 < limit["average_rmse_m"] / imm["average_rmse_m"] < 1
        same_runs = results["scenarios"][name]["imm on the same runs"]
        assert same_runs["rmse_by_run_m"] == pytest.approx(imm["rmse_by_run_m"][:1])
        assert limit["nees"] == pytest.approx(2, abs=0.2)
        for bounds in results["elbo"][name].values():
            assert len(bounds) == 500
            assert bounds[-1] > bounds[0]
    with pytest.raises(TrackbeamError, match="--overwrite"):
        invoke("evaluate", "--paper", tmp_path)


def test_a_missing_matplotlib_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(TrackbeamError, match=r"trackbeam\[report\]"):
        invoke("evaluate", "--paper", tmp_path)
