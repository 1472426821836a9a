"""The estimates of a user's model as CSV, which alone among the exports needs no place."""

from typing import BinaryIO

from trackbeam.aliases import Progress
from trackbeam.errors import TrackbeamError
from trackbeam.output.export import segments, spreadsheet
from trackbeam.output.export.selection import Selection, Survey, survey
from trackbeam.output.export.sorting import sorted_on_disk
from trackbeam.output.picture import Picture
from trackbeam.output.results import Results
from trackbeam.output.sites import Sites
from trackbeam.schema.kinds import ESTIMATES


def write(
    results: Results,
    selection: Selection,
    style: spreadsheet.Style,
    file: BinaryIO,
    scratch: str,
    progress: Progress,
) -> Survey:
    """Write the chosen rows by track and time, with all their columns as they are."""
    if selection.callsigns:
        raise TrackbeamError("A model's estimates have no callsigns; choose with --track.")
    picture = Picture(results, Sites.gather(results.settings(), ()), is_fused=False)
    found = survey(picture, selection, progress)
    columns = [name for name in picture.columns if results.stores(ESTIMATES, name)]
    chosen = filter(len, map(found.choose, results.pieces(ESTIMATES, columns)))
    track = segments.KEY[1:] if picture.has_shared_ids else segments.KEY
    spreadsheet.write(sorted_on_disk(chosen, (*track, "time"), scratch), file, style)
    if not found.chosen:
        raise TrackbeamError(f"No estimate is chosen; they run from {found.span_in_words}.")
    return found
