"""A job's tracks as one file for a spreadsheet, a map, a GIS or a radar display."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from trackbeam.aliases import Progress
from trackbeam.errors import TrackbeamError
from trackbeam.formats.motion import as_one_sensor, is_fused
from trackbeam.output.export import (
    asterix,
    geojson,
    geoparquet,
    kml,
    model_rows,
    segments,
    spreadsheet,
)
from trackbeam.output.export.selection import Selection, Survey, survey
from trackbeam.output.export.sorting import sorted_on_disk
from trackbeam.output.picture import Picture, as_tracks
from trackbeam.output.results import Results
from trackbeam.output.sites import Sites
from trackbeam.schema.estimates import ON_EARTH, TRUE_HEADING

ENDINGS = (".csv", ".geojson", ".kml", ".parquet", ".ast")
SPREADSHEET_ROWS = 1_048_575  # Below the header, in Excel and LibreOffice.
_LINE_WRITERS = {".geojson": geojson.write, ".kml": kml.write}
_WITHOUT_SITE = (".csv", ".ast")  # These can do with x and y.
_LEADING = (
    *("callsign", "time", *ON_EARTH, "z_m", "height_m"),
    *("speed_mps", TRUE_HEADING, "heading_deg", "vz_mps"),
)


@dataclass(frozen=True)
class Exported:
    estimates: int
    lines: int | None  # None where each estimate is a row.
    notices: list[str]
    is_fused: bool


@dataclass(frozen=True)
class Export:
    results: Results
    ending: str
    selection: Selection = field(default_factory=Selection)
    sites: Sequence[str] = ()  # As --site gives them.
    csv_style: spreadsheet.Style = field(default_factory=spreadsheet.Style)

    @functools.cached_property
    def _picture(self) -> Picture:
        is_per_radar = self.selection.is_per_radar or self.selection.radars
        self.results.refuse_a_model("--site" if self.sites else f"A {self.ending} file")
        sites = Sites.gather(self.results.settings(), self.sites)
        return Picture(self.results, sites, self.results.is_fused and not is_per_radar)

    def write(self, file: BinaryIO, scratch: str, progress: Progress) -> Exported:
        """Write the chosen rows, sorting them in `scratch`."""
        if self.results.model_name and self.ending == ".csv" and not self.sites:
            asked = self.results, self.selection, self.csv_style
            found = model_rows.write(*asked, file, scratch, progress)
            return Exported(found.chosen, None, found.notices, False)
        picture = self._picture
        if not picture.is_on_earth and self.ending not in _WITHOUT_SITE:
            raise TrackbeamError(
                f"A {self.ending} file needs latitude and longitude, and this job ran without a "
                "site. Add --site LAT,LON,HEIGHT_M, or export to .csv, which needs none."
            )
        found = survey(picture, self.selection, progress)
        picture.sites.require_known(found.radars)
        pieces = sorted_on_disk(self._chosen(found, progress), self._order(), scratch)
        first = next(pieces, None)
        if first is None and found.unplaced:
            raise TrackbeamError("No chosen estimate has a latitude; add --site LAT,LON,HEIGHT_M.")
        if first is None:
            raise TrackbeamError(f"No estimate is chosen; they run from {found.span_in_words}.")
        pieces = _counted(
            itertools.chain([first], pieces), lambda rows: progress("Writing", rows, found.chosen)
        )
        lines = None
        if self.ending in _LINE_WRITERS:
            lines = _LINE_WRITERS[self.ending](segments.of(pieces, scratch), file)
        elif self.ending == ".csv":
            spreadsheet.write(pieces, file, self.csv_style)
        elif self.ending == ".ast":
            found.notices += asterix.write(pieces, file, picture)
        else:
            geoparquet.write(pieces, file)
        written = found.chosen - found.unplaced
        return Exported(written, lines, list(self._notices(found)), picture.is_fused)

    def _order(self) -> tuple[str, ...]:
        """A display replays a recording, so that goes by time. All else goes by track."""
        if self.ending == ".ast":
            return "time", "sensor_id", "track_id"
        if self._picture.is_fused and self.ending not in _LINE_WRITERS:
            return "target_id", "time"
        if self._picture.has_shared_ids:
            return *segments.KEY[1:], "time", "sensor_id"
        return *segments.KEY, "time"

    def _chosen(self, found: Survey, progress: Progress) -> Iterator[pa.Table]:
        picture, is_lines = self._picture, self.ending in _LINE_WRITERS
        wanted: Sequence[str] | None = None  # None for every column.
        if is_lines:
            has_several = picture.is_fused or picture.has_shared_ids
            wanted = segments.FUSED_COLUMNS if has_several else segments.COLUMNS
            wanted = [name for name in wanted if picture.is_fused or name != "identity"]
        elif self.ending == ".ast":
            wanted = asterix.columns(picture)
        for piece in picture.pieces([*(wanted or picture.columns), *segments.KEY]):
            progress("Sorting", len(piece), found.rows)
            piece = picture.completed(found.choose(piece), with_kept=wanted is None)
            if ON_EARTH[0] in piece.column_names:
                found.placed += len(piece) - piece[ON_EARTH[0]].null_count
            if self.ending not in _WITHOUT_SITE and picture.sites:
                _require_sites(piece)
            elif self.ending not in _WITHOUT_SITE:  # The radar is on a ship, or beside fixes.
                found.unplaced += piece[ON_EARTH[0]].null_count
                piece = piece.filter(piece[ON_EARTH[0]].is_valid())
            if is_lines and picture.is_fused:
                piece = as_tracks(piece)
            elif picture.has_shared_ids and wanted is not None:
                piece = as_one_sensor(piece)
            own_id = "target_id" if picture.is_fused else "track_id"
            names = dict.fromkeys(wanted or [own_id, *_LEADING, *piece.column_names])
            yield piece.select([name for name in names if name in piece.column_names])

    def _notices(self, found: Survey) -> Iterator[str]:
        sites = self._picture.sites
        yield from found.notices
        if found.unplaced and self.results.has_any_sensor:
            yield (
                f"{found.unplaced:,} estimates were left out, as their sensors have no site; "
                "--site LAT,LON,HEIGHT_M gives them one."
            )
        elif found.unplaced:
            yield f"{found.unplaced:,} estimates were left out, as the ship had no position then."
        if self._picture.is_fused:
            yield "This is the fused picture; --per-radar or --radar gives radars' own tracks."
        if self.ending == ".csv" and found.chosen > SPREADSHEET_ROWS:
            yield (
                f"A spreadsheet opens only the first {SPREADSHEET_ROWS:,} rows; choose fewer with "
                "--track, --callsign, --from or --until."
            )
        if not (self._picture.is_on_earth and found.placed):
            yield "There is no latitude or longitude; --site LAT,LON,HEIGHT_M adds them."
        if self._picture.is_fused:
            if sites.given and not (self._picture.takes_late_sites and None in sites.given):
                yield "--site was not used: it cannot move a radar within the fused picture."
            return
        sharing = [
            name for name in found.chosen_radars if name not in {*sites.given, *sites.of_job}
        ]
        if None in sites.given and not sharing:
            yield "--site was not used: each radar has its own. RADAR= before it replaces one."
        if None in sites.given and len(sharing) > 1 and not self._picture.has_shared_ids:
            yield (
                f"{len(sharing):,} radars were put at one site; --site RADAR=LAT,LON,HEIGHT_M "
                "gives each its own."
            )


def ending_of(path: Path) -> str:
    """The ending that names the format."""
    if path.suffix.lower() not in ENDINGS:
        raise TrackbeamError(f"{path} must end in one of {' '.join(ENDINGS)}.")
    return path.suffix.lower()


def _require_sites(piece: pa.Table) -> None:
    if piece[ON_EARTH[0]].null_count:
        name = piece["sensor_id"].filter(piece[ON_EARTH[0]].is_null())[0].as_py()
        if is_fused(piece):
            raise TrackbeamError(
                f"Radar {name!r} had no site when its tracks were fused. Run again with one, or "
                f"add --per-radar --site {name}=LAT,LON,HEIGHT_M."
            )
        raise TrackbeamError(
            f"Radar {name!r} has no site. Add --site {name}=LAT,LON,HEIGHT_M, or choose other "
            "radars with --radar."
        )


def _counted(pieces: Iterable[pa.Table], count: Callable[[int], None]) -> Iterator[pa.Table]:
    for piece in pieces:
        yield piece
        count(len(piece))
