"""Estimates as fusion sees them: a few columns, in a frame that all the radars share.

A radar's estimate lies in that radar's own plane. As a *sighting*, its position is Earth-centred,
and its velocity and covariance are east and north at the target. Where a radar has no site, its
plane is taken to be the shared frame, as it is when the input has sensor_x_m and sensor_y_m.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats
from trackbeam.config import Config, Radar
from trackbeam.errors import TrackbeamError
from trackbeam.estimate_fields import HEIGHT_FIELDS
from trackbeam.formats.geometry import EARTH_RADIUS_M
from trackbeam.formats.schema import CALLSIGN, TIMESTAMP, optional_numbers
from trackbeam.fusion.earth import earth_centred
from trackbeam.fusion.schema import COVARIANCE_FIELDS

# Where each number stands in a sighting's `values`. This layout is part of the stored state.
POSITION = 0  # Three numbers.
VELOCITY = 3  # Two.
COVARIANCE = 5  # Ten, as in COVARIANCE_FIELDS.
HEIGHT = 15  # Five, as in HEIGHT_FIELDS; NaN where unknown.
NOISE_LEVEL = 20
SLACK = 21  # One sigma, in metres, of the error that its covariance may not know of.
ON_EARTH = 22  # 1 if the position is Earth-centred, and 0 if it is x, y and 0.
VALUES = 23

SIGHTINGS = pa.schema(
    [
        ("time", TIMESTAMP),
        ("segment_start", TIMESTAMP),
        *((name, pa.string()) for name in ("sensor_id", "track_id", "identity", CALLSIGN)),
        ("values", pa.list_(pa.float64(), VALUES)),
    ]
)

# The settings that registration finds. A radar that has any of them counts as registered.
OFFSET_NAMES = ("range_offset", "range_gain", "azimuth_offset", "time_offset")
SLOW_SIGMA_NAMES = ("slow_range_sigma", "slow_cross_sigma", "slow_azimuth_sigma")

# Slack, as a share of the range. 0.001 is the arc of 0.06°, about a monopulse radar's accuracy.
_SLACK_SHARE = 0.001
_LEAST_SLACK_M = 10.0
# A radar that is not registered is taken to be out by about 0.1°, and may be out by a few times
# that. Without this error in its covariance, the track would swing to each radar as it reports.
_UNREGISTERED_ERROR_SHARE, _UNREGISTERED_SLACK_SHARE = 0.002, 0.004
_PLOT_HEIGHT_SIGMA_M = 30.0  # For filters that estimate no height. Mode C counts in 100 ft.


def is_registered(radar: Radar) -> bool:
    return any(getattr(radar, name) is not None for name in OFFSET_NAMES + SLOW_SIGMA_NAMES)


def identities(column: pa.ChunkedArray, name: str) -> pa.Array:
    """The --fuse-by column as text, in which case and padding do not count, and blank is null."""
    try:
        encoded = column.combine_chunks().dictionary_encode()
        texts = pc.utf8_upper(pc.utf8_trim_whitespace(encoded.dictionary.cast(pa.string())))
    except pa.ArrowException:
        raise TrackbeamError(
            f"--fuse-by needs a column of text or numbers, and {name!r} holds {column.type}."
        ) from None
    is_blank = pc.equal(texts, "")
    if pa.types.is_floating(column.type):
        is_blank = pc.is_nan(encoded.dictionary)
    return pc.if_else(is_blank, None, texts).take(encoded.indices)


def sightings_of(estimates: pa.Table, config: Config) -> pa.Table:
    """One sighting for each estimate. `config` holds the offsets that the estimates were given."""
    if not len(estimates):
        return SIGHTINGS.empty_table()
    if config.fuse_by not in estimates.column_names:
        raise TrackbeamError(f"The estimates have no column {config.fuse_by!r} for --fuse-by.")
    values = np.ascontiguousarray(_values(estimates, config).T)
    columns = {name: estimates[name] for name in SIGHTINGS.names[:4]}
    columns["identity"] = identities(estimates[config.fuse_by], config.fuse_by)
    columns[CALLSIGN] = estimates[CALLSIGN].cast(pa.string())
    columns["values"] = pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), VALUES)
    return pa.table(columns, schema=SIGHTINGS)


def values_of(sightings: pa.Table) -> Floats:
    """The numbers of some sightings, as an array of the shape (n, VALUES)."""
    return np.asarray(sightings["values"].combine_chunks().flatten()).reshape(-1, VALUES)


def _values(estimates: pa.Table, config: Config) -> Floats:
    def column(name: str) -> Floats:
        return optional_numbers(estimates, name, np.nan)

    values = np.zeros((VALUES, len(estimates)))
    names = {POSITION: ("x_m", "y_m"), VELOCITY: ("vx_mps", "vy_mps", *COVARIANCE_FIELDS)}
    for first, group in (names | {HEIGHT: (*HEIGHT_FIELDS, "noise_level")}).items():
        for row, name in enumerate(group, first):
            values[row] = column(name)
    height_m = column("height_m") if "height_m" not in config.keep else values[HEIGHT]
    is_unfiltered = np.isnan(values[HEIGHT]) & ~np.isnan(height_m)
    values[HEIGHT, is_unfiltered] = height_m[is_unfiltered]
    values[HEIGHT + 2, is_unfiltered] = _PLOT_HEIGHT_SIGMA_M**2

    if config.has_site:
        latitude = column("latitude_deg")
        values[ON_EARTH] = has_site = ~np.isnan(latitude)
        convergence = np.radians(column("true_heading_deg") - column("heading_deg"))
        _to_true_speed(values)
        _turn(values, np.where(has_site, convergence, 0.0))
        centred = earth_centred(latitude, column("longitude_deg"))
        np.copyto(values[POSITION:VELOCITY], centred, where=has_site)

    registered = [name for name, radar in config.radars.items() if is_registered(radar)]
    is_known = np.asarray(pc.is_in(estimates["sensor_id"], pa.array(registered, pa.string())))
    range_m = column("range_m")
    share = np.where(is_known, _SLACK_SHARE, _UNREGISTERED_SLACK_SHARE)
    values[SLACK] = _LEAST_SLACK_M + share * range_m
    unknown_variance = ~is_known * (_LEAST_SLACK_M + _UNREGISTERED_ERROR_SHARE * range_m) ** 2
    values[COVARIANCE] += unknown_variance
    values[COVARIANCE + 2] += unknown_variance
    return values


def _to_true_speed(values: Floats) -> None:
    """Undo the stretching of the radar's plane, which reaches 0.3 m/s for a distant airliner.

    The plane's radius is r = 2 sqrt(R (R + h)) sin(a / 2), for a target that is an angle a round
    the Earth at a height h. The target moves (R + h) da outwards, and (R + h) sin(a) dazimuth
    sideways. Dividing those by dr and r dazimuth gives the two factors below.
    """
    x, y, _, vx, vy = values[POSITION:COVARIANCE]
    lift = 1 + np.nan_to_num(values[HEIGHT]).clip(-1e5) / EARTH_RADIUS_M
    squared = x * x + y * y
    cos_half = np.sqrt(np.maximum(1 - squared / (4 * EARTH_RADIUS_M**2 * lift), 0.25))
    has_site = values[ON_EARTH] > 0
    outwards = np.where(has_site, np.sqrt(lift) / cos_half, 1.0)
    sideways = np.where(has_site, np.sqrt(lift) * cos_half, 1.0)
    extra = (outwards - sideways) * (x * vx + y * vy) / np.maximum(squared, 1.0)
    vx[:], vy[:] = sideways * vx + extra * x, sideways * vy + extra * y


def _turn(values: Floats, angle: Floats) -> None:
    """Add an angle to the velocity's heading, and turn the covariance with it."""
    cosine, sine = np.cos(angle), np.sin(angle)

    def turned(x: Floats, y: Floats) -> tuple[Floats, Floats]:
        return cosine * x + sine * y, cosine * y - sine * x

    values[VELOCITY], values[VELOCITY + 1] = turned(*values[VELOCITY:COVARIANCE])
    covariance = values[COVARIANCE:HEIGHT]
    # Each is a 2 by 2 block: of the position, of position with velocity, and of the velocity.
    for a, b, c, d in (0, 1, 1, 2), (3, 4, 5, 6), (7, 8, 8, 9):
        (xx, yx), (xy, yy) = turned(covariance[a], covariance[c]), turned(*covariance[[b, d]])
        covariance[c], covariance[d] = turned(yx, yy)
        covariance[a], covariance[b] = turned(xx, xy)
