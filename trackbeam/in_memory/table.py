"""Filtering a table that is already in memory. No Beam."""

import warnings
from typing import Any, NamedTuple

import pyarrow as pa

from trackbeam.calibration.own_plots import calibrate_whole
from trackbeam.config import Config, with_radars
from trackbeam.errors import in_python_terms, python_terms
from trackbeam.formats.estimates import as_written
from trackbeam.formats.frames import check_table
from trackbeam.formats.schema import join_tables, output_metadata, value_counts
from trackbeam.tracking.judgement import signs_of, verdicts
from trackbeam.tracking.learnt import calibration_notices
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks


class FilteredTable(NamedTuple):
    """Each detection is one row of one of these tables."""

    estimates: pa.Table
    rejected: pa.Table


def filter_table(table: Any, config: Config | None = None) -> FilteredTable:
    """Filter a whole recording that is in memory, with the results that `trackbeam run` gives.

    Each call starts every track afresh. For plots that arrive in pieces, use `Tracker`.

    Args:
        table: The detections, in any order: an Arrow, pandas or Polars table, a Polars LazyFrame,
            or a list of rows (dictionaries, named tuples or dataclasses).
        config: The settings. Without sigmas, each radar's errors are learnt from the table.

    Returns:
        Two Arrow tables, `estimates` and `rejected`. Estimates are sorted by track, then by time.

    Example:
        >>> plots = [
        ...     {"track_id": "a", "time": t, "range_m": 9000 + 100 * t, "azimuth_deg": 90}
        ...     for t in range(0, 40, 4)
        ... ]
        >>> estimates, rejected = trackbeam.filter_table(plots, trackbeam.Config(sensor="air"))
        >>> round(estimates["speed_mps"][-1].as_py())
        100
    """
    config = config or Config()
    with python_terms():
        reading = check_table(table, config)
        calibration = calibrate_whole(reading.detections, config)
        config = with_radars(config, calibration)
        step = advance(Tracks(), reading.detections, END_OF_TIME, config)
    statuses = value_counts(step.estimates["status"])
    judged = verdicts(signs_of(step.estimates, calibration), statuses, config, is_under_way=True)
    for notice in (*reading.notices, *calibration_notices(calibration), *judged):
        warnings.warn(str(in_python_terms(notice)), stacklevel=2)
    return FilteredTable(
        as_written(step.estimates, config).replace_schema_metadata(output_metadata(config)),
        join_tables([reading.rejected, step.rejected]),
    )
