"""`trackbeam stream --model` on Flink, whose workers must import the model's module."""

import shutil

import pytest

from examples import buoys
from tests.cluster.test_stream import Job, kafka  # noqa: F401
from tests.models.cases import DIVER, assert_same, dives
from tests.plots import read_output
from tests.services import clients
from tests.streaming.feeds import as_json
from trackbeam import filter_table

pytestmark = pytest.mark.flink


def test_a_model_in_a_file_of_its_own_gives_the_batch_result(flink, kafka, tmp_path):  # noqa: F811
    shutil.copy(buoys.__file__, tmp_path / "my_divers.py")
    table = dives().sort_by("time")
    expected = filter_table(table, model=DIVER).estimates
    clients.create(kafka, "dives")
    clients.send(kafka, "dives", as_json(table))
    options = ["--stop-when-idle", 1, "--", "--parallelism=1", "--checkpointing_interval=1000"]
    settings = ["--model", f"{tmp_path}/my_divers.py:DIVER"]
    with Job(kafka.url("dives"), tmp_path, *options, settings=settings) as job:
        assert job.end()["model"]["name"] == "diver"
    assert_same(read_output(job.out), expected)
    with Job(kafka.url("dives"), tmp_path, *options) as other:
        assert other.process.wait(60) == 1
    assert "not of the built-in model" in other.log.read_text()
