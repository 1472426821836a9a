"""OpenStreetMap's land polygons, which the roaring-landmask package carries."""

import contextlib
import importlib.metadata
import struct
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from trackbeam.cache_folder import cache_folder
from trackbeam.errors import TrackbeamError
from trackbeam.output.atomic import whole_file

CREDIT = "Coastline © OpenStreetMap contributors, ODbL: openstreetmap.org/copyright"
_RING = np.dtype([("first", "i4"), ("count", "i4"), ("low", "f4", 2), ("high", "f4", 2)])


class Shores(NamedTuple):
    """Closed rings. A place is land if it is inside an odd number of them."""

    points: NDArray[np.float32]  # (n, 2): longitude and latitude.
    rings: NDArray  # Each one's place in `points`, and its bounds.


def world_shores() -> Shores:
    """Unpacking takes seconds, so the result is kept in the user's cache folder if it can be."""
    version = importlib.metadata.version("roaring-landmask")
    paths = [cache_folder() / f"shores-1-{version}" / f"{name}.npy" for name in Shores._fields]
    with contextlib.suppress(OSError, ValueError, EOFError):
        return Shores(*(np.load(path, mmap_mode="r") for path in paths))
    shores = _unpacked()
    with contextlib.suppress(TrackbeamError):
        for path, values in zip(paths, shores, strict=True):
            with whole_file(path) as file:
                np.save(file, values)
    return shores


def _unpacked() -> Shores:
    from roaring_landmask import LandmaskProvider, Shapes

    return read_multipolygon(Shapes.wkb(LandmaskProvider.Osm))


def read_multipolygon(wkb: bytes) -> Shores:
    """Little-endian WKB. Shapely would need a gigabyte for these 750,000 polygons."""
    order, kind, polygons = struct.unpack_from("<BII", wkb)
    if (order, kind) != (1, 6):
        raise TrackbeamError("This version of roaring-landmask has shapes of an unknown layout.")
    points, counts = np.empty(len(wkb) // 8, np.float32), []
    at, filled = 9, 0
    for _ in range(polygons):
        (rings,) = struct.unpack_from("<I", wkb, at + 5)
        at += 9
        for _ in range(rings):
            (count,) = struct.unpack_from("<I", wkb, at)
            points[filled : filled + 2 * count] = np.frombuffer(wkb, "<f8", 2 * count, at + 4)
            counts.append(count)
            at, filled = at + 4 + 16 * count, filled + 2 * count
    pairs, index = points[:filled].reshape(-1, 2), np.empty(len(counts), _RING)
    index["count"], index["first"] = counts, np.cumsum(counts) - counts
    index["low"] = np.minimum.reduceat(pairs, index["first"])
    index["high"] = np.maximum.reduceat(pairs, index["first"])
    return Shores(pairs, index)
