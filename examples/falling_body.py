"""A motion of your own, a body that falls through thickening air: python examples/falling_body.py

Its drag is unknown, so that is part of the state. A radar gives its range ten times a second, and a
camera its elevation once a second.
"""

import numpy as np

import trackbeam
from trackbeam.filters import Gaussian

RADAR_OFFSET_M = 20_000.0  # From the point of impact.
AIR_SCALE_M = 7_000.0  # The air is e times thinner at each such height.
TRUE_DRAG = 2e-4  # Per metre, at sea level.


def fall(x: np.ndarray, dt: np.ndarray) -> np.ndarray:
    """The drag is held as a logarithm, so that it cannot be negative."""
    height, speed, log_drag = x[..., 0], x[..., 1], x[..., 2]
    for _ in range(4):
        braking = np.exp(log_drag - height / AIR_SCALE_M) * np.abs(speed)
        new_speed = (speed + 9.81 * dt / 4) / (1 + braking * dt / 4)
        height, speed = height - (speed + new_speed) / 2 * dt / 4, new_speed
    return np.stack([height, speed, log_drag], axis=-1)


def unit_noise(dt: float) -> np.ndarray:
    """Gusts push the body, and its drag hardly changes."""
    return np.array([[dt**3 / 3, -(dt**2) / 2, 0], [-(dt**2) / 2, dt, 0], [0, 0, 1e-6 * dt]])


def slant_range(x: np.ndarray, _row: dict) -> np.ndarray:
    return np.hypot(x[..., :1], RADAR_OFFSET_M)


def elevation(x: np.ndarray, _row: dict) -> np.ndarray:
    return np.degrees(np.arctan2(x[..., :1], RADAR_OFFSET_M))


def start(_row: dict) -> Gaussian:
    return Gaussian(np.array([50e3, 1500, np.log(1e-3)]), np.diag([10e3, 1000, 2]) ** 2)


FALLING = trackbeam.TrackModel(
    name="falling body",
    state=["height", "speed", "log_drag"],
    f=fall,
    unit_noise=unit_noise,
    start=start,
    measurements=[
        trackbeam.Measurement(columns=["range"], sigmas=[30], h=slant_range),
        trackbeam.Measurement(columns=["elevation"], sigmas=[0.05], h=elevation),
    ],
)


def simulate(seed: int = 0) -> tuple[list[dict], np.ndarray]:
    """The rows, and the true state at each."""
    random, rows, truth = (
        np.random.default_rng(seed),
        [],
        [np.array([60e3, 2e3, np.log(TRUE_DRAG)])],
    )
    for step in range(300):
        row = {"track_id": "body", "time": step / 10}
        row["range"] = random.normal(slant_range(truth[-1], row)[0], 30)
        if step % 10 == 0:
            row["elevation"] = random.normal(elevation(truth[-1], row)[0], 0.05)
        rows.append(row)
        truth.append(random.multivariate_normal(fall(truth[-1], 0.1), unit_noise(0.1)))
    return rows, np.array(truth[:-1])


def main() -> None:
    rows, truth = simulate()
    for title, config in ("filtered", None), ("smoothed", trackbeam.Config(smooth=True)):
        estimates = trackbeam.filter_table(rows, config, model=FALLING).estimates
        errors = (estimates["height"].to_numpy() - truth[:, 0])[1:]
        drag = np.exp(estimates["log_drag"][-1].as_py())
        print(f"{title}: height {errors.std():.0f} m out, drag {drag:.1e} (truly {TRUE_DRAG:.1e})")


if __name__ == "__main__":
    main()
