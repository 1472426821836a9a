"""What FilterTracks takes: keyed elements, and single rows with kept values of every kind."""

import dataclasses
import datetime as dt
import json
import typing
from collections.abc import Sequence
from decimal import Decimal

import apache_beam as beam
import numpy as np
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.utils.timestamp import Timestamp
from hypothesis import given
from hypothesis import strategies as st

from tests.plots import CONFIG, START, assert_same_estimates, straight
from tests.transforms.test_filter_tracks import joined, run
from tests.transforms.test_to_rows import keeping, new_pipeline
from trackbeam import FilterTracks, FuseTracks, ToRows, Tracker, estimates_schema, filter_table
from trackbeam.formats.kept_values import as_type, kept_text
from trackbeam.transforms import key_by_track

WHEN = dt.datetime(2023, 11, 14, 22, 13, 20, 500001, dt.UTC)
RAW = b"\xff\x00a"


@pytest.fixture
def key_warnings(caplog, monkeypatch):
    monkeypatch.setattr(key_by_track._WARNING, "is_given", False)
    return lambda: [each for each in caplog.messages if "came with a row" in each]


def test_a_key_is_the_id_of_rows_that_have_no_field_for_one(key_warnings):
    tables = {key: straight(str(key), range(0, 12, 4)) for key in ["a", 7, *"cdefgh"]}
    bare = {key: table.drop_columns("track_id") for key, table in tables.items()}
    elements = [
        *(("a", row) for row in tables["a"].to_pylist()),
        *((7, beam.Row(**row)) for row in bare[7].to_pylist()),
        (b"c", bare["c"].to_pylist()),  # As from GroupByKey, with a key as from Kafka.
        ("d", bare["d"]),
        ("e", bare["e"].to_pandas()),
        ("f", polars.from_arrow(bare["f"]).lazy()),
        ("g", tables["g"].to_pandas()),
        *((None, row) for row in tables["h"].to_pylist()),
    ]
    estimates, rejected, counters = run(beam.Create([0]) | beam.FlatMap(lambda _: elements))
    expected = filter_table(pa.concat_tables(tables.values()), CONFIG).estimates
    assert_same_estimates(joined(estimates), expected)
    assert (rejected, counters["other_keys"], key_warnings()) == ([], 0, [])


def test_a_row_keeps_its_own_id_under_another_key_and_the_user_is_told(key_warnings):
    first, second, third, fourth = straight(times=range(0, 16, 4)).to_pylist()
    third["Track Number"] = third.pop("track_id")
    values = [first, pa.Table.from_pylist([second]), third, fourth | {"track_id": None}]
    estimates, rejected, counters = run(beam.Create([("north", value) for value in values]))
    assert joined(estimates)["track_id"].to_pylist() == ["a"] * 3
    assert joined(rejected)["reason"].to_pylist() == ["no_track_id"]
    assert counters["other_keys"] == 3
    (warning,) = key_warnings()
    assert warning.startswith("The key 'north' came with a row of the track 'a'.")


def test_a_key_fills_the_column_that_the_settings_name_unless_it_cannot_be_an_id():
    table = straight(times=[0]).drop_columns("track_id")
    values = (table, table.to_pylist()[0])
    elements = [*zip("ab", values, strict=True), *((("north", 7), value) for value in values)]
    elements.append(("north", values[1] | {"tag": {"id": "c"}}))
    elements.append(("north", pa.Table.from_pylist([values[1] | {"tag": {"id": "d"}}])))
    config = dataclasses.replace(CONFIG, columns={"track_id": "tag.id"})
    estimates, rejected, _ = run(beam.Create(elements), config)
    assert sorted(joined(estimates)["track_id"].to_pylist()) == ["a", "b", "c", "d"]
    assert len(joined(rejected)) == 2


class Plot(typing.NamedTuple):
    track_id: str
    time: float
    range_m: float
    azimuth_deg: float
    raw: bytes
    stamp: Timestamp
    seen: dt.datetime | None
    price: Decimal
    counts: Sequence[int]
    parts: list[bytes]
    power: np.float32
    flag: np.bool_


PLOT = Plot(
    *("a", float(START), 9e3, 90.0, RAW, Timestamp.from_utc_datetime(WHEN), WHEN),
    *(Decimal("1.50"), (1, 2**62 + 1), [RAW, b"ok"], np.float32(0.5), np.True_),
)
KEPT = Plot._fields[4:]
SCHEMA = pa.schema(
    zip(
        KEPT,
        [
            *(pa.binary(), pa.timestamp("us", "UTC"), pa.timestamp("us", "UTC")),
            *(pa.decimal128(3, 2), pa.list_(pa.int64()), pa.list_(pa.binary())),
            *(pa.float32(), pa.bool_()),
        ],
        strict=True,
    )
)
IN_TABLES = [RAW, WHEN, WHEN, Decimal("1.50"), [1, 2**62 + 1], [RAW, b"ok"], 0.5, True]
IN_ROWS = [RAW, WHEN.timestamp(), WHEN.timestamp(), "1.50", *IN_TABLES[4:]]


def kept_values(table):
    return [list(row.values()) for row in table.select(KEPT).to_pylist()]


@pytest.mark.parametrize("stated_by", ["rows", "keyed rows", "FilterTracks", "ToRows"])
def test_kept_values_have_the_types_that_any_schema_states(tmp_path, stated_by):
    config = dataclasses.replace(keeping(*KEPT), fuse_by="track_id")
    element = {"rows": PLOT, "keyed rows": ("a", PLOT)}.get(stated_by, PLOT._asdict())
    early, late = (SCHEMA if stated_by == name else None for name in ("FilterTracks", "ToRows"))
    with new_pipeline() as pipeline:
        plots = pipeline | beam.Create([element], reshuffle=False)
        estimates, _ = plots | FilterTracks(config, kept=early)
        _ = estimates | beam.io.WriteToParquetBatched(
            f"{tmp_path}/tables", estimates_schema(config, early)
        )
        for name, tables in [("own", estimates), ("fused", estimates | FuseTracks())]:
            rows = (
                tables | name >> ToRows(kept=late) | f"{name} through a coder" >> beam.Reshuffle()
            )
            seen = rows | f"{name} values" >> beam.Map(
                lambda r: repr([getattr(r, n) for n in KEPT])
            )
            assert_that(seen, equal_to([repr(IN_ROWS)]))
        _ = rows | beam.io.WriteToParquet(f"{tmp_path}/rows")
    assert kept_values(pq.read_table(list(tmp_path.glob("rows*")))) == [IN_ROWS]
    (in_tables,) = kept_values(pq.read_table(list(tmp_path.glob("tables*"))))
    assert in_tables == IN_TABLES if early else in_tables[::5] == ["0xff0061", '["0xff0061", "ok"]']


def test_a_value_that_is_not_of_its_stated_type_rejects_its_row_alone():
    serials = [1, "two", 3, None, 5.5, 6]
    rows = straight(times=range(6)).to_pylist()
    rows = [row | {"serial": serial} for row, serial in zip(rows, serials, strict=True)]
    kept = pa.schema({"serial": pa.int16()})
    estimates, rejected, counters = run(beam.Create(rows), keeping("serial"), kept=kept)
    assert joined(estimates)["serial"].equals(pa.chunked_array([[1, 3, None, 6]], pa.int16()))
    messages = joined(rejected)["message"].to_pylist()
    assert messages == ["serial is not of its stated type, int16."] * 2
    assert (counters["read"], counters["rejected_invalid"]) == (6, 2)


def test_rows_in_memory_keep_their_types():
    config, tracker = keeping(*KEPT), Tracker(keeping(*KEPT))
    tracker.update([PLOT])
    for estimates, _ in (filter_table([PLOT], config), tracker.finish()):
        assert kept_values(estimates) == [IN_TABLES]


def test_bytes_among_other_values_or_in_a_rejected_row_are_not_their_repr():
    rows = straight(times=range(4)).to_pylist()
    values = [RAW, 7, bytearray(b"ok"), {"in": memoryview(RAW)}]
    mixed = [row | {"raw": value} for row, value in zip(rows, values, strict=True)]
    estimates, _ = filter_table(mixed, keeping("raw"))
    assert estimates["raw"].to_pylist() == ["0xff0061", "7", "ok", '{"in": "0xff0061"}']

    tracker = Tracker(keeping("raw"))
    parts = [tracker.update(mixed[:1]), tracker.update(mixed[1:2]), tracker.finish()]
    assert [raw for part, _ in parts for raw in part["raw"].to_pylist()] == ["0xff0061", "7"]

    twice_and_bad = [mixed[0], mixed[0], mixed[0] | {"range_m": -1.0}]
    for plots in (twice_and_bad, pa.Table.from_pylist(twice_and_bad)):
        _, rejected = filter_table(plots, keeping("raw"))
        assert [json.loads(raw)["raw"] for raw in rejected["raw"].to_pylist()] == ["0xff0061"] * 2


SCALARS = {
    pa.binary(): st.binary(max_size=6) | st.sampled_from([b"0xff", b"0x", b"0x30786666", b"\\xff"]),
    pa.string(): st.text(max_size=6),
    pa.int64(): st.integers(-(2**63), 2**63 - 1),
    pa.float64(): st.floats(allow_nan=False),
    pa.bool_(): st.booleans(),
    pa.decimal128(20, 6): st.decimals(-(10**12), 10**12, places=6),
    pa.date32(): st.dates(),
    pa.time64("us"): st.times(),
    pa.timestamp("us"): st.datetimes(),
    pa.timestamp("us", "UTC"): st.datetimes(timezones=st.sampled_from([None, dt.UTC])),
}


@pytest.mark.parametrize("kind", SCALARS, ids=str)
@given(data=st.data())
def test_text_loses_nothing_of_a_value(kind, data):
    values = st.none() | SCALARS[kind]
    if data.draw(st.booleans()):
        kind, values = pa.list_(kind), st.none() | st.lists(values, max_size=3)
    column = data.draw(st.lists(values, max_size=5))
    assert as_type(kept_text(column), kind).equals(pa.array(column, kind))
