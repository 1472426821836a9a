"""What commands show while they work and when they end."""

import contextlib
import functools
import re
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

RANDOM_ERROR_ONLY = "Covariances cover random error only; calibrate --reference measures the bias."
_COMPILING = "Compiling for this machine; each filter and input format needs this only once."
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
    from trackbeam.output.summary import counts_in_words

    def detail(name: str) -> str:
        return f" ({counts_in_words(summary[name])})" if summary[name] else ""

    lines = [
        *(f"Note: {notice}" for notice in summary["notices"]),
        f"Read       {summary['read']:>13,} detections in {seconds:.1f} s",
        f"Estimated  {summary['estimated']:>13,}{detail('statuses')}",
        f"Rejected   {summary['rejected']:>13,}{detail('reasons')}",
    ]
    if summary["passed_over"]:
        lines.append(f"Passed over {counts_in_words(summary['passed_over'])}")
    lines += calibration_lines(summary["calibration"])
    radars = summary["settings"]["radars"].values()
    if not any(name.startswith("slow_") for radar in radars for name in radar):
        lines.append(RANDOM_ERROR_ONLY)
    lines.append(f"Results are in {output}: estimates/, rejected/ and summary.json")
    print("\n".join(map(printable, lines)))


def print_warnings(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"Warning: {printable(warning)}", file=sys.stderr)


def calibration_lines(calibration: dict[str, dict[str, float]]) -> list[str]:
    """What was learnt of each radar."""
    lines = []
    for sensor_id, found in calibration.items():
        if "tail_share" not in found:
            continue  # It has too few plots, as a notice says.
        parts = [f"range {found['range_sigma']:g} m", f"azimuth {found['azimuth_sigma']:g}°"]
        if found["cross_sigma"]:
            parts.append(f"{found['cross_sigma']:g} m across the beam")
        if found["time_sigma"]:
            parts.append(f"time {found['time_sigma']:g} s")
        tails = f"; {found['tail_share']:.1%} of azimuths {found['tail_scale']:g} times worse"
        ceiling = found.get("noise_ceiling")
        calm = f"; process noise seldom over {ceiling:g} m²/s³" if ceiling else ""
        lines.append(
            f"Learnt{f' of radar {sensor_id}' * bool(sensor_id)}: sigmas of {', '.join(parts)}"
            f"{tails * bool(found['tail_share'])}{calm} (from {found['plots']:,} plots)"
        )
    return lines
