"""A table's layout: which column plays which role, and in what unit. `headers` finds it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from trackbeam.config import Config
from trackbeam.formats.tables.vocabulary import UNIT_SETTINGS, stated_unit
from trackbeam.schema.detections import SHIP_POSITION

Way = tuple[str, ...]  # The roles that together give a row's measurement.
POLAR, PLANE, GLOBE = POSITIONS = (("range", "azimuth"), ("x", "y"), ("latitude", "longitude"))
BEARING = ("azimuth",)
ID_ROLES = ("track_id", "sensor_id")
# A table can do without these, and an empty one must not demand a unit or a choice.
OPTIONAL_ROLES = ("height", "sensor_x", "sensor_y", "range_sigma", "azimuth_sigma")
# `replay` sends each detection's Mark bits, and its ship's position, in these columns.
MARKS_HEADER = "trackbeam_marks"
SHIP_ROLES = dict(zip(("ship_latitude", "ship_longitude"), SHIP_POSITION, strict=True))
NO_COLUMN = "none"  # As in --column height=none.


@dataclass(frozen=True)
class Column:
    name: str
    unit: str | None = None
    # An extra column is optional and was not named by --column. A bad value in it rejects no row.
    is_extra: bool = False


@dataclass(frozen=True)
class Layout:
    """The columns that matter, out of all that a table has."""

    roles: Mapping[str, Column]
    ways: tuple[Way, ...]  # The best first. A table of nothing but ends of tracks may have none.
    kept: Mapping[str, str]  # A name in Config.keep -> its header, for those that are there.
    notices: tuple[str, ...] = ()
    spare_heights: tuple[Column, ...] = ()  # Tried in turn for rows that still have no height.
    # Headers that look like heights but are not used, each with a notice for when no row has one.
    unused_heights: Mapping[str, str] = field(default_factory=dict)
    is_replayed: bool = False  # Its marks say which way each row takes.
    implies_bearings: bool = False  # Only the lack of a range column says that it has bearings.
    has_spare_positions: bool = False  # Beside its ranges and azimuths, and not used.

    @property
    def position_roles(self) -> list[str]:
        return list(dict.fromkeys(role for way in self.ways for role in way))

    def may_hold_any_kind(self, config: Config) -> bool:
        """Whether its rows may be bearings or fixes, even if no flag says so."""
        return BEARING in self.ways or (GLOBE in self.ways and config.site is None)

    @property
    def ids(self) -> list[str]:
        return [column.name for role, column in self.roles.items() if role in ID_ROLES]

    @property
    def used(self) -> list[str]:
        columns = (*self.roles.values(), *self.spare_heights)
        return list(dict.fromkeys([*(column.name for column in columns), *self.kept.values()]))

    @property
    def names(self) -> list[str]:
        """The headers to read. Unused heights are included, as their values decide on a notice."""
        return list(dict.fromkeys([*self.used, *self.unused_heights]))


class Asked(NamedTuple):
    """The settings that a layout depends on, in a hashable form so that layouts can be cached."""

    columns: tuple[tuple[str, str], ...]
    keep: tuple[str, ...]
    has_one_site: bool  # Which serves every sensor.
    fixes: bool
    bearings: bool
    form_tracks: bool
    time_unit: str | None
    range_unit: str | None
    height_unit: str | None
    azimuth_unit: str | None
    range_rate_unit: str | None
    model_needs: tuple[tuple[str, ...], ...]  # The columns of each measurement of a user's model.

    @classmethod
    def by(cls, config: Config) -> "Asked":
        return cls(
            tuple(config.columns.items()),
            tuple(config.keep),
            config.site is not None,
            config.fixes,
            config.bearings,
            config.form_tracks,
            config.time_unit,
            config.range_unit,
            config.height_unit,
            config.azimuth_unit,
            config.range_rate_unit,
            () if config.model is None else tuple(m.needs for m in config.model.measurements),
        )

    def unit(self, role: str, name: str) -> str | None:
        return stated_unit(role, name) or getattr(self, UNIT_SETTINGS[role])
