"""A stream's writers beside compaction."""

import pytest

from tests.plots import CONFIG, read_output, straight
from trackbeam import TrackbeamError, filter_table
from trackbeam.output.compaction import compact
from trackbeam.output.stream_folder import StreamFolder, stream_summary
from trackbeam.output.summary import Tally
from trackbeam.schema.estimates import estimates_schema


@pytest.fixture
def folder(tmp_path):
    columns = tuple(estimates_schema(CONFIG).names)
    folder = StreamFolder(str(tmp_path), "job", CONFIG, "parquet", columns)
    folder.claim()
    folder.write_summary(stream_summary(Tally(), CONFIG))
    return folder


@pytest.fixture(scope="module")
def rows():
    return filter_table(straight(), CONFIG).estimates


def test_a_file_that_flink_writes_again_after_it_was_merged_adds_nothing(folder, rows, tmp_path):
    for panes in (0, 1), (1, 2):  # A recovery goes back by one pane.
        for pane in panes:
            folder.write("estimates", f"08h-000-{pane:06d}", rows.slice(pane, 1))
        compact(folder.path)
    assert len(list(tmp_path.glob("estimates/2*/*"))) == 1
    assert len(read_output(tmp_path)) == 3
    assert folder.last_part() == 1


def test_a_checkpoint_that_is_older_than_merged_files_is_refused(folder, rows, tmp_path):
    for number in (1, 2, 3):
        folder.stage(number, "estimates", [rows.slice(number, 1)])
    folder.reveal(3)
    compact(folder.path)
    assert len(list(tmp_path.glob("estimates/2*/*"))) == 1
    folder.check("state", True, 3)
    with pytest.raises(TrackbeamError, match="would double"):
        folder.check("state", True, 2)
