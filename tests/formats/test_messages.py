import dataclasses
import io
import json

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.asterix_writer import write_cat048
from tests.plots import CONFIG, straight
from trackbeam.formats import messages
from trackbeam.formats.messages import arrow_messages, decode_messages, json_messages
from trackbeam.formats.normalise import normalise
from trackbeam.times.times_of_day import DayClock

TABLE = straight("007", [0.000001, 1.1, 2.25], count=7)
(ARROW,) = arrow_messages(TABLE)


def decode(*values, config=CONFIG):
    return decode_messages(values, range(10, 10 + len(values)), "queue", config, DayClock())


def block():
    file, one = io.BytesIO(), np.ones(1)
    write_cat048(file, 0x1481, one.astype(int), one, one * 9e3, one, 350)
    return file.getvalue()


def arrow_file(table, **options):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_file(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def test_formats_may_be_mixed_and_kept_columns_are_text():
    rows = TABLE.to_pylist()
    pretty = b"\xef\xbb\xbf\n" + json.dumps(rows, indent=1).encode()
    values = ARROW, json.dumps(rows[0]).encode(), block(), pretty, arrow_file(TABLE)
    reading = decode(*values, config=dataclasses.replace(CONFIG, keep=["count"]))
    assert len(reading.rejected) == 0
    assert reading.detections["place"].to_pylist() == [10] * 3 + [11, 12] + [13] * 3 + [14] * 3
    assert reading.detections["kept:count"].to_pylist() == ["7"] * 4 + [None] + ["7"] * 6


@pytest.mark.parametrize("encode", [json_messages, arrow_messages])
def test_detections_come_back_bit_for_bit(encode, monkeypatch):
    monkeypatch.setattr(messages, "MESSAGE_BYTES", 50)
    checked = normalise(TABLE, CONFIG, "file").detections.select(range(4))
    values = list(encode(checked))
    assert len(values) == 3
    assert decode(*values).detections.select(range(4)).equals(checked)


@pytest.mark.parametrize(
    "bad",
    [
        None,
        b"",
        b"hello",
        b"42",
        b"{",
        b"\x00\x01\x02",
        b"[" * 100_000,
        ARROW[:-20],
        block()[:-3],
        arrow_file(TABLE.drop_columns("range_m")),
        arrow_file(TABLE.set_column(2, "range_m", pa.array([[1]] * 3))),
        arrow_file(pa.table({"time": pa.nulls(10**7)})),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_bad_message_is_one_rejected_row_with_its_offset(bad):
    reading = decode(ARROW, bad, json_messages(TABLE)[0], block())
    assert reading.rejected["place"].to_pylist() == [11]
    assert len(reading.detections) == 5


@given(st.lists(st.tuples(st.none() | st.text(), st.none() | st.floats(), st.integers(0, 9))))
def test_json_is_what_the_standard_library_reads(rows):
    kinds = pa.schema([('a "name"', pa.string()), ("number", pa.float64()), ("count", pa.int8())])
    table = pa.Table.from_pylist([dict(zip(kinds.names, row, strict=True)) for row in rows], kinds)
    expected = [(text, x if x is not None and np.isfinite(x) else None, n) for text, x, n in rows]
    objects = [json.loads(message) for message in json_messages(table)]
    assert [tuple(each[name] for name in kinds.names) for each in objects] == expected
    many = json_messages(pa.concat_tables([table] * 70))  # These take another path.
    assert many == json_messages(table) * 70


def test_a_kept_value_that_has_no_text_rejects_only_its_message():
    beyond = pa.array([[2**62]] * 3, pa.list_(pa.timestamp("s")))
    bad = arrow_file(TABLE.append_column("seen", beyond))
    reading = decode(ARROW, bad, ARROW, config=dataclasses.replace(CONFIG, keep=["seen"]))
    assert (len(reading.detections), reading.rejected["place"].to_pylist()) == (6, [11])


@given(st.sampled_from([ARROW, arrow_file(TABLE), block(), *json_messages(TABLE)]), st.data())
def test_no_damage_raises_or_spoils_a_neighbour(message, data):
    damaged = bytearray(message)
    for _ in range(3):
        damaged[data.draw(st.integers(0, len(message) - 1))] = data.draw(st.integers(0, 255))
    places = decode(ARROW, bytes(damaged), ARROW).detections["place"].to_pylist()
    assert places.count(10) == places.count(12) == 3


def test_a_named_framing_overrules_what_looks_like_text():
    values = block().hex().encode(), json_messages(TABLE)[0], ARROW
    reading = decode(*values, config=dataclasses.replace(CONFIG, framing="hex"))
    assert reading.detections["place"].to_pylist() == [10, 11, 12, 12, 12]
