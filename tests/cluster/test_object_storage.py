"""Mistakes with S3, against the stand-in on loopback."""

import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from tests.output.report.outputs import stream_output
from tests.plots import CONFIG, read_output, straight
from tests.services.server import HOST, free_port
from trackbeam import TrackbeamError, filter_table
from trackbeam.output import buckets, storage
from trackbeam.output.batch_folder import OutputFolder
from trackbeam.output.batch_job import BatchJob
from trackbeam.output.compaction import compact
from trackbeam.output.results import Results
from trackbeam.runners.local.batch import run_local


@pytest.fixture(autouse=True)
def plots_file(s3, monkeypatch, tmp_path):
    def no_retry(seconds, sleep=time.sleep):
        assert seconds < 2, "Beam began its ten minutes of retries"
        sleep(seconds)

    monkeypatch.setattr(time, "sleep", no_retry)
    variables = {"AWS_ENDPOINT_URL": s3.endpoint, "AWS_MAX_ATTEMPTS": "1", **s3.credentials("test")}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(FileSystems, "_pipeline_options", PipelineOptions([]))
    monkeypatch.setattr(buckets, "_found", set())
    monkeypatch.chdir(tmp_path)
    pq.write_table(straight(), "plots.parquet")
    return "plots.parquet"


def run(source, out, overwrite=False):
    folder = OutputFolder(out, CONFIG, overwrite=overwrite)
    with folder.claimed():
        return run_local(BatchJob.prepare([source], folder), lambda *_: None)["estimated"]


def mark(s3, *keys):
    for key in keys:
        s3.client.put_object(Bucket=s3.BUCKET, Key=key, Body=b"")


@pytest.mark.parametrize("source", ["s3://radar", "s3://radar/", "s3://radar/*", "s3://radar/in/"])
def test_a_whole_bucket_or_a_marked_folder_is_input(s3, plots_file, source):
    s3.put(plots_file, "in/plots.parquet")
    mark(s3, "in/", "in/empty/", "in/day_$folder$")
    assert run(source, "out") == 20


def test_a_folder_marked_by_an_object_of_its_own_name_is_input(s3, plots_file):
    s3.put(plots_file, "in/plots.parquet")
    mark(s3, "in")
    assert run("s3://radar/in", "out") == 20


def test_folder_markers_do_not_make_out_exist(s3, plots_file, tmp_path):
    mark(s3, "out/", "out/estimates/", "out/rejected_$folder$")
    assert run(plots_file, "s3://radar/out/") == 20
    with pytest.raises(TrackbeamError, match="already exists"):
        run(plots_file, "s3://radar/out")
    assert run(plots_file, "s3://radar/out", overwrite=True) == 20
    s3.client.download_file(s3.BUCKET, "out/estimates/part-00000.parquet", "got.parquet")
    run(plots_file, "local")
    assert pq.read_table("got.parquet").equals(read_output(tmp_path / "local"))


def test_a_whole_bucket_is_out(plots_file):
    assert run(plots_file, "s3://radar/") == 20
    assert Results.find("s3://radar").summary["estimated"] == 20


@pytest.mark.parametrize(
    ("url", "variables", "message"),
    [
        ("s3://absent/out", {}, "s3://absent: there is no such bucket"),
        ("s3://absent", {}, "s3://absent: there is no such bucket"),
        ("s3://two words/out", {}, "not a valid name"),
        ("s3://", {}, "names no bucket"),
        ("s3:///out", {}, "names no bucket"),
        ("s3://radar/x", {"AWS_ENDPOINT_URL": f"http://me:hunter2@{HOST}:PORT"}, "not connect"),
        ("s3://radar/x", {"AWS_SECRET_ACCESS_KEY": ""}, "no credentials"),
        ("s3://radar/x", {"AWS_PROFILE": "absent"}, r"profile \(absent\)"),
    ],
)
def test_storage_out_of_reach_gets_a_sentence(monkeypatch, plots_file, url, variables, message):
    for name, value in variables.items():
        monkeypatch.setenv(name, value.replace("PORT", str(free_port())))
    for attempt in (lambda: run(url, "out"), lambda: run(plots_file, url)):
        with pytest.raises(TrackbeamError, match=message) as caught:
            attempt()
        assert "\n" not in str(caught.value)
        assert "hunter2" not in str(caught.value)


def test_an_empty_bucket_has_no_input():
    with pytest.raises(TrackbeamError, match="Found no file at s3://radar/"):
        run("s3://radar/", "out")


@pytest.mark.parametrize(("method", "action"), [("POST", "write to"), ("GET", "list")])
def test_a_refusal_gets_a_sentence(s3, plots_file, method, action):
    s3.refused = {method}
    with pytest.raises(TrackbeamError, match=f"^Cannot {action} s3://radar/out.*AccessDenied"):
        run(plots_file, "s3://radar/out")


def test_a_stream_is_compacted_and_read_there(tmp_path):
    files, (estimates, _) = stream_output("s3://radar/out"), filter_table(straight(), CONFIG)
    for pane in range(4):
        files.write("estimates", f"22h-000-{pane:06d}", estimates[5 * pane : 5 * pane + 5])
    done = compact("s3://radar/out")
    assert (done.sources, done.merged, done.was_atomic) == (4, 1, False)
    files.write("estimates", "22h-000-000003", estimates[15:])  # As Flink does when it recovers.
    results = Results.find("s3://radar/out")
    assert len(storage.list_folder("s3://radar/out/estimates")) == 2
    assert pa.concat_tables(results.pieces("estimates", ["x_m"]))["x_m"].equals(estimates["x_m"])
