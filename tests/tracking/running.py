"""Ways to run: the command, and the step on a whole table or on pieces with the tracks stored."""

import numpy as np
from typer.testing import CliRunner

from trackbeam.cli.app import build_app
from trackbeam.formats.normalise import normalise
from trackbeam.schema.detections import join_rows, microseconds
from trackbeam.schema.estimates import as_written
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks


def command(*arguments):
    done = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output


def whole(table, config):
    return in_pieces(table, config, None)


def in_pieces(table, config, seconds):
    """Each piece is read by itself, so that it lacks any column in which it has no values."""
    times = microseconds(normalise(table, config, "test").detections)
    ends = np.arange(times.min(), times.max(), seconds * 10**6)[1:].tolist() if seconds else []
    tracks, waiting, estimates, begin = Tracks(), [], [], times.min()
    for end in (*ends, END_OF_TIME):
        piece, begin = table.filter((times >= begin) & (times < end)), end
        piece = piece.select([n for n in piece.column_names if piece[n].null_count < len(piece)])
        detections = join_rows([*waiting, normalise(piece, config, "test").detections])
        step = advance(tracks, detections, end, config)
        tracks, waiting = Tracks.from_records(step.tracks.to_records()), [step.waiting]
        estimates.append(as_written(step.estimates, config))
    return join_rows(estimates).sort_by([("track_id", "ascending"), ("time", "ascending")])
