import gzip
import shlex
import subprocess

import pytest
from typer.testing import CliRunner

from tests.formats.asterix.test_layouts import written
from tests.formats.asterix.test_meaning import report, site_message
from tests.formats.tables.reading import CSV, stored, table
from tests.formats.test_nmea import ttm
from trackbeam.cli.app import build_app
from trackbeam.errors import TrackbeamError


def invoke(*arguments):
    result = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def command(output):
    (line,) = (line.strip() for line in output.splitlines() if line.startswith("  trackbeam run"))
    return line


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_counts_radars_tracks_span_and_period(folder):
    plots = table(
        sensor_id=["east"] * 4 + ["west"] * 3,
        track_id=["1", "1", "1", "2", "1", "1", None],
        time=[8, 0, 4, 1, 0, 60, 0],
    )
    (folder / "plots").write_bytes(gzip.compress(stored(plots)))
    output = invoke("inspect", "plots")
    for expected in (
        "Format       Parquet, compressed with gzip",
        "Tracks       3",
        "1970-01-01 00:00:00 to 00:01:00 UTC (1 min 0 s)",
        "east: 4 detections, 2 tracks, scan period 4 s",
        "west: 2 detections, 1 tracks, scan period 60 s",
        "Rejected     1 no_track_id",
    ):
        assert expected in output
    assert command(output) == "trackbeam run plots -o out"


def test_the_suggested_command_runs(folder):
    name = "it's $HOME; here.csv"
    rows = "".join(f"7;{1_700_000_000_000 + 4000 * n};1,{n}5;45,5\n" for n in range(5))
    (folder / name).write_text("Target ID;time;Distance (km);Bearing\n" + rows)
    words = shlex.split(command(invoke("inspect", name, "--site=-33,151,10")))
    assert words[2] == name
    assert "Estimated 5" in " ".join(invoke(*words[1:]).split())


def test_what_cannot_be_known_is_left_to_the_user(folder):
    (folder / "a.csv").write_text("track_id,time,range,azimuth\n1,01/02/2024 10:00,5,1\n")
    (folder / "b.csv").write_text("who,when,range_m,azimuth_deg\n1,2,3,4\n")
    output = invoke("inspect", "a.csv")
    assert command(output).endswith("--range-unit UNIT --azimuth-unit UNIT --date-order ORDER")
    assert "Time span" not in output
    assert "--column track_id=HEADER --column time=HEADER" in command(invoke("inspect", "b.csv"))


def test_content_stays_text(folder):
    header = "\x1b[2J[bold]track`x`"
    (folder / "plots").write_bytes(stored(table(track_id=None, **{header: ["\x1b]0;x\x07[/red]"]})))
    output = invoke("inspect", "plots")
    assert "\x1b" not in output
    assert "\\x1b]0;x\\x07[/red]" in output
    shell = ["bash", "-c", f"printf '%s\\n' {command(output)}"]
    assert f"track_id={header}" in subprocess.check_output(shell, text=True).split("\n")


def test_unreadable_files_are_left_out(folder):
    for name in ("1.csv", "2.csv"):
        (folder / name).write_text(CSV)
    (folder / "notes.pdf").write_text("%PDF-1.7")
    (folder / "0.txt").write_text("Recorded on the roof, in the rain.")
    output = invoke("inspect", folder)
    assert "0.txt lacks some of the columns" in output
    assert "1.csv and 1 more like it" in output
    assert "notes.pdf is a PDF document" in output
    assert shlex.split(command(output))[2:5] == [str(folder / "1.csv"), str(folder / "2.csv"), "-o"]
    with pytest.raises(TrackbeamError, match="is a PDF document"):
        invoke("inspect", "notes.pdf")


def test_a_real_export(data):
    output = invoke("inspect", data / "exports" / "bcn_export.csv")
    roles = "--column track_id=TN --column time=TIME --column range=RHO --column azimuth=THETA"
    assert roles in command(output)
    assert "replace UNIT after --range-unit by one of m, km, nm, ft" in output
    assert "199 detections, 3 tracks, scan period 4.01 s" in output


def test_real_captures(data):
    output = invoke("inspect", data / "recordings" / "ccl_cat_034_048.pcap")
    assert all(word in output for word in ("pcap", "CAT034", "CAT048", "Radars       7"))
    output = invoke("inspect", data / "recordings" / "ccl_cat_062.pcap")
    assert "CAT062" in output
    assert "trackbeam run" not in output


def test_recordings_are_described_by_their_layout(folder):
    blocks = [site_message(), report(descriptor={"RAB": 1}), report(48, 4, None, status={"TRE": 1})]
    (folder / "a").write_bytes(written("ioss", blocks))
    (folder / "b").write_text(report(number=8).hex())
    (folder / "c").write_text(ttm())
    output = invoke("inspect", folder)
    for expected in (
        "ASTERIX in Final Format (IOSS)",
        "ASTERIX as lines of hex",
        "NMEA 0183 sentences",
        "Detections   3",
        "Rejected     1 no_detection",
        "Not targets  1",
        ",-104.50000,1600",
    ):
        assert expected in output


def test_fixes_are_found_in_nested_json_with_their_accuracy(folder):
    row = '{"mmsi":7,"time":%d,"report":{"position":{"lat":50.1,"lng":179.9,"accuracy":8}}}\n'
    (folder / "ships").write_text(row % 0 + row % 10)
    output = invoke("inspect", "ships")
    assert "2 are fixes anywhere on the Earth" in output
    assert "2 are fixes that state their accuracy" in output
    assert command(output).endswith(
        "--column latitude=report.position.lat --column longitude=report.position.lng"
    )


def test_the_flags_for_a_mixed_table_are_suggested(folder):
    mixed = table(
        sensor_id=["radar", "camera", "ais"],
        range_m=[100, None, None],
        azimuth_deg=[45, 45, None],
        lat=[None, None, 50],
        lon=[None, None, 1],
    )
    (folder / "ferry").write_bytes(stored(mixed))
    output = invoke("inspect", "ferry")
    assert command(output).endswith("--bearings --fixes")
    assert "1 are bearings" in output
    assert "add --shared-ids" in output
    assert "Rejected" not in output
