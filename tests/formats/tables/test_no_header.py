"""Tables whose header is missing, or too far down."""

import pytest

from tests.formats.tables.reading import CSV, VALUES, read, values
from trackbeam.errors import TrackbeamError

BODY = CSV.partition("\n")[2]
UNITS = {"range_unit": "m", "azimuth_unit": "deg"}
NUMBERED = {"columns": {"track_id": "1", "time": "2", "range": "3", "azimuth": "4"}, **UNITS}
SAVED = {
    "commas": BODY,
    "tabs and decimal commas": BODY.replace(",", "\t").replace(".", ","),
    "spaces": BODY.replace(",", "  "),
    "trailing separators": BODY.replace(",", ";").replace("\n", ";\r\n"),
    "a comment and a mark": "\ufeff# roof radar, 5 March, by day, in rain\n\n" + BODY,
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_it_is_told_and_then_read_whole_by_number(content):
    with pytest.raises(TrackbeamError, match=r"has no header.* from 1 to 4, as in --column time=1"):
        read(content)
    assert values(read(content, **NUMBERED)) == VALUES


def test_a_row_that_holds_the_columns_numbers_is_still_a_row():
    reading = read("7,1,30,4\n1,2,3,4\n", keep=["3"], **NUMBERED)
    assert reading.detections["kept:3"].to_pylist() == [30, 3]


@pytest.mark.parametrize("header", ["1,2,3,4", "0,1,2,3", "161,140,040,041"])
def test_a_header_of_numbers_is_still_a_header(header):
    columns = dict(zip(NUMBERED["columns"], header.split(","), strict=True))
    assert values(read(f"{header}\n{BODY}", columns=columns, **UNITS)) == VALUES


def test_a_number_past_the_last_column_and_a_missing_unit_are_named():
    with pytest.raises(TrackbeamError, match="no column '5'"):
        read(BODY, columns=NUMBERED["columns"] | {"azimuth": "5"}, **UNITS)
    with pytest.raises(TrackbeamError, match="--range-unit"):
        read(BODY, columns=NUMBERED["columns"])


@pytest.mark.parametrize(
    ("line", "count"),
    [("# note", 1500), ("", 1000), ("gain, 3", 1200), ("5,6,7,8", 1200), ("x" * 5000, 300)],
    ids=range(5),
)
def test_a_header_past_the_limit_is_named_as_the_cause(line, count):
    with pytest.raises(
        TrackbeamError, match=f"header on line {count + 1:,}, but it must be within"
    ):
        read(f"{line}\n" * count + CSV)


def test_a_header_longer_than_a_line_may_be():
    with pytest.raises(TrackbeamError, match=r"line \(number 1\) longer than the limit"):
        read("column," * 200_000 + CSV)
