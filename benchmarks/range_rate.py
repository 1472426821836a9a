"""What range rates gain, and what wrong ones cost: python -m benchmarks.range_rate

A radar sees 40 drones once a second for two minutes each, to 5 m and 0.5°. Its rates are good to
0.2 m/s, but 2% are wild. Each cell is an RMSE, as a share of that from the positions alone. Nothing
is given but where a line says so.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

import trackbeam
from trackbeam.arrays import Floats

TRUTH = ("true_x_m", "true_y_m", "true_vx_mps", "true_vy_mps")
GIVEN = {"range_sigma": 5.0, "azimuth_sigma": 0.5}


class Scene(NamedTuple):
    seed: int = 0
    drones: int = 40
    scans: int = 120
    rate_sigma: float = 0.2
    wild_share: float = 0.02
    sensor_mps: float = 0.0  # It sails round a circle of 500 m radius.
    height_m: float = 0.0  # If given, the drones climb and sink about it, and report it.


def simulate(scene: Scene) -> pa.Table:
    """Drones that cruise at 5 to 20 m/s, in straight legs and turns of some 15 s, in gusts."""
    random, shape = np.random.default_rng(scene.seed), (scene.drones, scene.scans)
    fine, step = (scene.drones, 10 * scene.scans), 0.1
    legs = (random.random(fine) < step / 15).cumsum(axis=1)
    turns = random.normal(0, 0.12, fine) * (random.random(fine) < 0.5)
    heading = (step * np.take_along_axis(turns, legs, 1)).cumsum(axis=1)
    heading += random.uniform(0, 2 * np.pi, (scene.drones, 1))
    gusts = random.normal(0, (0.02 * step) ** 0.5, (2, *fine)).cumsum(axis=2)
    velocity = random.uniform(5, 20, (scene.drones, 1)) * np.exp(1j * heading)
    velocity += gusts[0] + 1j * gusts[1]
    start = random.uniform(800, 3000, scene.drones) * np.exp(
        2j * np.pi * random.random(scene.drones)
    )
    position = start[:, None] + step * (velocity.cumsum(axis=1) - velocity / 2)
    position, velocity = position[:, ::10], velocity[:, ::10]

    seconds = np.broadcast_to(np.arange(float(scene.scans)), shape)
    round_circle = np.exp(1j * scene.sensor_mps * seconds / 500)
    sensor, sensor_velocity = 500 * (round_circle - 1), 1j * scene.sensor_mps * round_circle
    phase, swing = seconds / 20 + random.uniform(0, 6, (scene.drones, 1)), 0.1 * scene.height_m
    height, climb = scene.height_m + swing * np.sin(phase), swing / 20 * np.cos(phase)
    offset = position - sensor
    slant = np.hypot(np.abs(offset), height)
    rate = ((offset.conj() * (velocity - sensor_velocity)).real + height * climb) / slant
    is_wild = random.random(shape) < scene.wild_share
    columns = {
        "track_id": np.repeat(np.arange(scene.drones), scene.scans),
        "time": 1.7e9 + seconds,
        "range_m": np.abs(random.normal(slant, 5.0)),
        "azimuth_deg": random.normal(90 - np.angle(offset, deg=True), 0.5) % 360,
        "range_rate_mps": np.where(
            is_wild, random.uniform(-30, 30, shape), random.normal(rate, scene.rate_sigma)
        ),
    }
    columns |= zip(TRUTH, (position.real, position.imag, velocity.real, velocity.imag), strict=True)
    if scene.sensor_mps:
        columns |= {"sensor_x_m": sensor.real, "sensor_y_m": sensor.imag}
    if scene.height_m:
        columns["height_m"] = random.normal(height, 1.0)
    return pa.table({name: values.ravel() for name, values in columns.items()})


def with_rates(plots: pa.Table, change: Callable[[Floats], Floats]) -> pa.Table:
    rates = change(plots["range_rate_mps"].to_numpy())
    return plots.drop_columns("range_rate_mps").append_column("range_rate_mps", [rates])


def folded(limit: float) -> Callable[[Floats], Floats]:
    return lambda rates: (rates + limit) % (2 * limit) - limit


class Errors(NamedTuple):
    radial: float
    velocity: float
    position: float
    velocity_nees: float
    warnings: list[str]


def errors_of(plots: pa.Table, **settings: Any) -> Errors:
    """Over all rows but each track's first two."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimates = trackbeam.filter_table(
            plots, trackbeam.Config(keep=TRUTH, **settings)
        ).estimates
    seconds = estimates["time"].to_numpy().astype(np.int64) / 1e6
    rows = estimates.filter(seconds >= seconds.min() + 2)

    def numbers(*names: str) -> Floats:
        return np.array([rows[name].to_numpy() for name in names])

    x, y, u, v = numbers("x_m", "y_m", "vx_mps", "vy_mps") - numbers(*TRUTH)
    azimuth, (uu, uv, vv) = (
        np.radians(numbers("azimuth_deg")[0]),
        numbers("cov_vx_vx", "cov_vx_vy", "cov_vy_vy"),
    )
    squares = (u * np.sin(azimuth) + v * np.cos(azimuth)) ** 2, u * u + v * v, x * x + y * y
    radial, velocity, position = np.sqrt(np.mean(squares, axis=1))
    nees = np.mean((vv * u * u - 2 * uv * u * v + uu * v * v) / (uu * vv - uv * uv))
    return Errors(radial, velocity, position, nees, [str(each.message) for each in caught])


def compared(plots: pa.Table, **settings: Any) -> Errors:
    """With the RMSEs as shares of those without the rates."""
    ours, plain = (
        errors_of(each, **settings) for each in (plots, plots.drop_columns("range_rate_mps"))
    )
    return Errors._make([*np.divide(ours[:3], plain[:3]), *ours[3:]])


def main() -> None:
    usual = simulate(Scene())
    cases: dict[str, tuple[pa.Table, dict[str, Any]]] = {
        "as described": (usual, {}),
        "--smooth": (usual, {"smooth": True}),
        "no wild rates": (simulate(Scene(wild_share=0.0)), {}),
        "20% wild": (simulate(Scene(wild_share=0.2)), {}),
        "rates good to 3 m/s": (simulate(Scene(rate_sigma=3.0)), {}),
        "radar moving at 10 m/s": (simulate(Scene(sensor_mps=10.0)), {}),
        "drones 800 m up": (simulate(Scene(height_m=800.0)), {}),
        "opposite sign": (with_rates(usual, np.negative), {}),
        "folded at 5 m/s": (with_rates(usual, folded(5.0)), {}),
        "folded at 12 m/s": (with_rates(usual, folded(12.0)), {}),
        "folded at 18 m/s": (with_rates(usual, folded(18.0)), {}),
        "in knots": (with_rates(usual, lambda rates: rates * 1.944), {}),
        "all zero": (with_rates(usual, np.zeros_like), {}),
    }
    cases |= {
        f"{name}, sigmas given": (plots, GIVEN) for name, (plots, more) in cases.items() if not more
    }
    print(f"{'':40}{'radial':>8}{'velocity':>10}{'position':>10}{'NEES of v':>11}  warning")
    for name, (plots, settings) in cases.items():
        radial, velocity, position, nees, said = compared(plots, **settings)
        warning = next((each[:48] for each in said if "range rates" in each), "")
        print(f"{name:40}{radial:8.2f}{velocity:10.2f}{position:10.2f}{nees:11.1f}  {warning}")


if __name__ == "__main__":
    main()
