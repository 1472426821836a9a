"""The tracks that an export or a report shows: the fused targets, or each radar's own.

Stored rows differ by release and by --lean. Here they all gain what can be worked out from them, so
that the writers need not know: a place on the Earth, a speed and both headings.
"""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from trackbeam.formats.motion import has_velocity, numbers, with_columns, with_numbers
from trackbeam.output.results import Results
from trackbeam.output.sites import PLACING_COLUMNS, Sites
from trackbeam.schema.estimates import ON_EARTH, TRUE_HEADING
from trackbeam.schema.geometry import compass_degrees
from trackbeam.schema.kinds import ESTIMATES, FUSED

_MOTION = ("speed_mps", "heading_deg", TRUE_HEADING, "vz_mps")
_NEEDED = ("target_id", "status", "speed_mps", "heading_deg", *PLACING_COLUMNS)
# A job may have kept an input column under one of these names, in the place of the estimates' own.
_MAY_BE_KEPT = (*ON_EARTH, TRUE_HEADING, "z_m", "vz_mps")
# Among fused rows these are kept columns, and say nothing of where the target is.
_PLOTS_ONLY = ("range_m", "azimuth_deg", "height_m", "is_placed", "is_height_from_radar")


@dataclass(frozen=True)
class Picture:
    results: Results
    sites: Sites
    is_fused: bool

    @property
    def kind(self) -> str:
        return FUSED if self.is_fused else ESTIMATES

    @functools.cached_property
    def columns(self) -> list[str]:
        """Those that are stored."""
        return list(self.results.schema(self.kind).names)

    @functools.cached_property
    def _kept(self) -> list[str]:
        kept = self.results.settings().get("keep", ())
        return [name for name in (_PLOTS_ONLY if self.is_fused else _MAY_BE_KEPT) if name in kept]

    @property
    def is_on_earth(self) -> bool:
        """Whether rows can have a latitude: by a site, as fixes, or from a ship's own position."""
        has_own = ON_EARTH[0] in self.results.schema().names and ON_EARTH[0] not in self._kept
        return bool(self.sites) or (has_own and (self.results.has_any_sensor or not self.is_fused))

    @functools.cached_property
    def has_shared_ids(self) -> bool:
        """Whether a track has the rows of several sensors."""
        return bool(self.results.settings().get("shared_ids"))

    @property
    def takes_late_sites(self) -> bool:
        """Fusion placed the radars itself, unless they shared a frame whose origin was unknown."""
        return not (self.is_fused and self.sites.of_job)

    def pieces(self, columns: Iterable[str]) -> Iterator[pa.Table]:
        """Those of these columns that are stored, and what `completed` needs."""
        wanted = {*columns, *_NEEDED}
        return self.results.pieces(self.kind, [name for name in self.columns if name in wanted])

    def completed(self, piece: pa.Table, with_kept: bool = False) -> pa.Table:
        """Where a target's velocity is not known yet, its speed, headings and climb are null.

        A kept column that has the name of one of the estimates' own is left out, unless asked for.
        """
        kept = {name: piece[name] for name in self._kept if name in piece.column_names}
        piece = piece.drop_columns(list(kept))
        if not self.is_fused:
            piece = self.sites.placed(piece)
        elif self.takes_late_sites and None in self.sites.given:
            piece = _frame_placed(piece, Sites({}, {None: self.sites.given[None]}))
        motion = {name: numbers(piece, name) for name in _MOTION if name in piece.column_names}
        if "speed_mps" not in motion:
            vx, vy = numbers(piece, "vx_mps"), numbers(piece, "vy_mps")
            motion["speed_mps"] = np.hypot(vx, vy)
            motion["heading_deg"] = compass_degrees(np.degrees(np.arctan2(vx, vy)))
        is_known = has_velocity(piece)
        piece = with_numbers(piece, {it: np.where(is_known, motion[it], np.nan) for it in motion})
        if not with_kept:
            return piece
        displaced = [name for name in ON_EARTH if name in piece.column_names]
        return with_columns(piece, {"kept_" * (it in displaced) + it: kept[it] for it in kept})


def as_tracks(fused: pa.Table, sensor_id: str = "") -> pa.Table:
    """Fused rows under the names by which estimates are told apart."""
    names = {"sensor_id": pa.repeat(sensor_id, len(fused)), "track_id": fused["target_id"]}
    return with_columns(fused, names)


def _frame_placed(fused: pa.Table, origin: Sites) -> pa.Table:
    given = with_columns(fused, {"is_placed": pa.repeat(True, len(fused))})
    return origin.placed(given).drop_columns("is_placed")
