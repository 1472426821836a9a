"""A large JSON value that changes a little at each commit, stored so that only changes are written.

A source's state has something for every sensor, and is committed twenty times a second. Thousands
of sensors may be silent, so the checkpoint holds the whole value as it once was, and the edits
since. Once the edits outweigh the whole, it is written afresh and they are dropped.
"""

import json
from collections.abc import Iterator
from typing import Any

from trackbeam.runners.stream.checkpoint import Checkpoint

_PAGE_BYTES = 4096  # SQLite writes a page for any change, so a smaller value is simply replaced.
_SHORT_LIST = 16  # A list with no more items than this is replaced whole.

# The keys and indices that lead to a place, then its new value. With no value, it is removed.
Edit = tuple[list[str | int]] | tuple[list[str | int], Any]


class Journal:
    """`value` is the fact `name`. A value that is saved must not be changed in place afterwards."""

    def __init__(self, checkpoint: Checkpoint, name: str) -> None:
        self._checkpoint, self._name = checkpoint, name
        self.value = checkpoint.fact(name) or {}
        self._room = len(json.dumps(self.value))  # How many more bytes of edits are worth keeping.
        self._is_small = self._room <= _PAGE_BYTES
        for (text,) in checkpoint.database.execute("SELECT edits FROM journal ORDER BY number"):
            self._room -= len(text)
            for edit in json.loads(text):
                _apply(self.value, *edit)

    def save(self, value: dict[str, Any]) -> None:
        execute = self._checkpoint.database.execute
        if self._room > 0 and not self._is_small:
            text = json.dumps(list(_edits(self.value, value, [])))
            execute("INSERT INTO journal (edits) VALUES (?)", [text])
            self._room -= len(text)
        else:
            if not self._is_small:
                execute("DELETE FROM journal")
            self._room = self._checkpoint.record(**{self._name: value})
            self._is_small = self._room <= _PAGE_BYTES
        self.value = value


def _edits(old: Any, new: Any, path: list[str | int]) -> Iterator[Edit]:
    if isinstance(old, dict) and isinstance(new, dict):
        old, new = _with_text_keys(old), _with_text_keys(new)
        for key in old.keys() - new.keys():
            yield ([*path, key],)
        for key, item in new.items():
            if key not in old:
                yield [*path, key], item
            elif item is not old[key] and item != old[key]:
                yield from _edits(old[key], item, [*path, key])
    elif isinstance(old, list) and isinstance(new, list) and len(new) > _SHORT_LIST:
        for index in reversed(range(len(new), len(old))):
            yield ([*path, index],)
        for index, item in enumerate(new):
            if index >= len(old) or item != old[index]:
                yield [*path, index], item
    else:
        yield path, new


def _with_text_keys(mapping: dict[Any, Any]) -> dict[str, Any]:
    """As JSON would give it back. Partitions are keyed by number."""
    if isinstance(next(iter(mapping), ""), str):
        return mapping
    return {str(key): item for key, item in mapping.items()}


def _apply(value: Any, path: list[str | int], *new: Any) -> None:
    *parents, last = path
    for step in parents:
        value = value[step]
    if not new:
        del value[last]
    elif isinstance(value, list) and last == len(value):
        value.append(new[0])
    else:
        value[last] = new[0]
