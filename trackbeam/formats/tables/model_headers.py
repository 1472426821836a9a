"""Which headers hold the columns of a user's TrackModel.

Only a track's id, its sensor and the time keep their usual roles. A header such as `range` or `x`
means what the model says.
"""

from collections.abc import Sequence

from trackbeam.formats.tables.layout import Column
from trackbeam.formats.tables.problems import InputError
from trackbeam.formats.tables.vocabulary import headers_called
from trackbeam.schema.columns import MODEL_PREFIX


def model_roles(
    names: Sequence[str], needs: Sequence[Sequence[str]], are_ends: bool
) -> dict[str, Column]:
    """A role for each of the model's columns that is there. `needs` has each measurement's."""
    found = {name: headers_called(name, names) for kind in needs for name in kind}
    for name, headers in found.items():
        if len(headers) > 1:
            raise InputError(f"has more than one column called {name!r}, which the model reads.")
    # A header that is exactly one column's name is not loosely another's, as T would be t's.
    found = {name: own for name, own in found.items() if own in ([name], []) or own[0] not in found}
    lacking = [[name for name in kind if not found.get(name)] for kind in needs]
    if all(lacking) and not are_ends:
        shortest = min(lacking, key=len)
        fewest = " or ".join(map(repr, shortest))
        shown = ", ".join(repr(name[:60]) for name in names[:40])
        raise InputError(f"has no column {fewest}, which the model reads; it has {shown}.")
    return {MODEL_PREFIX + name: Column(headers[0]) for name, headers in found.items() if headers}
