"""Read files held in memory as a run would, and a small table whose right values are known."""

import datetime as dt
import io
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq

from trackbeam.config import Config
from trackbeam.formats.files import plan_reads, read_task
from trackbeam.schema.detections import DETECTIONS, REJECTED, Reading, join_tables

HEADER = "track_id,time,range_m,azimuth_deg"
CSV = f"{HEADER}\n007,2024-03-05T10:15:00Z,12345.5,45.25\nAñé,2024-03-14T10:15:04.5Z,1000,359\n"
VALUES = [
    ("007", "2024-03-05T10:15:00", 12345.5, 45.25),
    ("Añé", "2024-03-14T10:15:04.500000", 1000.0, 359.0),
]


def plan(files, **settings):
    sizes = [(name, len(content)) for name, content in files.items()]
    return plan_reads(sizes, lambda name: io.BytesIO(files[name]), Config(**settings))


def read(content, **settings):
    """One file's text or bytes, or a dictionary of several, as one Reading."""
    files = content if isinstance(content, dict) else {"plots": content}
    files = {name: data.encode() if isinstance(data, str) else data for name, data in files.items()}
    pieces = [
        piece
        for task in plan(files, **settings).tasks
        for piece in read_task(task, lambda name: io.BytesIO(files[name]), Config(**settings))
    ]
    assert sum(piece.bytes_read for piece in pieces) == sum(map(len, files.values()))
    return Reading(
        join_tables([DETECTIONS.empty_table(), *(piece.detections for piece in pieces)]),
        join_tables([REJECTED.empty_table(), *(piece.rejected for piece in pieces)]),
        sum((piece.passed_over for piece in pieces), Counter()),
        tuple(dict.fromkeys(notice for piece in pieces for notice in piece.notices)),
    )


def column(reading, name):
    return reading.detections[name].to_pylist()


def times(reading):
    utc = column(reading, "time")
    return [time.astimezone(dt.UTC).replace(tzinfo=None).isoformat() for time in utc]


def values(reading):
    """The four main values of each row, where no row may have been rejected."""
    assert reading.rejected["message"].to_pylist() == []
    ids, ranges, azimuths = (column(reading, n) for n in ("track_id", "range_m", "azimuth_deg"))
    return list(zip(ids, times(reading), ranges, azimuths, strict=True))


def rejections(reading, *names):
    return [tuple(row.values()) for row in reading.rejected.select(names).to_pylist()]


def table(rows=1, **columns):
    """A clean table with some columns replaced, added or (by None) removed."""
    rows = max([rows, *(len(each) for each in columns.values() if each is not None)])
    clean = {"track_id": "a", "time": 0.0, "range_m": 100.0, "azimuth_deg": 45.0}
    columns = {name: [value] * rows for name, value in clean.items()} | columns
    return pa.table({name: each for name, each in columns.items() if each is not None})


def stored(content, kind="parquet", group_rows=None):
    """A table as Parquet, or as an Arrow "file" or "stream"."""
    sink = io.BytesIO()
    if kind == "parquet":
        pq.write_table(content, sink, row_group_size=group_rows)
    else:
        with getattr(pa.ipc, f"new_{kind}")(sink, content.schema) as writer:
            writer.write_table(content, group_rows)
    return sink.getvalue()
