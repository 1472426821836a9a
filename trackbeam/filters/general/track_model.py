"""A user's own motion and sensors, as the pipeline takes them."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.errors import TrackbeamError
from trackbeam.filters.algebra.model import Gaussian

LARGEST_STATE = 32  # A track's record then takes 140 kB, and an estimate 560 columns.


@dataclass(frozen=True, kw_only=True, eq=False)
class Measurement:
    """One kind of measurement. A row applies each kind whose `columns` and `uses` it has.

    Args:
        columns: The input columns that hold the measured values.
        sigmas: Roughly the standard deviation of each one's error. Each track refines them.
        h: `h(x, row)` gives the values that the state `x` would measure, on the last axis.
            `row[name]` broadcasts against `x[..., 0]`.
        uses: Other columns of numbers that `h` needs, such as where the sensor was.
        residual: `residual(a, b)` is `a - b` for values on the last axis. Give it to wrap angles.

    Example:
        >>> depth = trackbeam.Measurement(columns=["depth"], sigmas=[2], h=lambda x, _: x[..., :1])
    """

    columns: Sequence[str]
    sigmas: Sequence[float]
    h: Callable[[Floats, Mapping[str, Floats]], Floats]
    uses: Sequence[str] = ()
    residual: Callable[[Floats, Floats], Floats] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", _names(self.columns, "A Measurement's columns"))
        object.__setattr__(self, "uses", _names(self.uses, "A Measurement's uses", least=0))
        try:
            sigmas = np.array(self.sigmas, float)
        except (TypeError, ValueError):
            sigmas = np.empty(0)
        if sigmas.shape != (len(self.columns),) or not all(1e-100 < s < 1e100 for s in sigmas):
            raise TrackbeamError(
                f"The sigmas of {self.label} must be a list with one positive number for each "
                f"column, not {self.sigmas!r}."
            )
        object.__setattr__(self, "sigmas", tuple(sigmas.tolist()))
        _require_functions(self, self.label, "h", *["residual"] * (self.residual is not None))

    @functools.cached_property
    def label(self) -> str:
        """How messages speak of it."""
        return f"the measurement of {' and '.join(self.columns)}"

    @functools.cached_property
    def needs(self) -> tuple[str, ...]:
        """The columns that a row must have for it."""
        return tuple(dict.fromkeys([*self.columns, *self.uses]))


@dataclass(frozen=True, kw_only=True, eq=False)
class TrackModel:
    """How your targets move and are measured, in plain NumPy. docs/models.md is the guide.

    Args:
        name: It is stored with the tracks, and another model is refused on a restore.
        state: A name for each number of the state. They become the estimates' columns.
        f: `f(x, dt)` moves states on by `dt` seconds. The state is the last axis of `x`, and `dt`
            broadcasts against `x[..., 0]`.
        unit_noise: `unit_noise(dt)` is the process noise Q at a level of 1, for one number `dt`.
            The level is learnt.
        start: `start(row)` is the `trackbeam.filters.Gaussian` of the state at a track's first
            row, which it is given as a dict.
        measurements: Each kind of `Measurement` that a row may hold.

    Example:
        >>> import numpy as np
        >>> from trackbeam.filters import Gaussian
        >>> depth = trackbeam.Measurement(columns=["depth"], sigmas=[2], h=lambda x, _: x[..., :1])
        >>> drift = trackbeam.TrackModel(
        ...     name="drift",
        ...     state=["z"],
        ...     f=lambda x, dt: x,
        ...     unit_noise=lambda dt: dt * np.eye(1),
        ...     start=lambda row: Gaussian(np.array([row["depth"]]), 4 * np.eye(1)),
        ...     measurements=[depth],
        ... )
        >>> rows = [{"track_id": "a", "time": time, "depth": 30.0} for time in range(3)]
        >>> round(trackbeam.filter_table(rows, model=drift).estimates["z"][-1].as_py())
        30
    """

    name: str
    state: Sequence[str]
    f: Callable[[Floats, Floats], Floats]
    unit_noise: Callable[[float], Floats]
    start: Callable[[dict[str, Any]], Gaussian]
    measurements: Sequence[Measurement]

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name):
            raise TrackbeamError(f"A TrackModel's name must be text, not {self.name!r}.")
        object.__setattr__(self, "state", _names(self.state, f"The state of {self.label}"))
        if len(self.state) > LARGEST_STATE:
            raise TrackbeamError(
                f"The state of {self.label} has {len(self.state)} numbers, and the limit is "
                f"{LARGEST_STATE}."
            )
        _require_functions(self, self.label, "f", "unit_noise", "start")
        kinds = self.measurements if isinstance(self.measurements, Sequence) else ()
        if not (kinds and all(isinstance(kind, Measurement) for kind in kinds)):
            raise TrackbeamError(
                f"The measurements of {self.label} must be a list of one trackbeam.Measurement or "
                f"more, not {self.measurements!r}."
            )
        object.__setattr__(self, "measurements", tuple(kinds))

    @property
    def label(self) -> str:
        """How messages speak of it."""
        return f"the model {self.name!r}"

    @property
    def measured(self) -> tuple[str, ...]:
        """The columns of all its measurements."""
        return tuple(dict.fromkeys(name for kind in self.measurements for name in kind.columns))

    @property
    def inputs(self) -> tuple[str, ...]:
        """Those, and the columns that they use."""
        return tuple(dict.fromkeys(name for kind in self.measurements for name in kind.needs))

    @property
    def identity(self) -> dict[str, Any]:
        """What stored tracks depend on, as JSON values. The functions and sigmas may change."""
        kinds = [list(kind.columns) for kind in self.measurements]
        return {"name": self.name, "state": list(self.state), "measurements": kinds}


def _names(value: Any, subject: str, least: int = 1) -> tuple[str, ...]:
    is_list = isinstance(value, Sequence) and not isinstance(value, str)
    names = tuple(value) if is_list else ()
    are_names = all(isinstance(name, str) and name for name in names)
    if not (is_list and are_names and least <= len(names) == len(set(names))):
        raise TrackbeamError(f"{subject} must be a list of different names, not {value!r}.")
    return names


def _require_functions(holder: object, label: str, *names: str) -> None:
    for name in names:
        if not callable(value := getattr(holder, name)):
            raise TrackbeamError(f"The {name} of {label} must be a function, not {value!r}.")
