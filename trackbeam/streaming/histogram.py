"""Durations counted in fixed buckets, as Prometheus expects them."""

from dataclasses import dataclass, field

import numpy as np

from trackbeam.arrays import Floats

# The buckets' upper bounds, in seconds. They are closest round the default --max-delay of 2 s, and
# reach the hour that a backlog may take. One more bucket holds all that is longer.
BOUNDS = (0.0, 0.1, 0.25, 0.5, 1.0, 1.5, 2.0, 2.25, 2.5, 3.0, 5.0, 10.0, 30.0, 60.0, 300.0, 3600.0)


@dataclass(frozen=True)
class Histogram:
    """Its `vars` are JSON values, and `Histogram(**those)` is the same histogram."""

    counts: list[int] = field(default_factory=lambda: [0] * (len(BOUNDS) + 1))
    seconds: float = 0.0  # The sum of the durations.

    @classmethod
    def of(cls, durations: Floats) -> "Histogram":
        """A duration that is negative or unknown (NaN or infinite) counts as zero."""
        durations = np.where(np.isfinite(durations) & (durations > 0), durations, 0.0)
        counts = np.bincount(np.searchsorted(BOUNDS, durations), minlength=len(BOUNDS) + 1)
        return cls(counts.tolist(), float(durations.sum()))

    def __add__(self, other: "Histogram") -> "Histogram":
        counts = [mine + theirs for mine, theirs in zip(self.counts, other.counts, strict=True)]
        return Histogram(counts, self.seconds + other.seconds)
