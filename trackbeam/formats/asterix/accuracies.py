"""The accuracy that a fix states, as a standard deviation on each axis."""

import numpy as np

from trackbeam.arrays import Floats, Mask
from trackbeam.formats.asterix import uaps
from trackbeam.formats.asterix.fix_items import Items
from trackbeam.formats.asterix.uaps import ABSENT, Rows
from trackbeam.formats.reports import RADIUS_OF_95_PERCENT

_MILE = 1852.0
_METRES_A_DEGREE = 111_200.0


def _sigmas(*radii_m: float) -> Floats:
    """For each of 16 codes, from the radii of code 1 onwards. The other codes say "unknown"."""
    radii = np.full(16, np.nan)
    radii[1 : 1 + len(radii_m)] = radii_m
    return radii / RADIUS_OF_95_PERCENT


# ADS-B's categories of uncertainty (version 0) and of accuracy (later versions) are each a radius
# that holds 95% of positions.
_NUCP = _sigmas(*(miles * _MILE for miles in (10, 5, 1, 0.5, 0.25, 0.1, 0.05)), 10, 3)
_NACP = _sigmas(*(miles * _MILE for miles in (10, 4, 2, 1, 0.5, 0.3, 0.1, 0.05)), 30, 10, 3)
# A category of integrity is a radius that holds next to all. Version 0 takes that to be twice the
# radius of 95%.
_NIC = _sigmas(*(miles * _MILE for miles in (20, 8, 4, 2, 1, 0.6, 0.2, 0.1)), 75, 25, 7.5) / 2


def stated_sigmas(items: Items, latitudes: Floats) -> tuple[Floats, Mask]:
    """Metres or NaN; and which reports say outright that their accuracy is unknown."""
    categories, sigmas = items.rows[:, uaps.CATEGORY], np.full(len(latitudes), np.nan)
    for category, read in ((20, _of_multilateration), (21, _of_adsb), (62, _of_system_tracks)):
        if (is_own := categories == category).any():
            np.copyto(sigmas, read(items, latitudes), where=is_own)
    return sigmas, (categories == 21) & items.has(uaps.ACCURACY) & np.isnan(sigmas)


def _of_adsb(items: Items, _latitudes: Floats) -> Floats:
    starts = items.rows[:, uaps.ACCURACY]
    sigmas = _NUCP[items.octets(starts + 1) & 15]  # The old editions' PA.
    if (is_new := items.rows[:, uaps.LAYOUT] == uaps.ADSB_2).any():
        first, second = (octet >> 1 & 15 for octet in items.extents(starts, 2))
        version = items.octets(items.rows[:, uaps.VERSION]) >> 3 & 7
        is_later = items.has(uaps.VERSION) & (version > 0)
        otherwise = np.where(is_later, _NIC[first], _NUCP[first])
        sigmas = np.where(is_new, _first_known(_NACP[second], otherwise), sigmas)
    return np.where(starts == ABSENT, np.nan, sigmas)


def _of_multilateration(items: Items, latitudes: Floats) -> Floats:
    _, in_plane = items.subfields(items.rows[:, uaps.ACCURACY], (6, 6))
    sigmas = _mean_sigma(items, in_plane, 0.25, 0.25)
    if items.has(uaps.EXPANSION).any():  # Its first item, PA, supersedes I020/500.
        starts = items.rows[:, uaps.EXPANSION]
        ends = starts + items.octets(starts)
        has_accuracy = (starts != ABSENT) & (items.octets(starts + 1) & 0x80 != 0)
        subfields = items.subfields(np.where(has_accuracy, starts + 2, ABSENT), (6, 6, 2, 6))
        _, in_plane, _, in_degrees = (np.where(at + 6 <= ends, at, ABSENT) for at in subfields)
        sigmas = _first_known(_either_sigma(items, in_plane, 0.25, in_degrees, latitudes), sigmas)
    return sigmas


def _of_system_tracks(items: Items, latitudes: Floats) -> Floats:
    in_plane, _, in_degrees = items.subfields(items.rows[:, uaps.ACCURACY], (4, 2, 4), 2)
    return _either_sigma(items, in_plane, 0.5, in_degrees, latitudes)


def _either_sigma(
    items: Items, in_plane: Rows, unit: float, in_degrees: Rows, latitudes: Floats
) -> Floats:
    """That of x and y, or else that of the latitude and the longitude."""
    sigmas = _mean_sigma(items, in_plane, unit, unit)
    if (in_degrees == ABSENT).all():
        return sigmas
    north = _METRES_A_DEGREE * 180 / 2**25
    east = north * np.cos(np.radians(np.nan_to_num(latitudes)))
    return _first_known(sigmas, _mean_sigma(items, in_degrees, north, east))


def _mean_sigma(
    items: Items, starts: Rows, first_unit: float, second_unit: Floats | float
) -> Floats:
    """The root mean square of two axes' sigmas. Systems that work none out send zeros."""
    first = items.unsigned(starts, 2) * first_unit
    second = items.unsigned(starts + 2, 2) * second_unit
    sigmas = np.sqrt((first * first + second * second) / 2)
    return np.where((starts == ABSENT) | (sigmas == 0), np.nan, sigmas)


def _first_known(preferred: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isnan(preferred), otherwise, preferred)
