"""Small Parquet and Arrow files that stand for a great deal of text."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.formats.tables.paths import PATHS
from tests.formats.tables.reading import column, plan, read, rejections, table
from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.formats.files import read_task
from trackbeam.formats.inspection import inspect_files
from trackbeam.formats.tables import bounded, ipc_headers, parquet_batches

ROWS, LONG = 600, "é" * 40_000  # With every other row long, a column expands to 24 MB.
POOLS = []  # Arrow's buffers may outlive a test, and must not outlive their pool.


@pytest.fixture
def peak_bytes(monkeypatch):
    """Scales the limits down, and gives the most that Arrow has held since it was last called."""
    for module in (bounded, parquet_batches):
        monkeypatch.setattr(module, "PIECE_BYTES", 1 << 19)
    monkeypatch.setattr(parquet_batches, "_FEW_ROWS", 8)
    monkeypatch.setattr(parquet_batches, "_LARGEST_DICTIONARY", 2 << 20)
    monkeypatch.setattr(ipc_headers, "BATCH_ALLOWANCE", 8 << 20)
    usual = pa.default_memory_pool()

    def peak():
        POOLS.append(pa.proxy_memory_pool(usual))
        pa.set_memory_pool(POOLS[-1])
        return POOLS[-2:][0].max_memory()

    yield peak
    pa.set_memory_pool(usual)


def alternating(text=LONG):
    return pa.DictionaryArray.from_arrays(np.arange(ROWS, dtype="i4") % 2, ["a", text])


def parquet(content, **options):
    sink = io.BytesIO()
    pq.write_table(content, sink, compression="zstd", write_batch_size=8, **options)
    return sink.getvalue()


def ipc(content, kind="file", compression=None, rows=None):
    sink, options = io.BytesIO(), pa.ipc.IpcWriteOptions(compression=compression)
    with getattr(pa.ipc, f"new_{kind}")(sink, content.schema, options=options) as writer:
        writer.write_table(content, rows)
    return sink.getvalue()


def views(values):
    two = values.dictionary.cast(pa.string_view())
    _, both, *text = two.buffers()
    repeated = pa.py_buffer(both.to_pybytes()[:32] * (ROWS // 2))
    return pa.Array.from_buffers(two.type, ROWS, [None, repeated, *text])


def runs(values):
    ends = pa.array([ROWS // 2, ROWS], pa.int32())
    return pa.RunEndEncodedArray.from_arrays(ends, values.dictionary)


def encoded(name, values, encoding):
    content = table(**{name: values.dictionary_decode()})
    return parquet(content, use_dictionary=False, column_encoding={name: encoding})


WRITERS = {
    "dictionary pages": lambda name, values: parquet(table(**{name: values}), store_schema=False),
    "categories": lambda name, values: parquet(table(**{name: values}), row_group_size=250),
    "large strings": lambda name, values: parquet(table(**{name: values.cast(pa.large_string())})),
    "plain pages": lambda name, values: encoded(name, values, "PLAIN"),
    "delta pages": lambda name, values: encoded(name, values.sort(), "DELTA_BYTE_ARRAY"),
    "Arrow dictionary": lambda name, values: ipc(table(**{name: values}), "stream"),
    "Arrow runs": lambda name, values: ipc(table(**{name: runs(values)})),
    "Arrow views": lambda name, values: ipc(table(**{name: views(values)})),
    "Arrow compressed": lambda name, values: ipc(
        table(**{name: values.dictionary_decode()}), "file", "zstd", 8
    ),
}
each_writer = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


@each_writer
@pytest.mark.parametrize(
    ("name", "complaint"),
    [("track_id", "1,024"), ("callsign", "1,024"), ("note", "65,536"), ("range_m", "not a number")],
)
def test_long_texts_reject_their_rows_and_are_never_all_expanded(
    peak_bytes, write, name, complaint
):
    values = alternating()
    values = pa.DictionaryArray.from_arrays(values.indices, ["1", LONG])
    content = write(name, values)
    peak_bytes()
    reading = read(content, keep=["note"] * (name == "note"))
    assert peak_bytes() < 12e6
    assert (len(reading.detections), len(reading.rejected)) == (ROWS // 2, ROWS // 2)
    for message, raw in set(rejections(reading, "message", "raw")):
        assert (complaint in message, "ééé" in raw, len(raw) < 2000) == (True, True, True)


@each_writer
def test_kept_texts_within_the_limit_come_whole_in_small_pieces(peak_bytes, write):
    content = write("note", alternating(LONG[:20_000]))
    (task,) = plan({"plots": content}, keep=["note"]).tasks
    pieces = list(read_task(task, lambda _: io.BytesIO(content), Config(keep=["note"])))
    assert max(each.detections.nbytes for each in pieces) < 1e6
    notes = [note for each in pieces for note in column(each, "kept:note")]
    assert sorted(notes) == ["a"] * (ROWS // 2) + [LONG[:20_000]] * (ROWS // 2)
    assert [place for each in pieces for place in column(each, "place")] == [*range(1, ROWS + 1)]


@each_writer
def test_an_unused_column_costs_no_row_and_can_be_inspected(peak_bytes, write):
    content = write("note", alternating())
    peak_bytes()
    assert len(read(content).detections) == ROWS
    found = inspect_files([("plots", len(content))], lambda _: io.BytesIO(content), Config())
    assert (found.obstacle, found.unreadable, peak_bytes() < 12e6) == (None, [], True)


@pytest.mark.parametrize("first", ["a", None])
@pytest.mark.parametrize("nesting", ["struct", "list"])
def test_long_texts_within_a_kept_column(peak_bytes, nesting, first):
    values = pa.array([first, LONG] * (ROWS // 2), pa.string())
    nested = {
        "struct": pa.StructArray.from_arrays([values], ["text"]),
        "list": pa.ListArray.from_arrays(np.arange(ROWS + 1, dtype="i4"), values),
    }
    content = parquet(table(note=nested[nesting]))
    peak_bytes()
    assert len(read(content, keep=["note"]).rejected) == ROWS // 2
    assert peak_bytes() < 12e6


@pytest.mark.parametrize("kind", ["file", "stream"])
def test_a_compressed_batch_past_the_limit_is_refused_unless_its_bulk_is_unused(peak_bytes, kind):
    others = {"none": pa.nulls(ROWS), "view": views(alternating("x" * 20)), "list": [[1]] * ROWS}
    others |= {"runs": runs(alternating("b")), "category": alternating("b")}
    bulky = table(**others, note=alternating().dictionary_decode(), last=["z"] * ROWS)
    content = ipc(bulky, kind, "zstd")
    peak_bytes()
    assert len(read(content, keep=["category", "last"]).detections) == ROWS
    with pytest.raises(TrackbeamError, match=r"expands to 22 MiB.*smaller batches"):
        read(content, keep=["note"])
    assert peak_bytes() < 12e6


def test_a_message_is_limited_by_what_its_dictionary_stands_for():
    ids = pa.DictionaryArray.from_arrays(np.zeros(1000, "i4"), [LONG])
    (message,) = rejections(PATHS["arrow messages"](table(track_id=ids)), "message")
    assert "unpacks to over the limit" in message[0]
