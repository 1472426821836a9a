"""A job's estimates as one file for a spreadsheet, a map or a GIS."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from trackbeam.aliases import Progress
from trackbeam.errors import TrackbeamError
from trackbeam.formats.estimates import ON_EARTH
from trackbeam.output.export import geojson, geoparquet, kml, segments, spreadsheet
from trackbeam.output.export.selection import Selection, Survey, survey
from trackbeam.output.export.sorting import sorted_on_disk
from trackbeam.output.results import Results
from trackbeam.output.sites import PLACING_COLUMNS, Sites

ENDINGS = (".csv", ".geojson", ".kml", ".parquet")
SPREADSHEET_ROWS = 1_048_575  # Below the header, in Excel and LibreOffice.
_LINE_WRITERS = {".geojson": geojson.write, ".kml": kml.write}
_ORDER = (*segments.KEY, "time")
_LEADING = ("track_id", "callsign", "time", *ON_EARTH, "height_m", "speed_mps", "heading_deg")


@dataclass(frozen=True)
class Exported:
    estimates: int
    lines: int | None  # None where each estimate is a row.
    notices: list[str]


@dataclass(frozen=True)
class Export:
    results: Results
    ending: str
    selection: Selection = field(default_factory=Selection)
    sites: Sequence[str] = ()  # As --site gives them.
    csv_style: spreadsheet.Style = field(default_factory=spreadsheet.Style)

    def write(self, file: BinaryIO, scratch: str, progress: Progress) -> Exported:
        """Write the chosen estimates in order of track and time, sorting them in `scratch`."""
        sites = Sites.gather(self.results.settings(), self.sites)
        if not sites and self.ending != ".csv":
            raise TrackbeamError(
                f"A {self.ending} file needs latitude and longitude, and this job ran without a "
                "site. Add --site LAT,LON,HEIGHT_M, or export to .csv, which needs none."
            )
        found = survey(self.results, self.selection, progress)
        sites.require_known(found.radars)
        pieces = sorted_on_disk(self._chosen(found, sites, progress), _ORDER, scratch)
        first = next(pieces, None)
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
        else:
            geoparquet.write(pieces, file)
        return Exported(found.chosen, lines, list(self._notices(found, sites)))

    def _chosen(self, found: Survey, sites: Sites, progress: Progress) -> Iterator[pa.Table]:
        held = self.results.schema().names
        wanted = held
        if self.ending in _LINE_WRITERS:
            wanted = [name for name in held if name in (*segments.COLUMNS, *PLACING_COLUMNS)]
        for piece in self.results.pieces("estimates", wanted):
            progress("Sorting", len(piece), found.rows)
            piece = sites.placed(found.choose(piece))
            if self.ending != ".csv":
                _require_sites(piece)
            if self.ending in _LINE_WRITERS:
                yield piece.select(segments.COLUMNS)
            else:
                leading = [name for name in _LEADING if name in piece.column_names]
                yield piece.select(list(dict.fromkeys([*leading, *piece.column_names])))

    def _notices(self, found: Survey, sites: Sites) -> Iterator[str]:
        yield from found.notices
        if self.ending == ".csv" and found.chosen > SPREADSHEET_ROWS:
            yield (
                f"A spreadsheet opens only the first {SPREADSHEET_ROWS:,} rows; choose fewer with "
                "--track, --callsign, --from or --until."
            )
        if not sites:
            yield "There is no latitude or longitude; --site LAT,LON,HEIGHT_M adds them."
        sharing = [
            name for name in found.chosen_radars if name not in {*sites.given, *sites.of_job}
        ]
        if None in sites.given and not sharing:
            yield "--site was not used: each radar has its own. RADAR= before it replaces one."
        if None in sites.given and len(sharing) > 1:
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
        raise TrackbeamError(
            f"Radar {name!r} has no site. Add --site {name}=LAT,LON,HEIGHT_M, or choose other "
            "radars with --radar."
        )


def _counted(pieces: Iterable[pa.Table], count: Callable[[int], None]) -> Iterator[pa.Table]:
    for piece in pieces:
        yield piece
        count(len(piece))
