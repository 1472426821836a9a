"""Real recordings, sizes of read, and arbitrary corruption."""

import io
import os
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from benchmarks.asterix_writer import write_cat048
from tests.formats.asterix.corruption import corrupted, sound_files
from tests.formats.asterix.samples import (
    ethernet,
    frames,
    ipv4,
    numbers,
    old_plot,
    pcap,
    pcapng,
    read,
    seconds,
    service,
    traffic,
    udp,
)
from trackbeam.formats.asterix import KEPT_FIELDS, looks_like_asterix
from trackbeam.schema.detections import Mark, marked

RECORDINGS = [
    "bcn_cat048.ast",
    "lebl2016_smr.ast",
    "cba_010626.pcap",
    "Jahorina.raw",
    "Jahorina.rply",
    "ccl_cat_034_048.pcap",
    "ccl_cat_001_002.pcap",
]


@pytest.mark.parametrize("name", RECORDINGS)
def test_real_recordings_give_the_plots_of_independent_decoders(data, name):
    content = (data / "recordings" / name).read_bytes()
    wanted = pq.read_table(data / "decoded" / f"{Path(name).stem}.parquet")
    reading = read(content, keep=KEPT_FIELDS.names)
    assert looks_like_asterix(content)
    assert set(reading.rejected["reason"].to_pylist()) <= {"no_track_id", "no_detection"}
    reading.detections = reading.detections.filter(~marked(reading.detections, Mark.NO_DETECTION))
    reading.rejected = reading.rejected.sort_by("place")
    assert len(reading.detections) + len(reading.rejected) == len(wanted)

    places = [*reading.detections["place"].to_pylist(), *reading.rejected["place"].to_pylist()]
    identified = np.argsort(places) < len(reading.detections)
    for column in ("range_m", "azimuth_deg"):
        assert (
            reading.rejected[column].to_pylist() == wanted[column].filter(~identified).to_pylist()
        )
    for column, values in wanted.filter(identified).to_pydict().items():
        if column == "aircraft_address":
            values = [None if value is None else f"{value:06X}" for value in values]
        own = f"kept:{column}" if column in KEPT_FIELDS.names else column
        assert reading.detections[own].to_pylist() == values, column
    assert np.ptp(seconds(reading)) < 3 * 3600


def test_a_real_capture_without_plots_says_what_it_holds(data):
    reading = read((data / "recordings" / "ccl_cat_062.pcap").read_bytes())
    assert (len(reading.detections), len(reading.rejected)) == (0, 0)
    assert reading.passed_over == {"CAT062 system track blocks": 100}


def fragmented(blocks):
    datagram = udp(b"".join(blocks))
    parts = [ipv4(datagram[:64], more=True), ipv4(datagram[64:], offset=64)]
    return frames(blocks) + [ethernet(part) for part in parts]


@pytest.mark.parametrize(
    "contain",
    [
        lambda blocks: b"".join(blocks) * 3000,
        lambda blocks: b"".join(b"header" + data for data in blocks) * 3000,
        lambda blocks: pcap(fragmented(blocks) * 2200),
        lambda blocks: pcapng(fragmented(blocks) * 2200),
    ],
    ids=["raw", "framed", "pcap", "pcapng"],
)
def test_the_size_of_reads_changes_nothing(contain):
    data = bytearray(contain([old_plot(99, 43_199), service(43_200), *traffic()]))
    rng = random.Random(0)
    for _ in range(300):
        at = rng.randrange(1000, len(data))
        data[at : at + rng.randrange(30)] = rng.randbytes(rng.randrange(30))
    whole = read(bytes(data), piece_size=1 << 25)
    assert len(whole.detections) > 13 * 2800
    assert len(whole.rejected) > 100
    cut = read(bytes(data), piece_size=100_003)
    assert cut.detections == whole.detections
    assert cut.rejected.sort_by("place") == whole.rejected.sort_by("place")
    assert cut.passed_over == whole.passed_over


@pytest.mark.parametrize("name", sound_files())
def test_corruption_costs_only_the_plots_near_it(name):
    data = sound_files()[name]
    sound = read(data).detections["track_id"].to_pylist()
    for seed in range(40):
        spoilt = data[:200] + corrupted(data[200:], random.Random(seed), edits=1, cut=False)
        found = read(spoilt).detections["track_id"].to_pylist()
        assert len(set(sound) - set(found)) <= 8, seed


def test_corrupt_input_is_never_read_out_of_bounds(tmp_path):
    checked = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    checked["NUMBA_OPT"] = "0"  # Compiles sooner.
    command = [sys.executable, "-m", "tests.formats.asterix.corruption", "700"]
    root = Path(__file__).parents[3]
    done = subprocess.run(
        command, env=checked, cwd=root, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == ["700", "inputs"]


def test_the_benchmarks_recordings_read_back():
    file = io.BytesIO()
    write_cat048(file, 0x0102, [4095, 0], [86_399.5, 86_401], 1852, [90, 360], -2.25)
    reading = read(file.getvalue(), keep=["flight_level"])
    assert (numbers(reading), seconds(reading)) == ([4095, 0], [86_399.5, 86_401])
    columns = ["sensor_id", "range_m", "azimuth_deg", "kept:flight_level"]
    assert list(reading.detections.select(columns).to_pylist()[0].values()) == [
        "1/2",
        1852,
        90,
        -2.25,
    ]
