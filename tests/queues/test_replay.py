"""What a replay sends, and its pace on a simulated clock."""

import json
import math
from types import SimpleNamespace
from unittest.mock import Mock

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.asterix_writer import write_cat048
from tests.plots import replaced, straight
from trackbeam import Config, TrackbeamError
from trackbeam.formats.messages import decode_messages
from trackbeam.queues import replay
from trackbeam.queues.address import parse_url
from trackbeam.schema.detections import CALLSIGN, MARKS
from trackbeam.times.times_of_day import DayClock


@pytest.fixture
def send(monkeypatch):
    """Replays a file, and gives the second at which each message was sent, with the message."""
    naps, sent = [], []
    writer = Mock(partitions=1, unconfirmed=0)
    writer.send = lambda batch: sent.extend((sum(naps), message) for message in batch)
    monkeypatch.setattr(replay, "open_writer", lambda *_: writer)
    monkeypatch.setattr(
        replay, "time", SimpleNamespace(sleep=naps.append, monotonic=lambda: sum(naps))
    )

    def run(file, config=None, speed=0, encoding="json"):
        sent.clear()
        settings = {"speed": speed, "encoding": encoding, "partitions": 1, "progress": Mock()}
        replay.replay([file], parse_url("nats://broker/plots"), config or Config(), **settings)
        return sent

    return run


@pytest.fixture
def play(send, tmp_path):
    """The same for a table, with each message as its row."""

    def run(table, config=None, **options):
        pq.write_table(table, tmp_path / "plots.parquet")
        sent = send(tmp_path / "plots.parquet", config, **options)
        return [(second, json.loads(message.value)) for second, message in sent]

    return run


@pytest.mark.parametrize(("speed", "seconds"), [(0, [0] * 5), (4, [0, 1, 25, 25, 27])])
def test_rows_go_in_time_order_and_a_long_silence_is_skipped(play, speed, seconds):
    sent = play(straight(times=[100, 90_008, 0, 90_000, 4]), speed=speed)
    assert [second for second, _ in sent] == pytest.approx(seconds)
    assert [row["time"] for _, row in sent] == sorted(row["time"] for _, row in sent)


def test_messages_have_the_standard_columns_and_the_kept_ones(play):
    table = straight(times=[0], note="x", other=1).rename_columns({"range_m": "RHO"})
    config = Config(columns={"range": "RHO"}, range_unit="km", keep=["note"])
    ((_, row),) = play(replaced(table, "RHO", [1.5]), config)
    assert list(row) == ["track_id", "time", "range_m", "azimuth_deg", "note"]
    assert (row["time"], row["range_m"]) == ("2023-11-14T22:13:20.000000Z", 1500)


def test_what_cannot_be_sent_at_all_is_an_error(play):
    with pytest.raises(TrackbeamError, match="All 1 rows were rejected"):
        play(replaced(straight(times=[0]), "range_m", [-1.0]))
    with pytest.raises(TrackbeamError, match="needs ASTERIX input"):
        play(straight(), encoding="asterix")


@pytest.mark.parametrize("encoding", ["json", "arrow"])
def test_marks_and_callsigns_survive_the_queue(send, tmp_path, encoding):
    marks, callsigns = [0, 1, 0, 3, 4], ["VLG12", None, "IBE3", None, "TEST"]
    table = straight(times=range(5), marks="a user's own")
    table = replaced(table, "range_m", [900.0, 901.0, 902.0, None, 904.0])
    table = table.append_column("trackbeam_marks", pa.array(marks))
    pq.write_table(table.append_column("callsign", pa.array(callsigns)), tmp_path / "plots.parquet")
    config = Config(keep=["marks"])
    values = [each.value for _, each in send(tmp_path / "plots.parquet", config, 1, encoding)]
    assert [b"trackbeam_marks" in value for value in values] == [bool(each) for each in marks]
    read = decode_messages(values, range(5), "queue", config, DayClock()).detections
    assert read[MARKS].fill_null(0).to_pylist() == marks
    assert read[CALLSIGN].to_pylist() == callsigns
    assert read["kept:marks"].to_pylist() == ["a user's own"] * 5
    assert math.isnan(read["range_m"][3].as_py())


def test_asterix_has_its_recorded_time_or_none_and_never_todays(send, tmp_path):
    with (file := tmp_path / "night.ast").open("wb") as output:
        write_cat048(output, 0x1481, 7, [86_398, 86_399, 86_401], 9e3, 10, 30)
    dated = send(file, Config(date="2024-05-01"), encoding="asterix")
    assert [each.time - 1_714_608_000 for _, each in dated] == [-2, -1, 1]
    assert [math.isnan(each.time) for _, each in send(file, encoding="asterix")] == [True] * 3
