"""Filtering a table that is already in memory. No Beam."""

import warnings
from typing import Any, NamedTuple

import pyarrow as pa

from trackbeam.calibration.own_plots import calibrate_whole
from trackbeam.config import Config, with_radars
from trackbeam.errors import TrackbeamError, in_python_terms, python_terms
from trackbeam.formats.frames import check_table, is_table
from trackbeam.formats.schema import join_tables, output_metadata, value_counts
from trackbeam.tracking.judgement import signs_of, verdicts
from trackbeam.tracking.learnt import calibration_notices
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks


class FilteredTable(NamedTuple):
    """Each detection is one row of one of these tables."""

    estimates: pa.Table
    rejected: pa.Table


def filter_table(table: Any, config: Config) -> FilteredTable:
    """Filter an Arrow, pandas or Polars table, with the results that `trackbeam run` gives.

    The estimates are sorted by track, then by time.
    """
    if not is_table(table):
        raise TrackbeamError(
            f"filter_table takes an Arrow, pandas or Polars table, not {type(table).__name__}."
        )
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
        step.estimates.replace_schema_metadata(output_metadata(config)),
        join_tables([reading.rejected, step.rejected]),
    )
