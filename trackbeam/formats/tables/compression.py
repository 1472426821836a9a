"""The content of a file that may be compressed, recognised by its first bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, BinaryIO, cast

import pyarrow as pa

from trackbeam.formats.tables.problems import InputError

# Radar tables compress 3 to 30 times. A file that expands far more, and past the allowance, is
# refused as a decompression bomb.
MAX_EXPANSION = 200
EXPANSION_ALLOWANCE = 64 << 20
HEAD_BYTES = 1 << 16
_MAX_LAYERS = 2
_UNUSUAL_ZIP = "is a zip archive with a password or an unusual method; unpack it first."


@dataclass
class Content:
    head: bytes
    stream: BinaryIO  # From the start; seekable only if there is no compression.
    compression: list[str]


def open_content(file: BinaryIO) -> Content:
    head = file.read(HEAD_BYTES)
    file.seek(0)
    content = Content(head, file, [])
    while name := next((n for n, (magic, _) in _KINDS.items() if re.match(magic, head)), None):
        if len(content.compression) == _MAX_LAYERS or (name == "zip" and content.compression):
            raise InputError("holds an archive within an archive; unpack it first.")
        expanding = _Expanding(_KINDS[name][1](content.stream), file)
        head = expanding.head
        stream = cast(BinaryIO, io.BufferedReader(expanding, HEAD_BYTES))
        content = Content(head, stream, [*content.compression, name])
    return content


def refuse_bomb(file: BinaryIO) -> None:
    """Reads on while a file expands suspiciously fast, so that a bomb is refused before parsing."""
    content, size = open_content(file), 0
    while chunk := content.stream.read(8 << 20):
        size += len(chunk)
        if size < MAX_EXPANSION / 4 * file.tell():
            break


class _Expanding(io.RawIOBase):
    """Decompressed bytes, with the head read ahead and the limit on their size enforced."""

    def __init__(self, inner: BinaryIO, stored: BinaryIO) -> None:
        self._inner, self._stored = inner, stored
        self.head = inner.read(HEAD_BYTES)
        self._unread = io.BytesIO(self.head)
        self._size = len(self.head)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if count := self._unread.readinto(buffer):
            return count
        data = self._inner.read(min(len(buffer), 1 << 20))
        self._size += len(data)
        if self._size > max(EXPANSION_ALLOWANCE, MAX_EXPANSION * self._stored.tell()):
            raise InputError(
                f"expands to more than {MAX_EXPANSION} times its stored size, which is the limit "
                f"past {EXPANSION_ALLOWANCE >> 20} MiB; if it is real data, decompress it first."
            )
        buffer[: len(data)] = data
        return len(data)


def _zip_member(file: BinaryIO) -> Any:
    try:
        return _only_member(zipfile.ZipFile(file))
    except (RuntimeError, NotImplementedError):
        raise InputError(_UNUSUAL_ZIP) from None
    except InputError:
        raise
    except ValueError as error:  # Offsets that point outside the file.
        raise zipfile.BadZipFile(error) from None


def _only_member(archive: zipfile.ZipFile) -> Any:
    if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(archive.namelist()):
        raise InputError("is a spreadsheet or other office document; save it as CSV.")
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not re.search(r"(^|/)(\.|__MACOSX/)", member.filename)
    ]
    if len(members) != 1:
        raise InputError(f"is a zip archive of {len(members)} files, not one; unpack it first.")
    # zipfile expands the other methods without a bound on memory.
    if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(_UNUSUAL_ZIP)
    return archive.open(members[0])


_KINDS: dict[str, tuple[bytes, Callable[[BinaryIO], Any]]] = {
    "gzip": (rb"\x1f\x8b\x08", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "zstd": (
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
        lambda file: pa.CompressedInputStream(file, "zstd"),
    ),
    "lz4": (rb"\x04\x22\x4d\x18", lambda file: pa.CompressedInputStream(file, "lz4")),
    "zip": (rb"PK(\x03\x04|\x05\x06)", _zip_member),
}
