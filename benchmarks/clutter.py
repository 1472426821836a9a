"""Simulated plots with no ids, among clutter, and the scores of the tracks that are formed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

START = 1_700_000_000.0


@dataclass(frozen=True)
class Scene:
    """Targets wander at a steady speed within `extent_m` of a sensor."""

    targets: int = 20
    scans: int = 100
    scan_s: float = 4.0
    timing: str = "sweeps"  # Or "frames", or "irregular".
    extent_m: float = 80e3
    speed_mps: float = 180.0
    turn_deg_s: float = 2.0  # A target turns at up to this rate for a fifth of the time.
    range_sigma_m: float = 30.0
    azimuth_sigma_deg: float = 0.08
    detection: float = 0.9
    clutter: int = 100  # Plots a scan. Half of them lie in four patches.
    sensor_mps: float = 0.0

    def plots(self, seed: int = 0) -> pa.Table:
        """`target` numbers each plot's target, and is -1 for clutter."""
        random, shape = np.random.default_rng(seed), (self.scans, self.targets)
        spells = (self.scans // 8 + 1, self.targets)
        turns = random.uniform(-1, 1, spells) * (random.random(spells) < 0.2)
        turns = np.radians(self.turn_deg_s) * np.repeat(turns, 8, axis=0)[: self.scans]
        headings = random.uniform(0, 2 * np.pi, self.targets) + self.scan_s * turns.cumsum(axis=0)
        velocity = self.speed_mps * random.uniform(0.4, 1.3, self.targets) * np.exp(1j * headings)
        position = self._anywhere(random, self.targets) + self.scan_s * (
            velocity.cumsum(axis=0) - velocity
        )
        is_seen = random.random(shape) < self.detection
        scan, target = np.nonzero(is_seen)

        false_scan = np.repeat(np.arange(self.scans), random.poisson(self.clutter, self.scans))
        patches = random.choice(self._anywhere(random, 4), len(false_scan))
        spread = [1, 1j] @ random.normal(0, self.extent_m / 25, (2, len(false_scan)))
        is_even = random.random(len(false_scan)) < 0.5
        false = np.where(is_even, self._anywhere(random, len(false_scan)), patches + spread)
        false += self.sensor_mps * self.scan_s * false_scan

        scan, target = np.r_[scan, false_scan], np.r_[target, np.full(len(false), -1)]
        place, moving = np.r_[position[is_seen], false], np.r_[velocity[is_seen], 0 * false]
        relative = place - self.sensor_mps * self.scan_s * scan
        phase = {
            "sweeps": np.arctan2(relative.real, relative.imag) / (2 * np.pi) % 1,
            "frames": np.zeros(len(scan)),
            "irregular": random.random(len(scan)),
        }[self.timing]
        time = (scan + phase) * self.scan_s
        relative = place + moving * phase * self.scan_s - self.sensor_mps * time
        errors = random.normal(size=(2, len(scan)))
        azimuth = np.degrees(np.arctan2(relative.real, relative.imag))
        columns = {
            "time": START + np.round(time, 3),
            "range_m": np.abs(np.abs(relative) + self.range_sigma_m * errors[0]),
            "azimuth_deg": (azimuth + self.azimuth_sigma_deg * errors[1]) % 360,
            "target": target,
        }
        if self.sensor_mps:
            columns |= {"sensor_x_m": self.sensor_mps * time, "sensor_y_m": 0 * time}
        return pa.table(columns).sort_by("time")

    def _anywhere(self, random: np.random.Generator, count: int) -> np.ndarray:
        turn = np.exp(2j * np.pi * random.random(count))
        return self.extent_m * np.sqrt(random.random(count)) * turn


def scores(targets: ArrayLike, track_ids: ArrayLike, real_plots: int) -> dict[str, float]:
    """Given the target and the id of each plot in a track, and how many plots were of targets.

    IDF1 is twice the plots that lie in their target's one track, over the real plots plus all plots
    in tracks. Targets and tracks are paired off, the largest overlap first.
    """
    plots = pd.DataFrame({"target": np.asarray(targets), "track": np.asarray(track_ids)})
    overlaps = plots[plots.target >= 0].value_counts()
    paired, used = {}, set()
    for (target, track), count in overlaps.items():
        if target not in paired and track not in used:
            paired[target] = count
            used.add(track)
    return {
        "idf1": 2 * sum(paired.values()) / max(real_plots + len(plots), 1),
        "tracks": plots.track.nunique(),
        "false_plots": int((plots.target < 0).sum()),
    }
