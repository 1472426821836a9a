"""What a run prints at its end."""

from tests.formats.asterix.samples import NOON, block, plot
from tests.support import trackbeam
from trackbeam.cli.console import calibration_lines


def test_tracks_the_time_span_and_ends_of_track_apart_from_rejections(tmp_path):
    plots = [plot(number, NOON + scan * 4) for scan in range(20) for number in (1, 2)]
    end = plot(1, NOON + 80, i040=None, i170=((0, 0, 0, 0, 0, None), (1, 0, 0, 0, 0, None)))
    (tmp_path / "radar.ast").write_bytes(
        b"".join(block(48, each) for each in [*plots, end, plots[0]])
    )
    flags = ["--date", "2024-02-28", "--sensor", "air"]
    done = trackbeam("run", tmp_path / "radar.ast", "-o", tmp_path / "out", *flags)
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert "Tracks 2" in lines
    assert "Time span 2024-02-28 12:00:00 to 12:01:16 UTC (1 min 16 s)" in lines
    assert "Rejected 1 (1 duplicate)" in lines
    assert any(line.startswith("Ends of track 1 ") for line in lines)


def test_what_was_learnt_is_in_a_radar_engineers_words():
    found = {"plots": 4000, "range_sigma": 2.4, "azimuth_sigma": 0.05, "cross_sigma": 0}
    found |= {"time_sigma": 0.02, "tail_share": 0.03, "tail_scale": 5, "noise_ceiling": 2.5}
    assert calibration_lines({"20/129": found | {"usual_speed": 231.5, "top_speed": 300}}) == [
        "Learnt of radar 20/129, from 4,000 plots:",
        "  Accuracy    2.4 m in range and 0.05° in azimuth (standard deviations)",
        "  Timing      time stamps jitter by 0.02 s",
        "  Wild plots  3.0% have 5 times the usual azimuth error",
        "  Speeds      nine in ten under 230 m/s (450 kt), and next to none over 300 m/s (580 kt)",
        "  Manoeuvres  velocities seldom change by over 5 m/s in 10 s",
    ]
