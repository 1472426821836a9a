"""The detections that --lag holds until the plots after them have come."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.config import Config
from trackbeam.schema.detections import DETECTIONS, join_rows, microseconds
from trackbeam.schema.measurements import key_sensors
from trackbeam.tracking.lookahead import due_at

HELD = "held"  # The name of the first column of a stored piece.
_PIECE_ROWS = 8192  # About as many bytes as a piece of tracks.
_NONE = DETECTIONS.empty_table()


class HeldRows:
    """A table for each sensor. A track's rows are always taken out together."""

    def __init__(self) -> None:
        self.by_sensor: dict[str, pa.Table] = {}

    def __len__(self) -> int:
        return sum(map(len, self.by_sensor.values()))

    def add(self, sensor: str, rows: pa.Table) -> None:
        if len(rows):
            joined = join_rows([self.by_sensor.get(sensor, _NONE), rows])
            self.by_sensor[sensor] = joined.combine_chunks()

    def take(self, sensor: str, track_ids: pa.Array | None = None) -> pa.Table:
        """Remove and return the rows of these tracks, or of all the sensor's."""
        rows = self.by_sensor.pop(sensor, _NONE)
        if track_ids is None or not len(rows):
            return rows
        is_wanted = pc.is_in(rows["track_id"], track_ids)
        if pc.all(is_wanted).as_py():  # As when a whole scan has come.
            return rows
        if len(others := rows.filter(pc.invert(is_wanted))):
            self.by_sensor[sensor] = others
        return rows.filter(is_wanted)

    def take_due(self, sensor: str, new: pa.Table, watermark: int, config: Config) -> pa.Table:
        """The `new` rows, with the held ones of each track in which a row may now be final."""
        held = self.by_sensor.get(sensor)
        if held is None:
            return new
        times = microseconds(held)
        # The newest rows may not have been before the last watermark, and may end their segments.
        is_due = (due_at(held, config) <= watermark) | (times == times.max())
        ids = pa.chunked_array([*held["track_id"].filter(is_due).chunks, *new["track_id"].chunks])
        return join_rows([self.take(sensor, ids.combine_chunks()), new])

    def pieces(self) -> Iterator[pa.Table]:
        """Small tables of the rows as they are now, however they change while these are taken."""
        pieces = (
            rows.take(np.arange(start, min(start + _PIECE_ROWS, len(rows))))
            for rows in list(self.by_sensor.values())
            for start in range(0, len(rows), _PIECE_ROWS)
        )
        return (piece.add_column(0, HELD, pa.nulls(len(piece))) for piece in pieces)

    def add_piece(self, piece: pa.Table) -> None:
        sensor = key_sensors(piece)[0].as_py()
        rows = piece.remove_column(0)
        self.by_sensor[sensor] = join_rows([self.by_sensor.get(sensor, _NONE), rows])
