"""Where the tracks of a user's model are expected to be, from the last estimate of each."""

import numpy as np
import pyarrow as pa

from trackbeam.config import Config
from trackbeam.filters.general.carrying import carried
from trackbeam.schema.detections import TIMESTAMP, microseconds
from trackbeam.schema.model_estimates import pairs
from trackbeam.times.units import SECOND
from trackbeam.tracking.models.users import gaussian_columns

_OF_THE_TARGET = ("track_id", "sensor_id", "segment_start", "time", "noise_level")


def predicted_by_model(estimates: pa.Table, time: int, config: Config) -> pa.Table:
    """As `prediction.predicted`. A track that the model cannot carry so far has nulls."""
    model, count, n = config.model, len(estimates), len(config.model.state)
    mean, cov = np.empty((count, n)), np.empty((count, n, n))
    for at, name in enumerate(model.state):
        mean[:, at] = estimates[name].to_numpy()
    for name, i, j in pairs(model.state, "cov"):
        cov[:, i, j] = cov[:, j, i] = estimates[name].to_numpy()
    seconds, levels = (time - microseconds(estimates)) / SECOND, estimates["noise_level"].to_numpy()
    found = gaussian_columns(model, *carried(model, mean, cov, levels, seconds))
    columns = {
        name: pa.array(found[name], from_pandas=True) if name in found else estimates[name]
        for name in estimates.column_names
        if name in found or name in (*_OF_THE_TARGET, *config.keep)
    }
    columns["time"] = pa.repeat(pa.scalar(time, TIMESTAMP), count)
    return pa.table(columns | {"last_plot_time": estimates["time"]})
