"""The estimates of a user's TrackModel, whose columns take their names from the model's state."""

import functools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.schema.detections import TIMESTAMP

# The `status` field has the model's name under this key, so that a table or a file tells by itself
# that it holds no radar's estimates, whatever the user has called the state.
_MODEL_KEY = b"trackbeam.model"
MEASURED, LEARNT_SIGMA = "measured_{}", "learnt_{}_sigma"
_AS_READ = ("track_id", "time", "sensor_id")


def pairs(state: Sequence[str], prefix: str) -> Iterator[tuple[str, int, int]]:
    """The column, row and column index of each entry in a matrix's upper triangle."""
    for i, first in enumerate(state):
        for j in range(i, len(state)):
            yield f"{prefix}_{first}_{state[j]}", i, j


def no_model_estimates(config: Config, kept: tuple[tuple[str, pa.DataType], ...]) -> pa.Table:
    """An empty table of the estimates of `config.model`."""
    model = config.model
    return _no_estimates(model.name, model.state, model.measured, config.posterior, kept)


def model_name(schema: pa.Schema) -> str | None:
    """The name of the user's model that these estimates are of, if any."""
    at = schema.get_field_index("status")
    name = (schema.field(at).metadata or {}).get(_MODEL_KEY) if at >= 0 else None
    return name and name.decode()


def lean_columns(model: Any) -> tuple[str, ...]:
    return (*_AS_READ, "segment_start", "status", *model.state)


@functools.lru_cache(maxsize=64)
def _no_estimates(
    name: str,
    state: tuple[str, ...],
    measured: tuple[str, ...],
    posterior: bool,
    kept: tuple[tuple[str, pa.DataType], ...],
) -> pa.Table:
    def numbers(*names: str) -> list[pa.Field]:
        return [pa.field(each, pa.float64(), nullable=False) for each in names]

    def matrix(prefix: str) -> list[pa.Field]:
        return numbers(*(column for column, _, _ in pairs(state, prefix)))

    fields = [
        pa.field("track_id", pa.string(), nullable=False),
        *(pa.field(each, TIMESTAMP, nullable=False) for each in ("segment_start", "time")),
        *numbers(*state),
        *matrix("cov"),
        *numbers("noise_level", "nis"),
        pa.field("status", pa.string(), nullable=False, metadata={_MODEL_KEY: name}),
        pa.field("sensor_id", pa.string(), nullable=False),
        *(pa.field(MEASURED.format(each), pa.float64()) for each in measured),
        *(pa.field(LEARNT_SIGMA.format(each), pa.float64()) for each in measured),
    ]
    if posterior:
        fields += [*numbers(*(f"m_{each}" for each in state)), *matrix("m_cov"), *matrix("q")]
    own = Counter(field.name for field in fields)
    if twice := [column for column, count in own.items() if count > 1]:
        raise TrackbeamError(
            f"The estimates of the model {name!r} would have two columns called {twice[0]!r}; "
            "rename a part of its state."
        )
    for column, kind in kept:
        if column in _AS_READ:
            continue
        if column in own:
            raise TrackbeamError(
                f"--keep {column} clashes with the estimates' own {column}; rename it in the input."
            )
        fields.append(pa.field(column, kind))
    return pa.schema(fields).empty_table()
