import dataclasses
import json

import apache_beam as beam
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from tests.plots import CONFIG, assert_same_estimates, read_output, shuffled, untidy, untold
from trackbeam import Config, TrackbeamError, filter_table
from trackbeam.calibration.sample import SAMPLE_ROWS
from trackbeam.output.batch_folder import OutputFolder
from trackbeam.output.batch_job import BatchJob
from trackbeam.output.summary import Tally
from trackbeam.pipeline import in_process
from trackbeam.pipeline.batch import build_batch, finish_batch
from trackbeam.runners.local import batch


def run_files(tmp_path, table, config, run):
    """Run a job on the table, shuffled and cut into three files, and check it against one call."""
    (tmp_path / "in").mkdir()
    for index, piece in enumerate(shuffled(table).to_batches(len(table) // 3 + 1)):
        piece.to_pandas().to_parquet(tmp_path / f"in/{index}.parquet")
    folder = OutputFolder(str(tmp_path / "out"), config)
    with folder.claimed():
        summary = run(BatchJob.prepare([str(tmp_path / "in")], folder))
    expected = filter_table(table, config)
    assert_same_estimates(read_output(tmp_path / "out"), expected.estimates)
    assert len(read_output(tmp_path / "out", "rejected")) == len(expected.rejected)
    assert [summary[name] for name in ("read", "estimated", "rejected")] == [
        len(table),
        *map(len, expected),
    ]


@pytest.mark.parametrize(
    ("shards", "pipeline_rows"), [(None, None), (None, 60), (1, 50), (500, 90)]
)
def test_shards_and_pipeline_sizes_change_nothing(tmp_path, shards, pipeline_rows):
    config = dataclasses.replace(CONFIG, shards=shards, keep=["serial"])
    run_files(tmp_path, untidy(), config, lambda job: batch.run_local(job, print, pipeline_rows))


@pytest.mark.parametrize("look_ahead", [{}, {"smooth": True}, {"lag": 30}])
def test_a_long_track_is_taken_in_bounded_pieces(tmp_path, monkeypatch, look_ahead):
    sizes, run_blocks = [], in_process.run_blocks

    def measured(blocks, *arguments, **options):
        blocks = list(blocks)
        sizes.append(sum(len(block.detections) for _, block in blocks))
        return run_blocks(blocks, *arguments, **options)

    monkeypatch.setattr(in_process, "run_blocks", measured)
    config = dataclasses.replace(CONFIG, max_gap=1000, shards=1, **look_ahead)
    table = untidy(tracks=3, plots=40_000)
    run_files(tmp_path, table, config, lambda job: batch.run_local(job, print, 5_000))
    assert max(sizes) < 20_000


def as_one_graph(job):
    with beam.Pipeline(FnApiRunner(), PipelineOptions([])) as pipeline:
        build_batch(job, pipeline)
    return finish_batch(job)


def test_the_graph_for_other_runners_gives_the_same_result(tmp_path):
    run_files(tmp_path, untidy(), dataclasses.replace(CONFIG, keep=["serial"]), as_one_graph)


@pytest.mark.parametrize("run", [as_one_graph, lambda job: batch.run_local(job, print, 4_000)])
def test_every_runner_learns_the_same_radar_from_more_than_a_sample(tmp_path, run):
    table = untold("S3", runs=90)
    assert len(table) > SAMPLE_ROWS
    run_files(tmp_path, table, Config(shards=3), run)
    settings = json.loads((tmp_path / "out/summary.json").read_text())["settings"]
    recorded = pq.read_schema(tmp_path / "out/estimates/part-00000.parquet").metadata
    assert json.loads(recorded[b"trackbeam.settings"]) == settings
    assert settings["radars"][""]["range_sigma"] == pytest.approx(5, rel=0.05)


def test_a_result_that_lost_a_row_is_not_committed(tmp_path):
    pq.write_table(untidy(), tmp_path / "plots.parquet")
    folder = OutputFolder(str(tmp_path / "out"), CONFIG)
    with folder.claimed(), pytest.raises(TrackbeamError, match="1 detections were read but 0"):
        BatchJob.prepare([str(tmp_path / "plots.parquet")], folder).commit([], Tally(read=1))
    assert not (tmp_path / "out").exists()
