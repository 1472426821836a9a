import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.tables.reading import (
    CSV,
    HEADER,
    VALUES,
    column,
    plan,
    read,
    stored,
    table,
    times,
    values,
)
from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.formats.files import plan_reads, read_task
from trackbeam.formats.tables import columnar

TABLE = pa.table(dict(zip(HEADER.split(","), zip(*VALUES, strict=True), strict=True)))
FORMATS = {kind: stored(TABLE, kind) for kind in ("parquet", "file", "stream")} | {
    "csv": CSV.encode(),
    "json": TABLE.to_pandas().to_json(orient="records", lines=True).encode(),
}


def zipped(*contents, name="plots"):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as archive:
        for index, content in enumerate(contents):
            archive.writestr(name + "x" * index, content)
    return sink.getvalue()


PACKERS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "joined gzip": lambda data: gzip.compress(data[:20]) + gzip.compress(data[20:]),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "zip": zipped,
}


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("kind", FORMATS)
def test_formats_are_known_by_content(kind, packer):
    assert values(read(PACKERS[packer](FORMATS[kind]))) == VALUES


def test_compressed_asterix_is_recognised(data):
    content = (data / "recordings" / "Jahorina.raw").read_bytes()
    reading = read(gzip.compress(content))
    assert len(reading.detections) + len(reading.rejected) == 2099


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf\r\n", "is empty"),
        (gzip.compress(b""), "is empty"),
        (zipped(b"<Types/>", name="[Content_Types].xml"), "spreadsheet .* save it as CSV"),
        (zipped(CSV)[:40] + zipped(CSV)[60:], "damaged or cut short"),
        (zipped(CSV, CSV), "zip archive of 2 files"),
        (gzip.compress(tarfile.TarInfo("plots").tobuf()), "archive of files"),
        (b"<!DOCTYPE html><p>Sign in, please</p>", "web page"),
        (b"Nothing\n", "not a table"),
        (np.random.default_rng(0).bytes(5000), "no format that is known"),
        (b"TN;T;R;A\n1;2;3;4\n", "among 'TN', 'T', 'R', 'A'"),
        (f"{HEADER},time\n".encode(), "more than one time column .* rename one"),
        (stored(table(range_m=[True])), "holds bool"),
        *((FORMATS[kind][:-30], "damaged or cut short") for kind in ("parquet", "file", "stream")),
        *((PACKERS[name](CSV.encode())[:-9], "damaged or cut short") for name in list(PACKERS)[1:]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_before_the_run(content, message):
    with pytest.raises(TrackbeamError, match=message) as error:
        plan({"good": CSV.encode(), "bad.dat": content})
    assert "bad.dat" in str(error.value)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: f"{CSV}{'x' * (2 << 20)}\n", r"line \(number 4\) longer than the limit of 1 MiB"),
        (lambda: "x" * (2 << 20), "longer than the limit"),
        (lambda: HEADER + ",x" * 10_000, "10,004 columns; the limit is 10,000"),
        (lambda: gzip.compress(CSV.encode()) + gzip.compress(b"x\n" * 2**20) * 40, "200 times"),
    ],
)
def test_limits(make, message):
    with pytest.raises(TrackbeamError, match=message):
        read(make())


@pytest.mark.parametrize("content", [HEADER, stored(TABLE[:0]), stored(TABLE[:0], "file")])
def test_a_table_may_have_no_rows(content):
    assert values(read({"none": content, "some": CSV})) == VALUES


@pytest.mark.parametrize("kind", ["parquet", "file"])
def test_large_files_split_and_keep_their_row_numbers(kind, monkeypatch):
    monkeypatch.setattr(columnar, "PART_ROWS", 25)
    files = {"plots": stored(table(range_m=np.arange(1.0, 101)), kind, group_rows=10)}
    planned = plan(files)
    assert (len(planned.tasks), planned.estimated_rows) == (4, 100)
    reading = read(files)
    assert column(reading, "place") == column(reading, "range_m") == list(range(1, 101))


@pytest.mark.parametrize("kind", ["parquet", "file", "stream"])
def test_one_huge_group_comes_in_pieces(kind, tmp_path):
    path, ranges = tmp_path / "plots", np.arange(300_000.0)
    columns = dict.fromkeys(HEADER.split(","), ranges) | {"azimuth_deg": ranges % 360}
    path.write_bytes(stored(pa.table(columns), kind))
    (task,) = plan_reads([(str(path), 1)], lambda name: io.FileIO(name), Config()).tasks
    pieces = [each.detections for each in read_task(task, lambda name: io.FileIO(name), Config())]
    assert [len(piece) for piece in pieces[:2]] == [250_000, 50_000]
    assert np.array_equal(pa.concat_tables(pieces)["range_m"], ranges)


def test_only_needed_columns_are_fetched():
    class Counted(io.BytesIO):
        def read(self, size=-1):
            fetched.append(len(data := super().read(size)))
            return data

    fetched, noise = [], np.random.default_rng(0)
    content = stored(table(video=[noise.bytes(10_000) for _ in range(500)]))
    (task,) = plan({"plots": content}).tasks
    assert (
        sum(len(r.detections) for r in read_task(task, lambda _: Counted(content), Config())) == 500
    )
    assert sum(fetched) < len(content) / 10


def test_ids_in_partition_folders_are_columns():
    content = stored(table(track_id=None))
    reading = read({f"set/sensor_id={name}/track_id=007/0": content for name in ("a%2Fb", "c")})
    assert (column(reading, "sensor_id"), column(reading, "track_id")) == (
        ["a/b", "c"],
        ["007"] * 2,
    )


def test_times_of_day_share_one_clock_in_natural_order():
    clock = {"part10": "00:00:03", "part9": "23:59:59", "dated": "2020-01-01 00:00"}
    files = {name: f"{HEADER}\na,{time},1,2".encode() for name, time in clock.items()}
    assert len(plan(files).tasks) == 2
    assert times(read(files, date="2023-05-02"))[:2] == [
        "2023-05-02T23:59:59",
        "2023-05-03T00:00:03",
    ]


@pytest.mark.parametrize(
    ("other", "kind", "expected"),
    [
        (stored(table(k=pa.array([2], pa.int8()))), pa.int64(), [1, 2]),
        (stored(table(k=[2.5])), pa.float64(), [1, 2.5]),
        (stored(table(k=pa.array(["x"]).dictionary_encode())), pa.string(), ["1", "x"]),
        (stored(table(k=[True])), pa.string(), ["1", "true"]),
        (stored(table()), pa.int64(), [1, None]),
    ],
    ids=range(5),
)
def test_kept_types_unify_across_files(other, kind, expected):
    files = {"a": f"{HEADER},k\na,0,1,2,1".encode(), "b": other}
    assert plan(files, keep=["k"]).kept == pa.schema([("k", kind)])
    assert column(read(files, keep=["k"]), "kept:k") == expected


@pytest.mark.parametrize("kind", FORMATS)
def test_a_kept_name_must_be_somewhere(kind):
    with pytest.raises(TrackbeamError, match=r"No input has the column 'k' .* 'track_id', 'time'"):
        plan({"plots": FORMATS[kind]}, keep=["k"])


@pytest.mark.parametrize("kind", FORMATS)
@given(st.lists(st.tuples(st.integers(0, 5000), st.integers(0, 255)), min_size=1, max_size=4))
def test_damage_gives_rows_or_a_sentence(kind, changes):
    content = bytearray(FORMATS[kind])
    for position, byte in changes:
        content[position % len(content)] = byte
    try:
        reading = read(bytes(content))
    except TrackbeamError as error:
        outcome = str(error)
    else:
        reading.detections.validate(full=True)
        outcome = "plots were read"
    assert "plots" in outcome
    assert outcome.isprintable()
