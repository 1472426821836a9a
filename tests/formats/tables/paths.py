"""One table, read by each way in."""

import io
import json

import pandas
import pyarrow.csv
import pytest

from tests.formats.tables.reading import read, stored
from trackbeam.config import Config
from trackbeam.errors import Warned
from trackbeam.formats.frames import check_table
from trackbeam.formats.messages import arrow_messages, decode_messages
from trackbeam.formats.rows import read_json, read_rows
from trackbeam.times.times_of_day import DayClock


def _lines(content):
    return [json.dumps(row) for row in content.to_pylist()]


def _csv(content, **settings):
    sink = io.BytesIO()
    pyarrow.csv.write_csv(content, sink)
    return read(sink.getvalue(), **settings)


def _arrow_messages(content, **settings):
    messages, config = list(arrow_messages(content)), Config(**settings)
    return decode_messages(messages, range(len(messages)), "queue", config, DayClock(config.date))


PATHS = {
    "csv": _csv,
    "parquet": lambda content, **settings: read(stored(content), **settings),
    "jsonl": lambda content, **settings: read("\n".join(_lines(content)), **settings),
    "json messages": lambda content, **settings: read_json(
        _lines(content), Config(**settings), "queue", range(len(content))
    ),
    "arrow messages": _arrow_messages,
    "rows": lambda content, **settings: read_rows(content.to_pylist(), Config(**settings), "rows"),
    "pandas": lambda content, **settings: check_table(
        pandas.DataFrame(content.to_pylist()), Config(**settings)
    ),
}


def each_path(*without):
    names = [name for name in PATHS if name not in without]
    return pytest.mark.parametrize("path", [PATHS[name] for name in names], ids=names)


def warned(reading):
    return [notice for notice in reading.notices if isinstance(notice, Warned)]
