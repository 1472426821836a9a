"""Every public name explains itself, with an example that runs, and speaks in Python's terms."""

import doctest
import inspect
import runpy
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to

import trackbeam
from tests.plots import CONFIG, START, replaced, straight
from trackbeam import Config, TrackbeamError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def pipeline(tmp_path, monkeypatch):
    """An empty pipeline, in a folder with the files that the examples name."""
    monkeypatch.chdir(tmp_path)
    Path("plots").mkdir()
    pq.write_table(straight(), "plots/a.parquet")
    Path("radar.toml").write_text("range_sigma = 30\n")
    return beam.Pipeline(FnApiRunner(), PipelineOptions([]))


@pytest.mark.parametrize("name", trackbeam.__all__)
def test_the_docstring_has_the_arguments_and_an_example_that_runs(name, pipeline):
    public = getattr(trackbeam, name)
    text = inspect.getdoc(public)
    if name not in ("Config", "Radar", "TrackbeamError"):  # Their fields have a page of docs.
        assert [
            each for each in inspect.signature(public).parameters if f"{each}:" not in text
        ] == []
    names = {"trackbeam": trackbeam, "beam": beam, "pipeline": pipeline}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted
    assert not failed
    if "pipeline |" in text:
        pipeline.run().wait_until_finish()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda _: Config(lag=1, filter="ekf"), 'Config.lag works with filter="ssvbakf"'),
        (lambda _: trackbeam.Radar(range_sigma=0), "^range_sigma must be"),
        (lambda _: trackbeam.estimates_schema(Config(keep="x_m")), "Config.keep"),
        (lambda _: trackbeam.FilterTracks(Config(keep="x_m")), "Config.keep"),
        (lambda _: trackbeam.filter_table(straight(), Config(keep="k")), "Config.keep"),
        (lambda _: trackbeam.Tracker(Config(keep="k")).update(straight()), "Config.keep"),
        (lambda p: p | trackbeam.ReadDetections("plots", Config(keep="k")), "Config.keep"),
        (lambda _: trackbeam.WriteResults("out", output_format="csv"), "^output_format must"),
        (
            lambda p: (
                p | beam.Create([]) | trackbeam.FilterTracks() | trackbeam.WriteResults("plots")
            ),
            "overwrite=True",
        ),
    ],
)
def test_errors_name_fields_and_never_flags(attempt, message, pipeline):
    with pytest.raises(TrackbeamError, match=message) as refusal:
        attempt(pipeline)
    assert "--" not in str(refusal.value)


@pytest.mark.parametrize("source", ["file", "rows"])
def test_rejected_rows_name_fields_and_never_flags(source, pipeline):
    table = replaced(straight(times=[0, 4, 8]), "time", pa.array([START, START + 4, START * 1000]))
    pq.write_table(table, "plots/a.parquet")
    read = trackbeam.ReadDetections("plots") if source == "file" else beam.Create(table.to_pylist())
    rows = (pipeline | read | trackbeam.FilterTracks(CONFIG)).rejected | trackbeam.ToRows()
    assert_that(rows | beam.Map(lambda row: 'add time_unit="ms"' in row.message), equal_to([True]))
    pipeline.run().wait_until_finish()


@pytest.mark.parametrize(
    ("example", "ending"), [("notebook_table", "heading 293"), ("live_display", "120 estimates")]
)
def test_the_plain_examples_run(example, ending, capsys):
    runpy.run_path(Path(__file__).parents[1] / f"examples/{example}.py", run_name="__main__")
    assert capsys.readouterr().out.strip().endswith(ending)
