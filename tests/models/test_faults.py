"""Mistakes in a TrackModel, in its settings and in its rows."""

import dataclasses

import numpy as np
import pyarrow as pa
import pytest

from examples import buoys
from tests.models.cases import DIVER, assert_same, dives, with_h
from trackbeam import (
    Config,
    FilterTracks,
    Measurement,
    Radar,
    TrackbeamError,
    Tracker,
    TrackModel,
    filter_table,
)
from trackbeam.filters import Gaussian

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROW = {"track_id": "a", "time": 0, "distance": 250, "buoy_x": 0, "buoy_y": 0}


def changed(**changes):
    return dataclasses.replace(DIVER, **changes)


def unread():
    raise AssertionError("A row was read.")
    yield


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (changed(f=lambda x, dt: x[..., :2]), r"f\(x, dt\).*\(3, 72, 2\), where \(3, 72, 4\)"),
        (changed(f=lambda x, dt: np.eye(4) @ x), r"f\(x, dt\), given x of shape.*ValueError"),
        (changed(f=lambda x, dt: x + dt * x), r"f\(x, dt\), given.*broadcast"),
        (changed(f=lambda x, dt: None), "gave NoneType where real numbers"),
        (changed(f=lambda x: x), "raised TypeError"),
        (changed(unit_noise=lambda dt: np.eye(2)), r"unit_noise.*\(2, 2\), where \(4, 4\)"),
        (changed(start=lambda row: Gaussian([0, 0], np.eye(4))), r"start.*\(2,\), where \(4,\)"),
        (changed(start=lambda row: np.zeros(4)), "ndarray where a Gaussian"),
        (
            with_h(DIVER, lambda x, row: x[..., 0]),
            r"h\(x, row\) of the measurement of distance.*\(3, 72\), where \(3, 72, 1\)",
        ),
        (with_h(DIVER, lambda x, row: x[..., :1] * row["depth"]), "'depth', which must be listed"),
        (with_h(DIVER, buoys.distance, residual=lambda a, b: 0.0), r"residual\(a, b\)"),
        (changed(state=["x", "y", "nis", "vy"]), "two columns called 'nis'"),
        ("buoys:DIVER", "must be a trackbeam.TrackModel, not str"),
    ],
)
def test_a_wrong_model_is_refused_before_any_row_is_read(model, message):
    for start in (lambda model: filter_table(unread(), model=model), Tracker, FilterTracks):
        with pytest.raises(TrackbeamError, match=message):
            start(model=model)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: changed(name=""), "name must be text"),
        (lambda: changed(state="xy"), "list of different names"),
        (lambda: changed(state=["x", "x"]), "list of different names"),
        (lambda: changed(state=[f"x{n}" for n in range(33)]), "the limit is 32"),
        (lambda: changed(f=None), "f of the model 'diver' must be a function"),
        (lambda: changed(measurements=[]), "one trackbeam.Measurement or more"),
        (lambda: with_h(DIVER, abs, sigmas=[1, 2]), "one positive number for each"),
        (lambda: with_h(DIVER, abs, sigmas=[0]), "one positive number for each"),
        (lambda: with_h(DIVER, abs, sigmas=["wide"]), "one positive number for each"),
    ],
)
def test_wrong_fields(make, message):
    with pytest.raises(TrackbeamError, match=message):
        make()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fuse_by": "track_id"}, "fuse_by does not work with the model 'diver': fusion needs"),
        ({"fuse": True}, "fusion needs positions"),
        ({"form_tracks": True}, "forming tracks needs positions"),
        ({"site": (1, 2, 3)}, "a place on the Earth"),
        ({"turns": True}, "f is the motion"),
        ({"filter": "imm"}, "f is the motion"),
        ({"range_sigma": 3}, "range_sigma does not work.*its own sigmas"),
        ({"range_unit": "nm"}, "takes numbers as they are"),
        ({"radars": {"a": Radar()}}, "radars"),
        ({"columns": {"range": "distance"}}, "name their own columns"),
        ({"keep": ["x"]}, "clashes"),
    ],
)
def test_settings_that_need_a_radar_are_refused_with_the_reason(settings, message):
    with pytest.raises(TrackbeamError, match=message) as refusal:
        filter_table(unread(), Config(**settings), model=DIVER)
    assert "--" not in str(refusal.value)


def test_bad_rows_are_rejected_with_the_cause():
    changes = [{}, {"distance": "far"}, {"distance": np.inf}, {"buoy_y": None}, {"distance": 1e200}]
    rows = [ROW | {"time": time} | change for time, change in enumerate(changes)]
    estimates, rejected = filter_table([*rows, {"track_id": "a", "time": 9, "x": 1}], model=DIVER)
    assert len(estimates) == 1
    causes = ["not a number", "not finite", "buoy_y is missing", "outside", "no column 'distance'"]
    for cause, message in zip(causes, rejected["message"].to_pylist(), strict=True):
        assert cause in message
    with pytest.raises(TrackbeamError, match="no column 'buoy_y', which the model reads"):
        filter_table(dives().drop_columns("buoy_y"), model=DIVER)
    with pytest.raises(TrackbeamError, match="must hold numbers"):
        filter_table(pa.Table.from_pylist([ROW | {"distance": [1]}]), model=DIVER)


def _nan(x, row):
    return np.where(row["distance"][..., None] == 666, np.nan, buoys.distance(x, row))


def _raises(x, row):
    if (row["distance"] == 666).any():
        raise KeyError("no such buoy")
    return buoys.distance(x, row)


def _misshapen(x, row):
    return x if (row["distance"] == 666).any() else buoys.distance(x, row)


@pytest.mark.parametrize(
    ("h", "cause"), [(_nan, "is not finite"), (_raises, "no such buoy"), (_misshapen, "the shape")]
)
@pytest.mark.parametrize("smooth", [False, True])
def test_a_row_that_h_fails_on_costs_that_row_alone(h, cause, smooth):
    table, config = dives(), Config(smooth=smooth)
    table = table.sort_by([("track_id", "ascending"), ("time", "ascending")])
    is_bad = np.isin(np.arange(len(table)), [0, 1, 20, *range(45, 60), len(table) - 1])
    distances = pa.array(np.where(is_bad, 666, table["distance"]))
    spoilt = table.set_column(2, "distance", distances)
    estimates, rejected = filter_table(spoilt, config, model=with_h(DIVER, h))
    assert_same(estimates, filter_table(table.filter(~is_bad), config, model=DIVER).estimates)
    assert len(rejected) == is_bad.sum()
    for row in rejected.to_pylist():
        assert row["reason"] in ("model_error", "duplicate")
    assert "h of the measurement of distance" in rejected["message"][-1].as_py()
    assert cause in rejected["message"][-1].as_py()


def _fussy(function, at):
    def call(*arguments):
        if np.any(arguments[-1] == at):
            raise ValueError("not this one")
        return function(*arguments)

    return call


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (changed(f=_fussy(buoys.swim, 0.5)), "f raised ValueError('not this one')"),
        (changed(f=lambda x, dt: x / (dt[..., None] != 0.5)), "f is not finite"),
        (changed(unit_noise=_fussy(buoys.unit_noise, 0.5)), "unit_noise raised"),
        (changed(unit_noise=lambda dt: np.eye(4) * (dt - 0.75)), "gave no covariance"),
    ],
)
def test_an_interval_that_the_motion_fails_on_costs_that_row_alone(model, cause):
    rows = [ROW | {"time": time, "buoy_x": time} for time in (0, 1, 1.5, 3, 4)]
    estimates, rejected = filter_table(rows, model=model)
    assert_same(estimates, filter_table(rows[:2] + rows[3:], model=model).estimates)
    assert cause in rejected["message"][0].as_py()


def test_a_row_that_start_fails_on_passes_the_start_to_the_next():
    model = changed(start=lambda row: Gaussian(np.zeros(4), np.eye(4) * (1 / (row["buoy_x"] - 1))))
    rows = [ROW | {"time": time, "buoy_x": time} for time in range(4)]
    estimates, rejected = filter_table(rows, model=model)
    assert estimates["status"][0].as_py() == "init"
    assert estimates["segment_start"].to_pylist() == [estimates["time"][0].as_py()] * 2
    first, second = rejected["message"].to_pylist()
    assert "no covariance" in first
    assert "start raised ZeroDivisionError" in second


def level_model(h, f=lambda x, dt: x):
    return TrackModel(
        name="level",
        state=["x"],
        f=f,
        unit_noise=lambda dt: dt * np.eye(1),
        start=lambda row: Gaussian([10.0], [[4.0]]),
        measurements=[Measurement(columns=["y"], sigmas=[0.01], h=h)],
    )


def _strict_root(x, row):
    with np.errstate(invalid="raise"):
        return np.sqrt(x)


@pytest.mark.parametrize("h", [lambda x, row: np.sqrt(x), _strict_root])
def test_points_outside_the_domain_of_h_cost_nothing(h):
    rows = [{"track_id": 1, "time": t, "y": -50 if t == 10 else 4} for t in range(20)]
    estimates, rejected = filter_table(rows, model=level_model(h))
    assert len(rejected) == 0
    assert estimates["x"][-1].as_py() == pytest.approx(16, abs=0.1)


def test_a_state_that_f_cannot_leave_costs_one_row_and_starts_afresh():
    model = level_model(lambda x, row: x, lambda x, dt: np.where(x < 12.5, x + 1, np.nan))
    rows = [{"track_id": 1, "time": t, "y": y} for t, y in enumerate([10, 11, 12, 13, 14, 10, 11])]
    estimates, rejected = filter_table(rows, model=model)
    assert estimates["status"].to_pylist() == ["init", *["updated"] * 3, "init", "updated"]
    assert len(rejected) == 1


def test_functions_may_write_into_their_arguments():
    def swim(x, dt):
        x[..., :2] += dt[..., None] * x[..., 2:]
        dt[:] = 0
        return x

    def distance(x, row):
        found = buoys.distance(x, row)
        x[:], row["buoy_x"][:] = 0, 0
        return found

    found = filter_table(dives(), model=with_h(changed(f=swim), distance)).estimates
    assert_same(found, filter_table(dives(), model=DIVER).estimates)


def test_a_model_that_does_not_fit_is_warned_of():
    rows = [{"track_id": 1, "time": t, "y": 10 if t % 6 else 1e9} for t in range(60)]
    with pytest.warns(UserWarning, match="f, h or start may not fit"):
        filter_table(rows, model=level_model(lambda x, row: x))
