"""Range rates on tracks that several sensors share.

Each sensor's rates are audited against its own ranges, as those of a lone radar are. So for that,
a sensor's plots of one track are taken out as a track of their own. A segment has room for the
audits of the first MOST_AUDITS sensors to give it a rate, and the rates of any others are not used.
"""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.config import Radar
from trackbeam.filters.blocks import DopplerPlots, some_plots
from trackbeam.filters.rates import audit
from trackbeam.filters.several.record import AUDIT_SIZE, AUDITS, MOST_AUDITS
from trackbeam.filters.several.reports import PLOT, Reports
from trackbeam.schema.detections import RANGE_RATE, microseconds, optional_numbers
from trackbeam.times.units import SECOND
from trackbeam.tracking.heights import Vertical
from trackbeam.tracking.models.interface import TrackRows
from trackbeam.tracking.range_rates import with_rates
from trackbeam.tracking.runs import held, previous
from trackbeam.tracking.tracks import DETECTION_VALUES, Tracks

# An audit's part of a track's row: its sensor's name or 0, that one's last plot, and its own row.
_NAME, _TIME, _X, _Y, _OWN = range(5)
_PLACE = [DETECTION_VALUES.index(name) for name in ("sensor_x_m", "sensor_y_m")]


def add_rates(
    reports: Reports, block: TrackRows, vertical: Vertical | None, radars: list[Radar]
) -> NDArray[np.int8]:
    """Fill in the reports' radial speeds, in place, and return the audits' finding on each row."""
    starts, done = block.starts, block.done
    has_rate = ~np.isnan(optional_numbers(block.detections, RANGE_RATE, np.nan))
    has_rate &= reports.kind == PLOT
    findings, names = np.zeros(len(has_rate), np.int8), reports.sensors.name[reports.sensor]
    for at in range(AUDITS, AUDITS + MOST_AUDITS * AUDIT_SIZE, AUDIT_SIZE):
        stored = block.tracks.states[:, at : at + AUDIT_SIZE]
        if not (has_rate.any() or stored[:, _NAME].any()):
            continue
        owners, is_first = _owners(block, names, has_rate, stored[:, _NAME])
        is_own, before = has_rate & (names == owners), stored.copy()
        last_owners = np.where(done > 0, owners[starts[:-1] + done - 1], before[:, _NAME])
        stored[:, _NAME] = last_owners
        for sensor in np.unique(reports.sensor[is_own]):
            rows = np.flatnonzero(is_own & (reports.sensor == sensor))
            tracks, after, doppler, findings[rows] = _audited(
                reports, block, vertical, rows, is_first[rows], before, radars[sensor]
            )
            is_kept = last_owners[tracks] == reports.sensors.name[sensor]
            stored[tracks[is_kept], _TIME:] = after[is_kept, _TIME:]
            east, north = np.sin(doppler.azimuth_rad), np.cos(doppler.azimuth_rad)
            own_speed = doppler.sensor_vx_mps * east + doppler.sensor_vy_mps * north
            reports.radial_speed[rows] = doppler.rate_mps + own_speed
            reports.radial_sigma[rows] = doppler.rate_sigma_mps
            reports.radial_variance[rows] = doppler.other_variance
        has_rate &= ~is_own
    return findings


def _owners(block: TrackRows, names: Floats, wants: Mask, stored: Floats) -> tuple[Floats, Mask]:
    """Who has an audit at each row, or 0; and the rows at which it is taken."""
    starts, is_new = block.starts, np.isinf(block.interval_s)
    is_taken = held(wants, wants | is_new, starts, stored > 0)
    is_first = wants & (is_new | ~previous(is_taken, starts, stored > 0))
    return held(np.where(is_first, names, 0.0), is_first | is_new, starts, stored), is_first


def _audited(
    reports: Reports,
    block: TrackRows,
    vertical: Vertical | None,
    rows: Indices,
    is_first: Mask,
    stored: Floats,
    radar: Radar,
) -> tuple[Indices, Floats, DopplerPlots, NDArray[np.int8]]:
    """For one sensor's `rows`: their tracks, those tracks' audits, and what `with_rates` gives."""
    tracks, firsts = np.unique(np.searchsorted(block.starts, rows, "right") - 1, return_index=True)
    starts, after = np.append(firsts, len(rows)), stored[tracks]
    done = np.searchsorted(rows, (block.starts[:-1] + block.done)[tracks]) - firsts
    detections: pa.Table = block.detections.take(rows)
    times = microseconds(detections).astype(float)
    interval_s = (times - previous(times, starts, after[:, _TIME])) / SECOND
    plots = some_plots(reports.plots, rows)
    plots.interval_s[:] = np.where(is_first, np.inf, interval_s)
    if vertical is not None:
        vertical = vertical._replace(
            filtered=vertical.filtered[:, rows], slant_m=vertical.slant_m[rows]
        )
    alone = Tracks.blank(block.tracks.keys.take(tracks), audit.STATE_SIZE)
    alone.history["detection"][:, _PLACE] = after[:, _X:_OWN]
    alone.states[:] = after[:, _OWN : _OWN + audit.STATE_SIZE]
    doppler, findings = with_rates(detections, plots, vertical, starts, alone, done, radar)
    after[:, _OWN : _OWN + audit.STATE_SIZE] = alone.states
    last = np.array([times, plots.sensor_x_m, plots.sensor_y_m])[:, firsts + done - 1]
    after[done > 0, _TIME:_OWN] = last.T[done > 0]
    return tracks, after, doppler, findings
