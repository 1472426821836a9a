import os

import pytest

from tests.cluster.conftest import _no_real_cloud, s3  # noqa: F401
from tests.output.report.outputs import batch_output, edit_summary, read_payload
from tests.plots import straight
from tests.support import trackbeam


def test_it_writes_the_page_and_repeats_its_warnings(tmp_path):
    batch_output(tmp_path / "out", [straight("007"), straight("8")])
    edit_summary(tmp_path / "out", warnings=["Radar \x1b[2J is too fast."])
    done = trackbeam("report", "out", "--track", "007", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert r"Warning: Radar \x1b[2J is too fast." in done.stdout
    tracks = read_payload((tmp_path / "report.html").read_text("utf-8"))["tracks"]
    assert {track["id"]: track["wanted"] for track in tracks} == {"007": True, "8": False}


def test_a_missing_folder_gets_one_sentence_and_no_page(tmp_path):
    done = trackbeam("report", tmp_path / "absent", "-o", tmp_path / "report.html")
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert "absent does not exist" in line
    assert os.listdir(tmp_path) == []


@pytest.mark.flink
@pytest.mark.parametrize("output_format", ["parquet", "arrow"])
def test_results_in_object_storage(s3, tmp_path, output_format):  # noqa: F811
    batch_output(tmp_path / "out", [straight()], output_format=output_format)
    for file in tmp_path.glob("out/**/*.*"):
        s3.put(file, str(file.relative_to(tmp_path)))
    arguments = ("report", f"s3://{s3.BUCKET}/out/", "--", f"--s3_endpoint_url={s3.endpoint}")
    done = trackbeam(*arguments, cwd=tmp_path, env=os.environ | s3.credentials("reader"))
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "report.html").read_text("utf-8")
    assert len(read_payload(page)["columns"]["x"]) == 20
    assert s3.SECRET not in page
