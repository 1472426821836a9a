"""Confirmed tracks take their plots, are lost, and are rejoined."""

import math

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.association import motion, traffic
from trackbeam.association.gating import ascending, candidates, score_before
from trackbeam.association.records import IRREGULAR, UNDECIDED, Record, Records
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.inlined import out_of_line

# Any target may vanish, about one in this many at each scan. So no score goes above its log.
SUREST = math.log(200.0)
_LOST = -4.0  # A track with a lower score takes no more plots, but may be rejoined.
_LONGEST_COAST_SCANS = 12.0
_MEMORY_SCANS = 40.0  # For how long a lost track may be rejoined, unless --max-gap is shorter.
_FITS_TOO = 20.0  # The likelihood ratio at which a track takes a second plot of one window.


@compiled
def follow(
    tracks: Records,
    sensor: Record,
    plots: Records,
    rows: Indices,
    clutter: Floats,
    verdicts: Records,
    room: Floats,
) -> None:
    """Give each track its most likely plot, the likeliest pairs first."""
    coast = min(_LONGEST_COAST_SCANS * sensor.scan, sensor.gap)
    owners, places, ratios = candidates(tracks, sensor, plots, rows, clutter, coast, room)
    chance, doubts = traffic.detection_chance(sensor), np.empty(len(ratios))
    for pair in range(len(ratios)):
        score = score_before(tracks[owners[pair]], sensor, plots[rows[places[pair]]].time)
        is_seen = chance / (1 + math.exp(-score)) if score > _LOST else 0.0
        # The odds against the pair: that the target was not seen, and that the plot is clutter.
        doubts[pair] = (1 - is_seen) / (is_seen * ratios[pair])
    has_plot = np.zeros(len(tracks), np.bool_)
    for pair in ascending(doubts):
        if doubts[pair] >= 1:
            break
        track, row = tracks[owners[pair]], rows[places[pair]]
        if verdicts[row].track != UNDECIDED:
            continue
        if not has_plot[owners[pair]]:
            has_plot[owners[pair]], verdicts[row].track = True, track.number
            belief = 1 / (1 + doubts[pair])
            _take(track, sensor, plots[row], clutter[places[pair]], ratios[pair], belief, room)
        elif sensor.timing == IRREGULAR and ratios[pair] > _FITS_TOO:
            verdicts[row].track = track.number


@out_of_line
def _take(
    track: Record,
    sensor: Record,
    plot: Record,
    clutter: float,
    ratio: float,
    belief: float,
    room: Floats,
) -> None:
    chance, dt = traffic.detection_chance(sensor), plot.time - track.last.time
    score = score_before(track, sensor, plot.time) + math.log(1 - chance + chance * ratio)
    sensor.evidence += score - track.score
    is_sure = min(score, track.score) >= SUREST - 1
    if is_sure:
        traffic.learn_features(track, sensor, plot)
        traffic.learn_errors(track, sensor, plot)
    motion.update(track, sensor, plot, clutter, belief, room)
    if is_sure:
        traffic.learn_traffic(track, sensor, dt, room[0])
    track.score = min(score, SUREST)


@out_of_line
def earlier_part(
    tracks: Records, sensor: Record, chain: Record, since: float, births: float, room: Floats
) -> int:
    """The track that a newly confirmed chain most likely goes on from, or -1 if it is a new target.

    The chain's plots from the time `since` on must all come after that track's. `births` is how
    many tracks begin there in a scan and a square metre.
    """
    best, to_beat = -1, births * traffic.velocity_density(chain, sensor)
    for index in range(len(tracks)):
        track = tracks[index]
        dt = chain.last.time - track.last.time
        if track.last.time >= since:
            continue
        speed = math.hypot(track.mean[2], track.mean[3]) + math.hypot(chain.mean[2], chain.mean[3])
        slack = 5 * math.sqrt(track.noise[0] + track.noise[2] + chain.noise[0] + chain.noise[2])
        apart = math.hypot(chain.mean[0] - track.mean[0], chain.mean[1] - track.mean[1])
        if apart <= speed * dt + slack:
            found = motion.density_of_state(track, sensor, chain, room)
            found *= traffic.feature_odds(track, sensor, chain.last)
            # A short break is far more common than a long one. These chances add up to about 1/2.
            unseen = max(dt / sensor.scan - chain.count, 1.0)
            found /= 5 * unseen**1.5
            if found > to_beat:
                best, to_beat = index, found
    return best


@out_of_line
def forget_lost(tracks: Records, count: int, sensor: Record, time: float) -> int:
    """Drop the tracks that are too old to be rejoined. Returns how many are left."""
    oldest, left = time - min(_MEMORY_SCANS * sensor.scan, sensor.gap), 0
    for index in range(count):
        if tracks[index].last.time >= oldest:
            if left < index:
                tracks[left] = tracks[index]
            left += 1
    return left
