"""trackbeam compact"""

from typing import Annotated

import typer

from trackbeam.cli.console import printable, progress_bars
from trackbeam.cli.options import Quiet
from trackbeam.cli.results import StorageOptions, use_storage_options

_NOT_ATOMIC = (
    "Note: This storage cannot replace a folder in one step, so other programs could see rows "
    "twice for a moment. If a compaction is killed here, run it again before they read."
)


def compact(
    results: Annotated[
        str, typer.Argument(metavar="OUT", help="The folder that stream writes, or its URL.")
    ],
    beam_options: StorageOptions = None,
    quiet: Quiet = False,
) -> None:
    """Merge each day's small files in a stream's folder. The stream may keep running.

    Example: trackbeam compact out
    """
    from trackbeam.output import compaction

    use_storage_options(beam_options)
    with progress_bars(quiet) as progress:
        done = compaction.compact(results, progress)
    if quiet:
        return
    if not done.was_atomic:
        print(_NOT_ATOMIC)
    what = f"Merged {done.sources:,} files, with {done.rows:,} rows, into {done.merged:,}"
    print(printable(f"{what if done.merged else 'There is nothing to merge'} in {results}."))
