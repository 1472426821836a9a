"""A sample of one sensor's plots or fixes, in the form that `radar_fit` searches over."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from trackbeam.arrays import Floats, Mask
from trackbeam.filters.blocks import EarthFixes, Fixes, Plots, with_cross_sigma
from trackbeam.schema.geometry import unrolled

Values: TypeAlias = Mapping[str, float]  # By the names of `Radar`'s fields, but with radians.

_WILD_SQUARE_M = 1e3  # A wild plot may fall anywhere in a square of this side, or a larger one.


class PlotEvidence(NamedTuple):
    """Segments, one after another. Their sigmas are multiples of the radar's, or else their own."""

    measurements: Plots
    scored: Mask  # All but each segment's first two plots.
    measured_range_m: Floats  # As the radar quantised it.
    has_own_range_sigma: Mask
    has_own_azimuth_sigma: Mask

    def with_sigmas(self, values: Values) -> Plots:
        plots, _, _, has_range, has_azimuth = self
        azimuth = plots.azimuth_sigma_rad * np.where(has_azimuth, 1.0, values["azimuth_sigma"])
        return plots._replace(
            range_sigma_m=plots.range_sigma_m * np.where(has_range, 1.0, values["range_sigma"]),
            azimuth_sigma_rad=with_cross_sigma(azimuth, values["cross_sigma"], plots.range_m),
        )

    def wild_square_m(self) -> Floats:
        return _WILD_SQUARE_M + 0.2 * self.measurements.range_m[self.scored]

    def first_guess(self) -> tuple[Values, Values]:
        """Values on the wide side, and the least that quantisation allows."""
        plots, threes = self.measurements, _Threes.of(self)
        range_sigma, least_range = threes.scatter(self.measured_range_m)
        azimuth_sigma, least_azimuth = threes.scatter(np.unwrap(plots.azimuth_rad))
        guess = {
            "range_sigma": range_sigma,
            "azimuth_sigma": azimuth_sigma,
            "cross_sigma": 0.3 * range_sigma,
            "time_sigma": threes.time_sigma(range_sigma, np.abs(threes.across(plots.range_m))),
        }
        return guess, {"range_sigma": least_range, "azimuth_sigma": least_azimuth}


class FixEvidence(NamedTuple):
    """As `PlotEvidence`. Fixes that state no accuracy get the sigma that is tried."""

    measurements: Fixes | EarthFixes
    scored: Mask
    has_own_sigma: Mask

    def with_sigmas(self, values: Values) -> Fixes | EarthFixes:
        fixes = self.measurements
        sigma = np.where(self.has_own_sigma, fixes.sigma_m, values["position_sigma"])
        return fixes._replace(sigma_m=sigma)

    def wild_square_m(self) -> Floats:
        return np.maximum(_WILD_SQUARE_M, 10.0 * self.measurements.sigma_m[self.scored])

    def first_guess(self) -> tuple[Values, Values]:
        (x, y), threes = positions_of(self.measurements), _Threes.of(self)
        (east, _), (north, least) = threes.scatter(x), threes.scatter(y)
        sigma = max(east, north)
        guess = {
            "position_sigma": sigma,
            "wander_time": 0.3 * float(np.median(threes.after)),
            "time_sigma": threes.time_sigma(sigma, np.hypot(threes.across(x), threes.across(y))),
        }
        return guess, {"position_sigma": least}


Evidence: TypeAlias = PlotEvidence | FixEvidence


def positions_of(fixes: Fixes | EarthFixes) -> tuple[Floats, Floats]:
    """An x and y in which a fix can be compared with its neighbours."""
    if isinstance(fixes, Fixes):
        return fixes.x_m, fixes.y_m
    return unrolled(fixes.longitude_rad, fixes.latitude_rad)


class _Threes(NamedTuple):
    """Each scored row with the two before it, and the seconds between them."""

    rows: np.ndarray
    before: Floats
    after: Floats

    @classmethod
    def of(cls, evidence: Evidence) -> "_Threes":
        rows, interval_s = np.flatnonzero(evidence.scored), evidence.measurements.interval_s
        return cls(rows, interval_s[rows - 1] + 1e-6, interval_s[rows] + 1e-6)

    def across(self, measured: Floats) -> Floats:
        return measured[self.rows] - measured[self.rows - 2]

    def scatter(self, measured: Floats) -> tuple[float, float]:
        """The sigma that one coordinate's values suggest, and that of their rounding."""
        rows, share = self.rows, self.before / (self.before + self.after)
        first, second = measured[rows - 1] - measured[rows - 2], measured[rows] - measured[rows - 1]
        # How far each plot lies from the line between its neighbours, in sigmas of one plot.
        off = (first - share * (first + second)) / np.sqrt(1 + share**2 + (1 - share) ** 2)
        # On a grid, second differences are whole steps, whose rounding error no sigma is below.
        bends = np.abs(second - first)
        bends = bends[bends > 1e-9 * np.abs(measured).max()]
        rounding = np.quantile(bends, 0.01) / np.sqrt(12) if len(bends) > 20 else 0.0
        return float(np.quantile(np.abs(off), 0.68)), float(rounding)

    def time_sigma(self, sigma_m: float, moved_m: Floats) -> float:
        speed = np.median(moved_m / (self.before + self.after))
        return float(min(0.3 * sigma_m / (speed + 1e-9), 0.1 * np.median(self.after)))
