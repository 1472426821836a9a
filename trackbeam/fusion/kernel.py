"""The compiled loop of fusion: for each sighting, one row that combines its target's members.

Each radar's latest sighting is carried to the row's time and weighted by the inverse of its
covariance. That includes the radar's slow error, so the weights hardly change from one report to
the next, and what is left of the radars' biases does not show as a zigzag. A radar's weight also
fades in when its track joins, and fades out when it falls silent, so a hand-over makes no jump.
"""

import math
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.fusion.association import (
    LONGEST_MEMORY,
    assign,
    disagreement,
    is_consistent,
    link_members,
)
from trackbeam.fusion.gaussians import (
    NOTHING,
    Gaussian,
    accumulated,
    axes,
    carried,
    inverted,
    own_gaussian,
)
from trackbeam.fusion.members import NONE, Picture, Records
from trackbeam.fusion.sightings import COVARIANCE, HEIGHT, NOISE_LEVEL, POSITION, VELOCITY
from trackbeam.times.units import SECOND

FUSED_VALUES = NOISE_LEVEL  # A row has a sighting's values up to this one.
# In seconds. A sighting has its full weight for one turn of the slowest radars, and none after
# three. Fading in takes as long again, which spreads a hand-over across several rows.
_FULL_WEIGHT_FOR, _NO_WEIGHT_AFTER, _FADE_IN = 12.0, LONGEST_MEMORY / SECOND, 40.0
_FIRST_WEIGHT = 0.05
# The radars' errors are not independent, as all their filters lag behind the same manoeuvres. The
# mean of n errors with a given correlation has 1 + (n - 1) times it as much variance as it would
# otherwise. Chosen so that simulated networks get an honest covariance.
_CORRELATIONS = (0.2, 0.8)  # Of positions, and of velocities.


class Rows(NamedTuple):
    """The fused rows, with codes for their texts."""

    values: Floats  # (FUSED_VALUES, n)
    targets: Indices
    identities: Indices
    callsigns: Indices
    sensor_ends: Indices  # Row i's sensors are sensors[sensor_ends[i]:sensor_ends[i + 1]].
    sensors: Indices


@compiled
def fuse_sightings(picture: Picture, sightings: Records, sensor_count: int, gap: int) -> Rows:
    """Apply the sightings in their order. `gap` is --max-gap in microseconds."""
    count, members = len(sightings), picture.members
    values, codes = np.empty((FUSED_VALUES, count)), np.empty((3, count), np.int64)
    ends, sensors = np.zeros(count + 1, np.int64), np.empty(count + sensor_count, np.int64)
    chosen, weights = np.empty(sensor_count, np.int64), np.empty(sensor_count)
    link_members(picture)
    for index in range(count):
        assign(picture, sightings, index, gap)
        number = sightings[index]["member"]
        used = _choose(picture, number, chosen, weights)
        _combine(picture, number, chosen, weights, used, values, index)
        _combine_heights(picture, number, chosen, weights, used, values, index)

        if ends[index] + used > len(sensors):
            sensors = np.concatenate((sensors, sensors))
        callsign = members[number]["callsign"]
        for at in range(used):
            sensors[ends[index] + at] = members[chosen[at]]["sensor"]
            if callsign == NONE:
                callsign = members[chosen[at]]["callsign"]
        ends[index + 1] = ends[index] + used
        codes[0, index], codes[1, index] = members[number]["target"], members[number]["identity"]
        codes[2, index] = callsign
    return Rows(values, codes[0], codes[1], codes[2], ends, sensors[: ends[count]])


@inlined
def _choose(picture: Picture, number: int, chosen: Indices, weights: Floats) -> int:
    """List the members that make a row, one for each radar, and return how many they are.

    The member that has just reported is left out while the others contradict it.
    """
    members = picture.members
    member, used = members[number], 0
    next_number = picture.targets[member["target"]]["first_member"]
    while next_number != NONE:
        other_number, other = next_number, members[next_number]
        next_number, age = other["next_of_target"], member["time"] - other["time"]
        if other["misses"] or abs(age) >= LONGEST_MEMORY:
            continue
        if other_number != number and member["misses"] == 0:
            if other["sensor"] == member["sensor"]:
                continue
            if not is_consistent(disagreement(picture.values, member["row"], other["row"], age)):
                continue
        if used and members[chosen[used - 1]]["sensor"] == other["sensor"]:
            if members[chosen[used - 1]]["time"] >= other["time"]:
                continue
            used -= 1
        fading_in = _FIRST_WEIGHT + abs(member["time"] - other["joined"]) / SECOND / _FADE_IN
        fading_out = (_NO_WEIGHT_AFTER - abs(age) / SECOND) / (_NO_WEIGHT_AFTER - _FULL_WEIGHT_FOR)
        chosen[used], weights[used] = other_number, min(fading_in, 1.0) * min(fading_out, 1.0)
        used += 1
    if used == 0:
        chosen[0], weights[0], used = number, 1.0, 1
    return used


@inlined
def _combine(
    picture: Picture,
    number: int,
    chosen: Indices,
    weights: Floats,
    used: int,
    out: Floats,
    index: int,
) -> None:
    """P = (Σ w Pᵢ⁻¹)⁻¹ and x = P Σ w Pᵢ⁻¹ xᵢ, with the weights scaled so that the largest is 1."""
    values, member = picture.values, picture.members[number]
    fused, radars = own_gaussian(values, member["row"]), 1.0
    if used > 1 or chosen[0] != number:
        largest, total, total_weight = 0.0, NOTHING, 0.0
        for at in range(used):
            largest = max(largest, weights[at])
        for at in range(used):
            other = picture.members[chosen[at]]
            dt = (member["time"] - other["time"]) / SECOND
            information = inverted(carried(values, other["row"], member["row"], dt))
            total = accumulated(total, information, weights[at] / largest)
            total_weight += weights[at] / largest
        total = inverted(total)
        if math.isfinite(total[0][0] + total[1][0]):  # A covariance may be singular.
            fused, radars = total, total_weight
    _write(values, member["row"], fused, radars, out, index)


@inlined
def _write(
    values: Floats, row: int, fused: Gaussian, radars: float, out: Floats, index: int
) -> None:
    p, v, a, b, c = fused
    east, north = axes(values, row)
    for axis in range(3):
        moved = p[0] * east[axis] + p[1] * north[axis]
        out[POSITION + axis, index] = values[row, POSITION + axis] + moved
    out[VELOCITY, index], out[VELOCITY + 1, index] = v
    position, velocity = 1 + _CORRELATIONS[0] * (radars - 1), 1 + _CORRELATIONS[1] * (radars - 1)
    both = math.sqrt(position * velocity)
    for at, entry in enumerate((a[0], a[1], a[3])):
        out[COVARIANCE + at, index] = position * entry
    for at, entry in enumerate(b):
        out[COVARIANCE + 3 + at, index] = both * entry
    for at, entry in enumerate((c[0], c[1], c[3])):
        out[COVARIANCE + 7 + at, index] = velocity * entry


@inlined
def _combine_heights(
    picture: Picture,
    number: int,
    chosen: Indices,
    weights: Floats,
    used: int,
    out: Floats,
    index: int,
) -> None:
    """A weighted mean of the heights, and of their covariances too.

    Secondary radars all repeat one altimeter, so that more of them make a height no surer.
    """
    values, time = picture.values, picture.members[number]["time"]
    for at in range(HEIGHT, FUSED_VALUES):
        out[at, index] = math.nan
    total = 0.0
    for at in range(used):
        other = picture.members[chosen[at]]
        row, dt = other["row"], (time - other["time"]) / SECOND
        z, vz, zz = values[row, HEIGHT], values[row, HEIGHT + 1], values[row, HEIGHT + 2]
        z_vz, vz_vz = values[row, HEIGHT + 3], values[row, HEIGHT + 4]
        if not math.isnan(vz):
            z, zz, z_vz = z + dt * vz, zz + dt * (2 * z_vz + dt * vz_vz), z_vz + dt * vz_vz
        if math.isnan(z):
            continue
        weight = weights[at] / (zz + 1.0)
        total += weight
        for field, value in enumerate((z, vz, zz, z_vz, vz_vz)):
            mean = out[HEIGHT + field, index]
            if math.isnan(mean):
                out[HEIGHT + field, index] = value
            elif not math.isnan(value):
                out[HEIGHT + field, index] = mean + weight / total * (value - mean)
