"""Decoded rows to checked detections and rejected rows, with counts of all else."""

from collections import Counter

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.config import Config
from trackbeam.formats.asterix import uaps
from trackbeam.formats.asterix.chains import Chains
from trackbeam.formats.asterix.fields import KEPT_FIELDS, Fields
from trackbeam.formats.asterix.flags import Flags
from trackbeam.formats.asterix.scanner import Damage, Piece
from trackbeam.formats.asterix.texts import encoded
from trackbeam.formats.asterix.uaps import ABSENT, Rows
from trackbeam.formats.reports import check_reports
from trackbeam.schema.columns import nan_as_null
from trackbeam.schema.detections import (
    ADDRESS,
    CALLSIGN,
    MARK_TYPE,
    TIMESTAMP,
    Mark,
    Reading,
    rejected_rows,
)
from trackbeam.schema.sigmas import sites_of
from trackbeam.times.times_of_day import NO_TIME, DayClock
from trackbeam.times.units import DAY_SECONDS, TICKS_A_SECOND
from trackbeam.tracking.received import RECEIVED, received_column

_NO_SITES = Config()
_IDENTITY_NAMES = {
    None: "track number, address or usable squawk",
    "number": "track number",
    "address": "address",
    "squawk": "usable squawk",
}
_BAD_TIME = (
    "The plot's time of day is missing or past 24 hours, or it is truncated (CAT001) and no "
    "CAT002 message of its radar completes it."
)
_BEYOND_RANGE = "The plot is said to be past 256 NM, but no extended range (ERR) says how far."
_NOT_PLACED = (
    "The report has only a latitude and longitude (I010/041). They must be on the Earth, and need "
    "--site LAT,LON,HEIGHT_M."
)
_UNTIMED = (
    "Some CAT001 plots of {source} carry no time; they were given that of their radar's last "
    "timed message, or else of their arrival."
)


def to_reading(
    piece: Piece, source: str, config: Config, clock: DayClock, chains: Chains
) -> Reading:
    """A piece whose CAT001 times have been restored, as detections and rejected rows."""
    rows, places, arrivals = piece.rows, piece.places, piece.arrivals
    is_report = _are_reports(rows)
    passed_over = Counter(piece.passed_over)
    if not is_report.all():
        passed_over += _count_others(rows[~is_report])
        rows = rows.T.compress(is_report, axis=1).T  # Each column stays contiguous.
        places, arrivals = places[is_report], arrivals[is_report]

    micros = timestamps(rows, arrivals, source, config, clock.for_rows(places))
    reading = _checked(rows, micros, places, source, config, chains)
    if piece.damage:
        reading.rejected = pa.concat_tables([reading.rejected, _damaged(piece.damage, source)])
    reading.passed_over = passed_over
    reading.notices = piece.notices + clock.take_notices() + _unused_sites(piece, config)
    untimed = (rows[:, uaps.CATEGORY] == 1) & (micros != NO_TIME)
    if untimed.any() and (rows[untimed, uaps.SHORT_TIME] == ABSENT).any():
        reading.notices += (_UNTIMED.format(source=source),)
    return reading


def timestamps(
    rows: Rows, arrivals: Floats, source: str, config: Config, clock: DayClock
) -> Indices:
    """Unix microseconds or NO_TIME. The day is from --date, else the nearest to the arrival."""
    ticks = rows[:, uaps.TIME]
    seconds = np.where((ticks >= 0) & (ticks < (DAY_SECONDS + 1) * TICKS_A_SECOND), ticks, np.nan)
    seconds /= TICKS_A_SECOND
    sensors = encoded(rows[:, uaps.SENSOR])
    return clock.recorded(seconds, arrivals, sensors, source, by_arrival=config.date is None)


def _is_service(rows: Rows) -> Mask:
    categories = rows[:, uaps.CATEGORY]
    return (categories == 2) | (categories == 34) | (rows[:, uaps.MESSAGE_TYPE] > 1)


def _are_reports(rows: Rows) -> Mask:
    """Target reports, less CAT001's and CAT048's that have only their tracker's x and y."""
    is_record, has_position = rows[:, uaps.KIND] == uaps.RECORD, uaps.have_position(rows)
    chosen = is_record & (has_position | ~_is_service(rows))
    elsewhere = np.flatnonzero(chosen & ~has_position & (rows[:, uaps.OTHER_POSITION] != ABSENT))
    if len(elsewhere):  # One that coasts or ends a track has no measured position anyway.
        flags = Flags(rows[elsewhere])
        chosen[elsewhere] = flags.extrapolated | flags.ends_track
    return chosen


def _checked(
    rows: Rows, micros: Indices, places: Indices, source: str, config: Config, chains: Chains
) -> Reading:
    plots, has_position = Fields(rows), uaps.have_position(rows)
    flags, sensors = plots.flags, plots.sensor_ids()
    ranges, azimuths = plots.ranges(), plots.azimuths()
    heights, from_site, is_flight_level = plots.heights(config)
    is_placed = has_position & (plots.column(uaps.RHO) == ABSENT)
    if len(placed := np.flatnonzero(is_placed)):
        sites = sites_of(sensors.take(placed), len(placed), config)
        ranges[placed], azimuths[placed] = plots.placed(placed, heights[placed], sites)
    unmeasured = flags.extrapolated | ~has_position
    no_time = micros == NO_TIME
    usable = np.where(unmeasured, flags.ends_track, ~np.isnan(ranges)) & ~no_time
    clashing = chains.clashes(plots, micros, ranges, azimuths, usable)
    decoded = {name: getattr(plots, name) for name in config.keep if name in KEPT_FIELDS.names}
    columns = {
        "track_id": plots.track_ids(config.track_by, clashing),
        "time": pa.array(micros, TIMESTAMP, mask=no_time if no_time.any() else None),
        "range_m": ranges,
        "azimuth_deg": azimuths,
        "sensor_id": sensors,
        "height_m": nan_as_null(heights),
        CALLSIGN: plots.callsign,
        ADDRESS: plots.address,
    }
    if (by_site := is_placed | from_site).any():
        columns[RECEIVED] = received_column(by_site, *_as_sent(Fields(rows[by_site])))
    is_unvalidated, is_garbled = plots.squawk_doubts()
    marks = np.zeros(len(rows), MARK_TYPE)
    for mark, holds in (
        (Mark.ENDS_TRACK, flags.ends_track),
        (Mark.NO_DETECTION, unmeasured),
        (Mark.NOT_A_TARGET, flags.is_false_target),
        (Mark.SIMULATED, flags.is_simulated),
        (Mark.PLACED, is_placed),
        (Mark.FROM_RADAR_HEIGHT, from_site),
        (Mark.FLIGHT_LEVEL, is_flight_level),
        (Mark.SQUAWK_NOT_VALIDATED, is_unvalidated),
        (Mark.SQUAWK_GARBLED, is_garbled),
    ):
        marks |= holds * MARK_TYPE(mark)

    def explain(row: int, reason: str) -> str:
        if reason == "no_track_id":
            return f"The plot has no {_IDENTITY_NAMES[config.track_by]}."
        if no_time[row]:
            return _BAD_TIME
        return _NOT_PLACED if is_placed[row] else _BEYOND_RANGE

    return check_reports(columns, marks, decoded, places, source, config, explain)


def _as_sent(plots: Fields) -> tuple[Floats, Floats, Floats]:
    """Each plot's two numbers of position and its height, before any site is applied to them."""
    is_polar = plots.column(uaps.RHO) != ABSENT
    return (
        np.where(is_polar, plots.ranges(), plots.column(uaps.OTHER_POSITION)),
        np.where(is_polar, plots.azimuths(), plots.column(uaps.OTHER_POSITION_END)),
        plots.heights(_NO_SITES)[0],
    )


def _count_others(rows: Rows) -> Counter[str]:
    is_record = rows[:, uaps.KIND] == uaps.RECORD
    counts: Counter[str] = Counter()
    for category, count in Counter(rows[~is_record, uaps.CATEGORY].tolist()).items():
        words = (f"CAT{category:03}", uaps.FOREIGN.get(category), "blocks")
        counts[" ".join(filter(None, words))] = count
    rows = rows[is_record]
    is_service = _is_service(rows)
    for wording, chosen in {
        "service messages": is_service,
        "reports with only a calculated Cartesian position": ~is_service,
    }.items():
        by_category = np.bincount(rows[chosen, uaps.CATEGORY])
        for category in np.flatnonzero(by_category):
            counts[f"CAT{category:03} {wording}"] = int(by_category[category])
    return counts


def _unused_sites(piece: Piece, config: Config) -> tuple[str, ...]:
    unused = {sensor: site for sensor, site in piece.sites if not config.radar(sensor).site}
    return tuple(
        f"Radar {sensor} states its site, {latitude:.5f},{longitude:.5f},{height:.0f}, which was "
        "not used; give it with --site, or for that radar in --config."
        for sensor, (latitude, longitude, height) in unused.items()
    )


def _damaged(damage: list[Damage], source: str) -> pa.Table:
    places, messages, contents, *_ = zip(*sorted(damage), strict=True)
    columns = {"place": places, "message": messages, "raw": [content.hex() for content in contents]}
    return rejected_rows(len(damage), {**columns, "reason": "damaged", "source": source})
