import dataclasses

import numpy as np
import pyarrow.parquet as pq
import pytest

from tests.plots import CONFIG, untidy
from trackbeam import Config, filter_table
from trackbeam.evaluation.airport import SITE, simulate_airport
from trackbeam.output.table_files import TableWriter
from trackbeam.schema.estimates import as_written

LEAN = dataclasses.replace(CONFIG, lean=True)


def written(path, rows, config):
    writer = TableWriter(path.open("wb"), rows.schema, "parquet", config)
    writer.write(rows)
    writer.close()
    return pq.read_table(path)


@pytest.fixture(scope="module")
def estimates():
    return filter_table(simulate_airport(), Config(site=SITE)).estimates


@pytest.mark.parametrize("order", ["track_id", "time"])
def test_lean_files_take_at_most_60_bytes_a_row_and_lose_no_bit(tmp_path, estimates, order):
    rows = written(tmp_path / "lean", estimates.sort_by(order), LEAN)
    assert (tmp_path / "lean").stat().st_size / len(rows) <= 60
    assert {"latitude_deg", "z_m", "vz_mps", "status"} <= set(rows.column_names)
    assert rows.sort_by("track_id").equals(as_written(estimates, LEAN).sort_by("track_id"))


def test_rejected_rows_stay_whole_in_a_lean_job(tmp_path):
    rejected = filter_table(untidy(), CONFIG).rejected
    rows = written(tmp_path / "rejected", rejected, LEAN)
    assert rows.schema.names == rejected.schema.names
    assert np.array_equal(rows["place"], rejected["place"])
