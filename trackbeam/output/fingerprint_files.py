"""The memory of repeats on Flink, where it is too large to ride in the source's position.

Flink copies the position at every poll. So the position holds only the newest fingerprints, and
the names of the files in the checkpoint folder that hold the others. A file is written before any
position names it, and never changes. After a recovery, the files that the restored position does
not name are ignored: their detections are about to be read again, and are no repeats.
"""

import secrets
from collections.abc import Iterator, Sequence
from pathlib import PurePath

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trackbeam.output import storage
from trackbeam.output.stream_folder import remove
from trackbeam.schema.packing import pack_table, unpack_table

FOLDER_NAME = "repeats"
FILE_FINGERPRINTS = 32_768  # 256 KiB: a file every 16 s at 2,000 plots a second, and 300 in all.
_COLUMN = "fingerprint"


class FingerprintFiles:
    """The log of `live/repeats.py`. `to_dict` and `newest` go in the position."""

    def __init__(
        self,
        checkpoint: str,
        names: Sequence[str] = (),
        first: int = 0,
        newest: pa.Table | None = None,
    ) -> None:
        self._folder = storage.join(checkpoint, FOLDER_NAME)
        self._names = list(names)  # Each begins with the number of its first fingerprint.
        self._first = first  # The number of the first one that is in no file.
        self._newest = np.empty(0, np.uint64) if newest is None else newest[_COLUMN].to_numpy()

    def to_dict(self) -> dict[str, object]:
        return {"names": self._names, "first": self._first}

    @property
    def newest(self) -> pa.Table:
        return pa.table({_COLUMN: self._newest})

    def append(self, first: int, fingerprints: NDArray[np.uint64]) -> None:
        self._newest = np.concatenate([self._newest, fingerprints])
        if len(self._newest) >= FILE_FINGERPRINTS:
            # A worker that Flink has given up on may still be writing, so no name is used twice.
            name = f"{self._first}-{secrets.token_hex(4)}"
            content = memoryview(pack_table(self.newest))
            storage.write_whole(storage.join(self._folder, name), content, self._folder)
            self._names.append(name)
            self._first, self._newest = first + len(fingerprints), np.empty(0, np.uint64)

    def forget(self, before: int) -> None:
        """A recovery may miss these files, but it would have been about to forget them too."""
        starts = [*map(_first_in, self._names), self._first]
        keep_from = max((start for start in starts if start <= before), default=0)
        self._names = [name for name in self._names if _first_in(name) >= keep_from]
        files = {PurePath(path).name: path for path, _ in storage.list_folder(self._folder)}
        remove([files[name] for name in files if name[0].isdigit() and _first_in(name) < keep_from])

    def read(self) -> Iterator[tuple[int, NDArray[np.uint64]]]:
        present = {PurePath(path).name for path, _ in storage.list_folder(self._folder)}
        for name in self._names:
            if name in present:
                with storage.open_file(storage.join(self._folder, name)) as file:
                    yield _first_in(name), unpack_table(file.read())[_COLUMN].to_numpy()
        yield self._first, self._newest


def _first_in(name: str) -> int:
    return int(name.partition("-")[0])
