"""New tracks, from the plots that no track has taken.

Each such plot begins a chain, and also extends the best few chains that it fits. So a plot can be
in several chains until one of them is confirmed, and a wrong first pairing loses nothing. A chain's
score is the log of how much likelier its plots are as a target's than as clutter.
"""

import math

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.association import clutter as clutter_map
from trackbeam.association import following, motion, traffic
from trackbeam.association.gating import ascending, candidates, score_before
from trackbeam.association.records import CLUTTER, LONGEST_CHAIN, UNDECIDED, Record, Records
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.inlined import out_of_line

BRANCHES = 2  # How many chains one plot may extend.
_LONGEST_SILENCE_SCANS = 3.5
_HOPELESS = -3.0  # A chain with a lower score is dropped.
_FEWEST_PLOTS, _FEWEST_IN_CLUTTER = 3, 5  # Whatever its score. Any two plots lie on a line.
_MARGIN = 5.0  # The log of the odds on a new track being real, when it is confirmed.


@compiled
def extend(
    chains: Records,
    count: int,
    sensor: Record,
    plots: Records,
    rows: Indices,
    clutter: Floats,
    room: Floats,
) -> int:
    """Add the chains that end at these plots after the first `count`. Returns the new count."""
    silence = min(_LONGEST_SILENCE_SCANS * sensor.scan, sensor.gap)
    parents, places, ratios = candidates(
        chains[:count], sensor, plots, rows, clutter, silence, room
    )
    chance, losses = traffic.detection_chance(sensor), np.empty(len(ratios))
    for pair in range(len(ratios)):
        before = score_before(chains[parents[pair]], sensor, plots[rows[places[pair]]].time)
        losses[pair] = -before - math.log(chance * ratios[pair])
    branches = np.zeros(len(rows), np.int64)
    for pair in ascending(losses):
        at = places[pair]
        if -losses[pair] < _HOPELESS:
            break
        if branches[at] < BRANCHES:
            branches[at] += 1
            chains[count] = chains[parents[pair]]
            motion.update(chains[count], sensor, plots[rows[at]], clutter[at], 1.0, room)
            chains[count].score = -losses[pair]
            _note_row(chains[count], rows[at])
            count += 1
    for at in range(len(rows)):
        motion.begin(chains[count], sensor, plots[rows[at]], clutter[at])
        _note_row(chains[count], rows[at])
        count += 1
    return count


@out_of_line
def confirm(
    new: Records,
    tracks: Records,
    count: int,
    sensor: Record,
    counts: Floats,
    plots: Records,
    verdicts: Records,
    room: Floats,
) -> int:
    """Make tracks of the `new` chains that are good enough. Returns the new count of tracks.

    The best chains come first, so a plot goes to the best chain that has it.
    """
    # Before any plot is seen, the odds against a chain are those of clutter against new targets.
    odds = sensor.clutter_plots / (sensor.births + 1)
    enough = _MARGIN + math.log(1 + odds)
    fewest = _FEWEST_IN_CLUTTER if traffic.has_much_clutter(sensor) else _FEWEST_PLOTS
    for index in range(len(new)):
        chain = new[index]
        if chain.count < fewest or chain.score < enough or _is_taken(chain, verdicts):
            continue
        own = chain.plots[: min(chain.count, LONGEST_CHAIN)]
        births = clutter_map.density(counts, sensor, plots[own[-1]], clutter_map.BIRTHS)
        home = following.earlier_part(
            tracks[:count], sensor, chain, plots[own[-2]].time, births, room
        )
        if home < 0:
            sensor.last_number += 1
            clutter_map.add(counts, sensor, plots[own[-1]], clutter_map.BIRTHS)
            home, number, after, count = count, sensor.last_number, -math.inf, count + 1
        else:
            number, after = tracks[home].number, tracks[home].last.time
        for row in own:
            # A track's plots must leave in time order, and the lost one may have later plots.
            verdicts[row].track = number if plots[row].time > after else CLUTTER
            verdicts[row].is_delayed = row != own[-1]
        sensor.evidence += chain.score - enough
        tracks[home] = chain
        tracks[home].number, tracks[home].score = number, following.SUREST - 1.5
    return count


@out_of_line
def prune(chains: Records, count: int, sensor: Record, time: float, verdicts: Records) -> int:
    """Drop the chains that cannot go on, and mark the others' plots. Returns how many are left."""
    oldest, left = time - min(_LONGEST_SILENCE_SCANS * sensor.scan, sensor.gap), 0
    for index in range(count):
        chain = chains[index]
        if chain.last.time < oldest or _is_taken(chain, verdicts):
            continue
        if chain.count > 1 and score_before(chain, sensor, time) < _HOPELESS:
            continue
        for at in range(min(chain.count, LONGEST_CHAIN)):
            verdicts[chain.plots[at]].needed_at = time
        if left < index:
            chains[left] = chain
        left += 1
    return left


@out_of_line
def _note_row(chain: Record, row: int) -> None:
    if chain.count > LONGEST_CHAIN:
        for at in range(LONGEST_CHAIN - 1):
            chain.plots[at] = chain.plots[at + 1]
    chain.plots[min(chain.count, LONGEST_CHAIN) - 1] = row


@out_of_line
def _is_taken(chain: Record, verdicts: Records) -> bool:
    for at in range(min(chain.count, LONGEST_CHAIN)):
        if verdicts[chain.plots[at]].track != UNDECIDED:
            return True
    return False
