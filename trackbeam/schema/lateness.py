"""How late a stream's `late` detections were, and which --max-delay would have served.

Only the source sees when a detection arrives, and only the filter knows whether its track has
moved on. So the source adds the column LATENESS, the filter's rejection puts the figure in the
row's message, and a job's tally reads it back from there, on whichever machine that runs.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping

# Seconds by which a detection trailed its sensor's clock on arrival. Null if it came in time.
LATENESS = "lateness_s"
MARGIN_SECONDS = 0.5  # Arrival is known only to a poll, and ordering allows a quarter second more.
_LONGEST_DELAY_SECONDS = 3600.0  # No one would wait longer, so a later plot is no cause for advice.
_MOST = 0.9  # The share for which advice is also given, lest one straggler decide it.
_FIGURE = re.compile(r"It came ([\d.]+) s behind .* would have served")


def late_message(message: str, seconds: float | None) -> str:
    """A `late` row's message, with its lateness if that is known."""
    if seconds is None:
        return message
    if seconds > _LONGEST_DELAY_SECONDS:
        return f"{message} It came {seconds:,.0f} s behind its sensor's clock."
    seconds = _rounded_up(seconds)
    return (
        f"{message} It came {seconds:g} s behind its sensor's clock, so --max-delay "
        f"{_delay_for(seconds)} would have served."
    )


def lateness_in(messages: Iterable[str]) -> Counter[str]:
    """How many of these rows were late by each number of seconds."""
    return Counter(found[1] for found in map(_FIGURE.search, messages) if found)


def late_advice(lateness: Mapping[str, int]) -> list[str]:
    """A warning for a job with these counts from `lateness_in`, or none."""
    if not lateness:
        return []
    rising = sorted(lateness, key=float)
    worst, enough, served = float(rising[-1]), _MOST * sum(lateness.values()), 0
    for seconds in rising:
        if (served := served + lateness[seconds]) >= enough:
            break
    advice = (
        f"Some detections were rejected as `late`. They came up to {worst:g} s behind their "
        f"sensor's clock, so --max-delay {_delay_for(worst)} would have served"
    )
    if (usual := _delay_for(float(seconds))) <= worst / 2:
        advice += f", and {usual} for nine in ten of them"
    return [f"{advice}."]


def _delay_for(lateness: float) -> int:
    return math.ceil(lateness + MARGIN_SECONDS)


def _rounded_up(seconds: float) -> float:
    """To two figures, so that a job's counts stay few."""
    step = 0.1 if seconds < 10 else 10 ** math.floor(math.log10(seconds) - 1)
    return round(math.ceil(round(seconds / step, 3)) * step, 1)
