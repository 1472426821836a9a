import collections
import dataclasses

import polars
import pyarrow as pa
import pytest

from tests.formats.tables.reading import column, rejections, values
from tests.formats.test_frames import CLEAN, UNIX, check
from tests.plots import CONFIG, straight
from trackbeam import TrackbeamError, filter_table


def test_a_lazy_frame_and_lists_of_rows_read_as_the_table_does():
    content = pa.table(CLEAN | {"k": [1, None]})
    rows = content.to_pylist()
    plot = collections.namedtuple("plot", content.column_names)
    for given in (polars.from_arrow(content).lazy(), rows, iter(rows), [plot(**r) for r in rows]):
        reading = check(given, keep=["k"])
        assert values(reading) == values(check(content))
        assert column(reading, "kept:k") == [1, None]


def test_a_bad_row_of_a_list_is_rejected_in_the_terms_of_python():
    first, second = pa.table(CLEAN | {"k": [1, 2]}).to_pylist()
    reading = check([7, first | {"time": UNIX * 1000}, {"time": 0}, second], keep=["k"])
    assert rejections(reading, "place", "reason") == [(at, "invalid") for at in (1, 2, 3)]
    assert "--" not in "".join(reading.rejected["message"].to_pylist())
    assert column(reading, "kept:k") == [2]


@pytest.mark.parametrize("given", [CLEAN, "plots.csv", None])
def test_what_is_neither_a_table_nor_rows_is_refused(given):
    with pytest.raises(TrackbeamError, match=f"or a list of rows, not {type(given).__name__}"):
        check(given)


def test_radars_that_fusion_cannot_join_are_warned_of():
    places = {"a": 0.0, "b": 9e4}
    apart = [straight(n, sensor_id=n, sensor_x_m=x, sensor_y_m=0.0) for n, x in places.items()]
    config = dataclasses.replace(CONFIG, fuse_by="track_id")
    with pytest.warns(UserWarning, match="No fused row combines two radars.* a site in Config or"):
        filter_table(pa.concat_tables(apart), config)
