"""What a radar says of a plot must reach a display, by every path. libasterix is at both ends."""

import io
import math
import shutil
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.formats.asterix.samples import NOON, read
from tests.formats.asterix.test_meaning import report
from tests.formats.cat062_decoding import decoded
from tests.fusion.test_runs import command
from tests.output.export.exporting import export
from tests.plots import CONFIG, straight
from tests.runners.stream.simulated import Simulation
from trackbeam import Config, filter_table
from trackbeam.formats.cat062 import encode
from trackbeam.formats.messages import json_messages
from trackbeam.queues import replay
from trackbeam.streaming.publishing import Encoder

# For each second of a track: its code, and whether that is not validated, and garbled.
CODES = [("1234", 0, 0), ("7500", 0, 1), ("7700", 1, 1), ("7600", 1, 0), ("7500", 0, 0)]
KINDS = {1: {}, 2: {"SIM": 1}, 3: {"TST": 1}, 4: {"RAB": 1}}  # By track number.
EXPECTED = Counter((*code, int(number in (2, 3))) for code in CODES for number in KINDS)


def recording(category):
    def plot(second, number, code, unvalidated, garbled):
        mode_3a = (("V", unvalidated), ("G", garbled), ("L", 0), 0, ("MODE3A", code))
        items = {"i060" if category == 10 else "i070": mode_3a}
        items |= {} if category == 1 else {"i220": 0x4A0800 + number}
        return report(category, second, 9000 * number + 50 * second, number, KINDS[number], **items)

    return b"".join(plot(at, number, *code) for at, code in enumerate(CODES) for number in KINDS)


def said(content):
    names = ("060/MODE3A", "060/V", "060/G", "080/SIM")
    return Counter(tuple(record[name] for name in names) for record in decoded(content))


def exported(folder, content, *flags, **chosen):
    (folder / "input").write_bytes(content)
    command("run", folder / "input", "-o", folder / "out", "--overwrite", "--sensor=air", *flags)
    export(folder / "out", folder / "tracks.ast", **chosen)
    return (folder / "tracks.ast").read_bytes()


@pytest.mark.parametrize("category", [48, 1, 10])
@pytest.mark.parametrize("flags", ["", "--lean", "--fuse-by=squawk --lean", "--fuse-by=address"])
def test_doubts_and_test_targets_are_exported_as_such(tmp_path, category, flags):
    content = exported(tmp_path, recording(category), "--keep=squawk", *flags.split())
    assert said(content) == EXPECTED
    addresses = {record.get("380/ADR") for record in decoded(content)}
    assert addresses == ({None} if category == 1 else {0x4A0800 + number for number in KINDS})


@pytest.mark.parametrize("settings", [{}, {"lean": True}, {"fuse_by": "squawk"}])
def test_they_survive_a_replay_as_json_and_are_published_and_exported(tmp_path, settings):
    detections = read(recording(48), keep=["squawk"]).detections
    config = Config(sensor="air", keep=["squawk"], **settings)
    with Simulation(tmp_path, config=config, publish_as="asterix") as stream:
        stream.logs[0] += [(each, math.nan) for each in json_messages(replay._as_input(detections))]
        stream.finish()
        stream.state.step([], drain=True)
        kind = "fused" if config.fuse_by else "estimates"
        rows = pa.concat_tables(it for _, it in stream.state.outbox.tables_from(kind, 0))
        messages = Encoder(stream.job, stream.state.folder.columns).messages(rows, 2)
        stream.results(kind)
    assert said(b"".join(message.value for message in messages)) == EXPECTED
    export(tmp_path / "out", tmp_path / "tracks.ast")
    assert said((tmp_path / "tracks.ast").read_bytes()) == EXPECTED


def test_only_a_sound_flight_level_of_an_airborne_target_is_sent_as_measured(tmp_path):
    garbled = (("V", 0), ("G", 1), ("FL", 1400))
    plots = [
        {"i090": 1400},
        {"i090": 1404, "i110": 1000},
        {"i110": 1000},
        {"i090": garbled, "i110": 1000},
        {},  # Its estimate has the height of the plot before.
        {"i090": 4, "i230": 1 << 10},  # On the ground.
    ]
    content = b"".join(report(48, 4 * at, 50_000, **items) for at, items in enumerate(plots))
    records = decoded(exported(tmp_path, content, "--site=41,2,300"))
    assert [it["070"] - NOON for it in records] == [0, 4, 8, 12, 16, 20]
    assert [it.get("136") for it in records] == [350, 351, None, None, None, None]
    assert all("130" in it for it in records)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"flight_level": [10, 10]}, [10, 10]),
        ({"baro_altitude_ft": [1000, 1000]}, [10, 10]),
        ({"geo_altitude_ft": [1100, None], "baro_altitude_ft": [1000, 1000]}, [None, 10]),
        ({"flight_level": [10, None], "elevation_deg": [1.0, 1.0]}, [10, None]),
        ({"height_m": [300, 300]}, [None, None]),
    ],
)
def test_a_table_gives_a_measured_flight_level_only_from_a_column_of_them(columns, expected):
    plots = pa.table(straight("1", [0, 4]).to_pydict() | columns)
    records = decoded(encode(filter_table(plots, CONFIG).estimates))
    assert [it.get("136") for it in records] == expected


def test_an_export_says_what_it_could_not_send(tmp_path):
    pq.write_table(straight("1", [0, 4], squawk=3968), content := io.BytesIO())
    exported(tmp_path, content.getvalue(), "--keep=squawk")
    assert "2 squawks were left out" in export(tmp_path / "out", tmp_path / "a.ast").notices[0]
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures/batch-v3.zip", tmp_path / "old")
    (old, *_) = (tmp_path / "old").rglob("summary.json")
    assert "simulated targets are not" in export(old.parent, tmp_path / "a.ast").notices[0]
