"""What commands show while they work and when they end."""

import contextlib
import datetime as dt
import functools
import math
import re
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

RANDOM_ERROR_ONLY = "Covariances cover random error only; calibrate --reference measures the bias."
_COMPILING = "Compiling for this machine; each filter and input format needs this only once."
_MANOEUVRE_SECONDS = 10  # A few scans, over which a turn shows.
_KNOT_MPS = 1852 / 3600
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text from a user's file, with nothing left that a terminal would obey."""
    return _CONTROL.sub(lambda match: repr(match.group())[1:-1], text)


@contextlib.contextmanager
def progress_bars(quiet: bool) -> Iterator[Callable[[str, int, int], None]]:
    """A function that advances the bar of a named stage. Bars show on a terminal only."""
    if quiet or not sys.stderr.isatty():
        yield lambda stage, done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress, TaskID

    stages: dict[str, TaskID] = {}
    lock = threading.Lock()

    def advance(stage: str, done: int, total: int) -> None:
        with lock:
            if stage not in stages:
                stages[stage] = bars.add_task(stage, total=total)
        bars.advance(stages[stage], done)

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bars:
        yield advance


@contextlib.contextmanager
def compilation_notice(quiet: bool, say: Callable[[str], None] | None = None) -> Iterator[None]:
    """Say why nothing seems to happen, if numba has to compile: on stderr, or through `say`."""
    from numba.core import event

    class Announcer(event.Listener):
        is_said = quiet

        def on_start(self, _: Any) -> None:
            if not self.is_said:
                self.is_said = True
                (say or functools.partial(print, file=sys.stderr))(_COMPILING)

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield


def print_summary(summary: dict[str, Any], output: str, seconds: float) -> None:
    lines = [*(f"Note: {notice}" for notice in summary["notices"]), *_count_lines(summary, seconds)]
    lines += calibration_lines(summary["calibration"])
    lines += [
        _registration_line(sensor_id, found)
        for sensor_id, found in summary.get("registration", {}).items()
        if found["overlaps"]
    ]
    radars = summary["settings"]["radars"].values()
    has_slow = any(name.startswith("slow_") for radar in radars for name in radar)
    if not (has_slow or "model" in summary):
        lines.append(RANDOM_ERROR_ONLY)
    fused = "fused/, " * ("fused" in summary)
    lines.append(f"Results are in {output}: estimates/, {fused}rejected/ and summary.json")
    print("\n".join(map(printable, lines)))


def _registration_line(sensor_id: str, found: dict[str, Any]) -> str:
    before, after = (f"{found[f'disagreement_{when}_m']:,.10g} m" for when in ("before", "after"))
    if found["site_shift"] or any(each["is_kept"] for each in found["offsets"].values()):
        return (
            f"Registered radar {sensor_id}: it was typically {before} from the other radars, "
            f"and is now {after}."
        )
    return f"Left radar {sensor_id} as it is: it is typically {after} from the other radars."


def _count_lines(summary: dict[str, Any], seconds: float) -> Iterator[str]:
    from trackbeam.output.summary import counts_in_words

    def count(label: str, number: int, detail: str = "") -> str:
        return f"{label:<13}{number:>11,}{detail}"

    def kinds(counts: dict[str, int]) -> str:
        return f" ({counts_in_words(counts)})" if counts else ""

    # The end of a track is filed with the rejected rows, but nothing was wrong with it.
    ends = summary.get("ends_of_track", 0)
    reasons = Counter(summary["reasons"]) - Counter(no_detection=ends)
    yield count("Read", summary["read"], f" detections in {seconds:.1f} s")
    yield count("Estimated", summary["estimated"], kinds(summary["statuses"]))
    if ends:
        yield count("Ends of track", ends, " (messages that close a track and have no position)")
    yield count("Rejected", summary["rejected"] - ends, kinds(reasons))
    if "tracks" in summary:
        yield count("Tracks", summary["tracks"])
    if "fused" in summary:
        yield count("Fused", summary["fused"], " rows")
    if summary.get("first_time"):
        span = (dt.datetime.fromisoformat(summary[name]) for name in ("first_time", "last_time"))
        yield f"Time span    {time_span(*span)}"
    if summary["passed_over"]:
        yield f"Passed over  {counts_in_words(summary['passed_over'])}"


def time_span(first: dt.datetime, last: dt.datetime) -> str:
    """Such as `2023-05-02 08:00:00 to 08:59:59 UTC (59 min 59 s)`."""
    start, end = (time.replace(tzinfo=None).isoformat(" ", "seconds") for time in (first, last))
    if first.date() == last.date():
        end = end.partition(" ")[2]
    minutes, seconds = divmod(round((last - first).total_seconds()), 60)
    hours, minutes = divmod(minutes, 60)
    length = f"{hours:,} h {minutes} min" if hours else f"{minutes} min {seconds} s"
    return f"{start} to {end} UTC ({length.removeprefix('0 min ')})"


def print_warnings(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"Warning: {printable(warning)}", file=sys.stderr)


def calibration_lines(calibration: dict[str, dict[str, float]]) -> list[str]:
    """What was learnt of each radar, and of its targets."""
    lines = []
    for sensor_id, found in calibration.items():
        if "tail_share" not in found:
            continue  # It has too few plots, as a notice says.
        radar = f" of radar {sensor_id}" * bool(sensor_id)
        lines.append(f"Learnt{radar}, from {found['plots']:,} plots:")
        lines += (f"  {label:<12}{words}" for label, words in _learnt(found))
    return lines


def _learnt(found: dict[str, float]) -> Iterator[tuple[str, str]]:
    if "range_sigma" in found:
        errors = f"{found['range_sigma']:g} m in range and {found['azimuth_sigma']:g}° in azimuth"
        if found.get("cross_sigma"):
            errors += f", plus {found['cross_sigma']:g} m across the beam at any range"
        yield "Accuracy", f"{errors} (standard deviations)"
    if "position_sigma" in found:
        yield "Fixes", f"{found['position_sigma']:g} m on each axis (standard deviation)"
    if wander := found.get("wander_time"):
        yield "Wander", f"positions step aside by about {wander:g} m for each m/s of manoeuvre"
    if found.get("range_rate_trust") == 0:
        yield "Range rate", "not used, as it disagrees with the ranges"
    elif "range_rate_sigma" in found:
        yield "Range rate", f"{found['range_rate_sigma']:g} m/s (standard deviation)"
    if found["time_sigma"]:
        yield "Timing", f"time stamps jitter by {found['time_sigma']:g} s"
    if found["tail_share"]:
        share, scale = found["tail_share"], found["tail_scale"]
        error = "azimuth error" if "range_sigma" in found else "error"
        yield "Wild plots", f"{share:.1%} have {scale:g} times the usual {error}"
    if speed := found.get("usual_speed"):
        top = (
            f", and next to none over {_speed(found['top_speed'])}" if "top_speed" in found else ""
        )
        yield "Speeds", f"nine in ten under {_speed(speed)}{top}"
    if ceiling := found.get("noise_ceiling"):
        # White noise of this density changes a velocity by the root of density times time.
        change = math.sqrt(ceiling * _MANOEUVRE_SECONDS)
        yield (
            "Manoeuvres",
            f"velocities seldom change by over {_rounded(change)} m/s in {_MANOEUVRE_SECONDS} s",
        )


def _speed(mps: float) -> str:
    return f"{_rounded(mps)} m/s ({_rounded(mps / _KNOT_MPS)} kt)"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
