"""Text in any encoding and with any line ends, as UTF-8 with a line feed after each line."""

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from trackbeam.errors import TrackbeamError
from trackbeam.formats.tables.problems import InputError

MAX_LINE_BYTES = 1 << 20
FIRST_BLOCK_BYTES = 1 << 18  # Small, because planning often reads no more.
BLOCK_BYTES = 8 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Maps each byte that is not UTF-8, as "surrogateescape" leaves it, to its Windows-1252 character.
# The five bytes which that leaves undefined are read as Latin-1.
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


def marked_encoding(head: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero in every other byte of UTF-16."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    for name, low, high in (("utf-16-le", 0, 1), ("utf-16-be", 1, 0)):
        if head[high::2].count(0) > len(head) * 0.35 and head[low::2].count(0) < len(head) * 0.005:
            return name
    return None


class Text:
    """One pass over a text file. `start` is its decoded head, by which its format is recognised."""

    def __init__(self, stream: BinaryIO, head: bytes, encoding: str | None) -> None:
        self._stream = stream
        stated = marked_encoding(head) or (encoding and _codec_name(encoding))
        self.encoding = stated or "utf-8"
        self.assumed_code_page = False
        self._may_assume = not encoding
        try:
            self.start = self._decoder("replace").decode(head).lstrip("\ufeff")
        except UnicodeError:
            raise self._undecodable() from None

    def blocks(self) -> Iterator[tuple[int, bytes]]:
        """Runs of whole lines, each with the number of its first line."""
        number, rest = 1, b""
        for chunk in _with_line_feeds(self._utf8()):
            data = rest + chunk
            _check_line_lengths(data, number)
            cut = data.rfind(b"\n") + 1
            rest = data[cut:]
            if cut:
                yield number, self._as_valid_utf8(data[:cut])
                number += data.count(b"\n")

    def characters(self) -> Iterator[str]:
        """The text in chunks that may end anywhere."""
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            for chunk in self._utf8():
                yield decoder.decode(chunk)
        except UnicodeError:
            raise self._undecodable() from None

    def _utf8(self) -> Iterator[bytes]:
        decoder = self._decoder("strict")
        try:
            chunk = self._stream.read(FIRST_BLOCK_BYTES)
            while chunk:
                next_byte = self._stream.read(1)
                if self.encoding != "utf-8":
                    chunk = decoder.decode(chunk, final=not next_byte).encode()
                if not next_byte:
                    chunk = chunk.rstrip(b"\x1a") + b"\n"  # DOS ends a file with Ctrl-Z.
                yield chunk
                chunk = next_byte and next_byte + self._stream.read(BLOCK_BYTES)
        except UnicodeError:
            raise self._undecodable() from None

    def _decoder(self, errors: str) -> codecs.IncrementalDecoder:
        return codecs.getincrementaldecoder(self.encoding)(errors)

    def _as_valid_utf8(self, lines: bytes) -> bytes:
        if lines.isascii():
            return lines
        # Files joined end to end have a byte-order mark at the start of each part.
        lines = re.sub(rb"(?m)^(\xef\xbb\xbf)+", b"", lines) if codecs.BOM_UTF8 in lines else lines
        if _is_utf8(lines):
            return lines
        if not self._may_assume:
            raise self._undecodable()
        self.assumed_code_page = True
        text = lines.decode(errors="surrogateescape")
        return re.sub("[\udc80-\udcff]", lambda byte: _WESTERN[ord(byte[0])], text).encode()

    def _undecodable(self) -> InputError:
        return InputError(
            f"is not valid {self.encoding} text: it is damaged, or needs another --encoding."
        )


def _codec_name(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise TrackbeamError(
            f"--encoding takes a name such as utf-8, cp1252 or shift_jis, not {encoding!r}."
        ) from None
    return codecs.lookup(encoding).name


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeError:
        return False
    return True


def _with_line_feeds(chunks: Iterable[bytes]) -> Iterator[bytes]:
    held = b""  # Carriage returns whose line feed may open the next chunk.
    for chunk in chunks:
        if held or b"\r" in chunk:
            chunk = held + chunk
            cut = max(len(chunk.rstrip(b"\r")), len(chunk) - 2)
            chunk, held = chunk[:cut], chunk[cut:]
            chunk = chunk.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield chunk


def _check_line_lengths(data: bytes, first_line: int) -> None:
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            line = first_line + data.count(b"\n", 0, start)
            raise InputError(
                f"has a line (number {line:,}) longer than the limit of {MAX_LINE_BYTES >> 20} MiB."
            )
        start = end + 1
