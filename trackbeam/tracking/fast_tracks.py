"""Finding the tracks that go far faster than the rest of their radar's traffic.

The estimates come in parts, so each part is reduced to a few counts that can be merged in any
order: for each radar, a histogram of speeds and its fastest tracks. They are kept among the signs
of `judgement`, under keys that are JSON lists.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats
from trackbeam.schema.columns import encode, run_starts
from trackbeam.tracking.shared_ids import with_few_suspects

_SPEEDS, _FASTEST = "speeds", "fastest"
# A stream stores its counts at every step, so they must stay few.
_MOST_RADARS, _MOST_NAMED = 16, 5
_BINS_AN_OCTAVE, _BINS = 2, 30  # The first bin ends at √2 m/s, and the last is past any orbit.
# The traffic is the slower nine plots in ten, and each faster bin next to those that has a fair
# share of its own. So take-offs belong to an airport's traffic, and a jet does not to a harbour's.
_USUAL_SHARE, _FAIR_SHARE, _FAIR_ROWS = 0.9, 0.001, 5
_FAR_BEYOND = 2.0
_LEAST_ROWS = 100
_LEAST_MPS = 15.0  # A radar that sees only buoys should not warn of a boat.


def speed_signs(estimates: pa.Table) -> Counter[str]:
    """The counts of these estimates. A speed counts as the least that its covariance allows."""
    variance = estimates["cov_vx_vx"].to_numpy() + estimates["cov_vy_vy"].to_numpy()
    speeds = estimates["speed_mps"].to_numpy() - 2 * np.sqrt(variance)
    speeds = np.where(pc.equal(estimates["status"], "updated"), np.fmax(speeds, 1.0), 0.0)
    (codes, distinct), signs = encode(estimates["sensor_id"]), Counter[str]()
    sensors = distinct.to_pylist()
    for sensor_id in sorted(sensors)[:_MOST_RADARS]:
        ids, own = estimates["track_id"], speeds
        if sensors[1:]:
            rows = codes == sensors.index(sensor_id)
            ids, own = ids.filter(rows), speeds[rows]
        bins = np.minimum(_BINS_AN_OCTAVE * np.log2(own[own > 0]), _BINS - 1).astype(int)
        for index, count in enumerate(np.bincount(bins).tolist()):
            signs[json.dumps([_SPEEDS, sensor_id, index])] = count
        for track_id, speed in _fastest(ids, own):
            signs[json.dumps([_FASTEST, sensor_id, track_id])] = speed
    return +signs


def added_signs(ours: Mapping[str, int], theirs: Mapping[str, int]) -> Counter[str]:
    """The sum of two sets of signs, but for the tracks' speeds, of which the highest are kept."""
    if not (ours and theirs):
        return Counter(ours or theirs)
    total = Counter(ours) + Counter(theirs)
    radars = _by_radar(total)
    for place, (sensor_id, (speeds, fastest)) in enumerate(sorted(radars.items())):
        keys = [json.dumps([_FASTEST, sensor_id, track_id]) for track_id in sorted(fastest)]
        for key in keys:
            total[key] = max(ours.get(key, 0), theirs.get(key, 0))
        dropped = sorted(keys, key=lambda key: -total[key])[_MOST_NAMED:]
        if place >= _MOST_RADARS:
            dropped = keys + [json.dumps([_SPEEDS, sensor_id, index]) for index in speeds]
        for key in dropped:
            del total[key]
    return with_few_suspects(total)


def too_fast(signs: Mapping[str, int]) -> Iterator[str]:
    """A warning for each radar with tracks far beyond its traffic."""
    for sensor_id, (speeds, fastest) in sorted(_by_radar(signs).items()):
        counts = np.array([speeds.get(index, 0) for index in range(_BINS + 1)])
        if counts.sum() < _LEAST_ROWS:
            continue
        top = int(np.searchsorted(counts.cumsum(), _USUAL_SHARE * counts.sum()))
        while counts[top + 1] >= max(_FAIR_SHARE * counts.sum(), _FAIR_ROWS):
            top += 1
        limit = max(_FAR_BEYOND * 2 ** ((top + 1) / _BINS_AN_OCTAVE), _LEAST_MPS)
        if names := sorted(name for name, speed in fastest.items() if speed > limit):
            listed = ", ".join(map(repr, names))
            which = f"Tracks {listed}" if names[1:] else f"Track {listed}"
            which += " (and perhaps others)" if len(names) == _MOST_NAMED else ""
            which += f" of radar {sensor_id!r}" if sensor_id else ""
            yield (
                f"{which} went far faster than the rest of the traffic. If that cannot be, the "
                "plots are wild or an id is shared by several targets; a new_track column can say "
                "where each target begins."
            )


def _fastest(track_ids: pa.ChunkedArray, speeds: Floats) -> list[tuple[str, int]]:
    """A track's rows mostly lie together, so each run of them is reduced first, which is cheap."""
    firsts = run_starts(track_ids)
    tops = np.minimum(np.maximum.reduceat(speeds, firsts), 1e15).astype(np.int64)
    runs = pa.table({"track": track_ids.take(firsts), "speed": tops})
    tracks = runs.group_by("track", use_threads=False).aggregate([("speed", "max")])
    order = [("speed_max", "descending"), ("track", "ascending")]
    chosen = tracks.take(pc.select_k_unstable(tracks, _MOST_NAMED, order))
    return list(zip(chosen["track"].to_pylist(), chosen["speed_max"].to_pylist(), strict=True))


def _by_radar(signs: Mapping[str, int]) -> dict[str, tuple[dict[int, int], dict[str, int]]]:
    """Each radar's histogram, and its fastest tracks' speeds."""
    radars: dict[str, tuple[dict[int, int], dict[str, int]]] = defaultdict(lambda: ({}, {}))
    for key, value in signs.items():
        if key.startswith("["):
            kind, sensor_id, item = json.loads(key)
            speeds, fastest = radars[sensor_id]
            (speeds if kind == _SPEEDS else fastest)[item] = value
    return radars
