"""The figures of `sensors.py` as text: a row for each figure, and a column for each sensor."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from trackbeam.evaluation.layout import figure, text_table

Figures = dict[str, Any]

_OFFSETS = {
    "range_offset": "range offset (m)",
    "range_gain": "range gain",
    "azimuth_offset": "azimuth offset (°)",
    "east_offset": "east offset (m)",
    "north_offset": "north offset (m)",
    "time_offset": "time offset (s)",
}
_SIGMAS = {
    ("random_errors", "range_sigma"): "random error in range (m)",
    ("random_errors", "azimuth_sigma"): "random error in azimuth (°)",
    ("random_errors", "cross_sigma"): "  and across the beam (m)",
    ("random_errors", "position_sigma"): "random error on each axis (m)",
    ("scatter", "range_m"): "scatter in range (m)",
    ("scatter", "azimuth_deg"): "scatter in azimuth (°)",
    ("scatter", "east_m"): "scatter east (m)",
    ("scatter", "north_m"): "scatter north (m)",
}
_ERRORS = {
    ("as_given", "plot_position_m"): "position of plots (m)",
    ("offsets_removed", "plot_position_m"): "  offsets removed",
    ("as_given", "track_position_m"): "position of tracks (m)",
    ("offsets_removed", "track_position_m"): "  offsets removed",
    ("as_given", "plot_velocity_mps"): "velocity from plot to plot (m/s)",
    ("as_given", "track_velocity_mps"): "velocity of tracks (m/s)",
    ("offsets_removed", "track_velocity_mps"): "  offsets removed",
    ("as_given", "own_velocity_mps"): "velocity that the sensor reports (m/s)",
}
_WORST_HEADER = ["sensor", "worst targets", "worst at (UTC)", "in track"]
_WORST_HEADER += ["plots", "position (m)", "worst (m)", "velocity (m/s)", "detected"]
_LEGEND = (
    "Offsets are ± one standard error, and in brackets if the data cannot tell them from none.\n"
    "Errors are RMSE / median / 95th percentile, and include the reference's own.\n"
    "Tracks that match nothing include real targets that the reference lacks."
)
_DIFFERENCED = (
    "\nThe reference states few velocities or none, so they are worked out from its positions, "
    "whose noise adds to the velocity errors."
)


def sensor_tables(sensors: Sequence[Figures], shown: Callable[[str], str]) -> str:
    """`shown` makes a user's text fit to print."""
    sensors = [each for each in sensors if "cause" not in each]
    names = [shown(each["sensor_id"]) or "sensor" for each in sensors]
    rows = [["", *names]]
    for cells in zip(*map(_cells, sensors), strict=True):
        if any(text for _, text in cells):
            rows.append([cells[0][0], *(text or "-" for _, text in cells)])
    worst = [
        [name, *map(shown, _worst_cells(target))]
        for name, sensor in zip(names, sensors, strict=True)
        for target in sensor["worst_targets"]
    ]
    is_differenced = any((each["reported_velocity_share"] or 0) < 0.5 for each in sensors)
    parts = [text_table(rows), _LEGEND + _DIFFERENCED * is_differenced]
    return "\n\n".join(parts + [text_table([_WORST_HEADER, *worst], labels=4)] * bool(worst))


def _cells(sensor: Figures) -> Iterator[tuple[str, str | None]]:
    """Every row's label, with None where the row does not apply to this sensor."""
    yield "plots", f"{sensor['plots']:,}"
    for way in ("identity", "position"):
        yield f"  matched by {way}", f"{sensor[f'matched_by_{way}']:,}"
    yield "  scored", f"{sensor['scored']:,}"
    yield "targets matched", f"{sensor['targets']:,}"
    for name, label in _OFFSETS.items():
        yield label, _offset(**sensor["offsets"][name]) if name in sensor["offsets"] else None
    for (group, name), label in _SIGMAS.items():
        yield label, figure(value, 3) if (value := sensor[group].get(name)) else None
    period, due = sensor["update_period_s"], sensor["updates_due"]
    yield "update period (s)", figure(period, 3) if period else "none steady"
    yield "probability of detection", due and f"{sensor['probability_of_detection']:.1%} of {due:,}"
    yield "targets in cover never detected", due and f"{sensor['targets_never_detected']:,}"
    yield "tracks that match nothing", f"{sensor['unmatched_share']:.1%} of {sensor['tracks']:,}"
    for (group, name), label in _ERRORS.items():
        sizes = sensor[group][name].values()
        yield label, None if None in sizes else " / ".join(figure(each, 3) for each in sizes)


def _offset(value: float, standard_error: float, is_kept: bool) -> str:
    text = f"{value:.8g} ± {standard_error:g}"
    return text if is_kept else f"({text})"


def _worst_cells(target: Figures) -> list[str]:
    detected = target["probability_of_detection"]
    return [
        target["target"],
        target["worst_time"][:19].replace("T", " "),
        target["worst_track_id"],
        f"{target['plots']:,}",
        *(
            figure(target[name], 3)
            for name in ("position_rmse_m", "worst_error_m", "velocity_rmse_mps")
        ),
        "-" if detected is None else f"{detected:.1%}",
    ]
