"""Recognises a file from its content, whatever it is called, and opens the right reader."""

import dataclasses
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import BinaryIO, cast

import pyarrow as pa

from trackbeam.config import Config
from trackbeam.formats.asterix import framing_name, looks_like_asterix
from trackbeam.formats.asterix.hex_lines import find_hex, is_wrapped_hex, looks_like_hex
from trackbeam.formats.asterix.layouts import HEX
from trackbeam.formats.nmea import looks_like_nmea
from trackbeam.formats.nmea.sentences import DATAGRAM_HEADER, is_content, sentences
from trackbeam.formats.other_formats import READABLE, other_binary_format, other_text_format
from trackbeam.formats.tables.columnar import ArrowReader, ParquetReader
from trackbeam.formats.tables.compression import HEAD_BYTES, Content, open_content, refuse_bomb
from trackbeam.formats.tables.decoding import Text, marked_encoding
from trackbeam.formats.tables.delimited import DelimitedReader
from trackbeam.formats.tables.json_files import JsonReader, looks_like_json
from trackbeam.formats.tables.pieces import TableReader
from trackbeam.formats.tables.problems import InputError, naming

OpenFile = Callable[[str], BinaryIO]

# Control codes that text does not have: all but white space, Ctrl-Z (DOS's end of file) and escape.
_CONTROL_BYTES = bytes([*range(9), *range(14, 26), *range(28, 32)])
_HEADER_LINES = 20
_POSITION = re.compile(r"(?i)range|rho|dist|azim|theta|bearing|\b(x|lat|latitude)(\b|_)")
_DAMAGE = (pa.ArrowException, OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass
class Opened:
    stored: BinaryIO
    content: Content
    table: TableReader | None  # None for a recording: ASTERIX or NMEA.
    text: Text | None = None
    is_nmea: bool = False

    @property
    def is_asterix(self) -> bool:
        """Whether it is ASTERIX, which is read from `content.stream` even if it is lines of hex."""
        return self.table is None and not self.is_nmea


@contextmanager
def open_input(
    path: str, open_file: OpenFile, config: Config, vet: bool = False
) -> Iterator[Opened]:
    """Opens a file. A failure to read it, here or in the `with` block, is reported with its name.

    `vet` is for the first look at a file, and refuses a decompression bomb at once.
    """
    with naming(path), ExitStack() as stack:
        try:
            stored = stack.enter_context(open_file(path))
            content = open_content(stored)
            if vet and content.compression:
                with open_file(path) as again:
                    refuse_bomb(again)
            yield _recognise(path, stored, content, config, stack)
        except (*_DAMAGE, UnicodeError) as error:
            if isinstance(error, OSError) and error.errno:
                raise InputError(f"cannot be read: {error.strerror}.") from error
            cause = " ".join(ascii(str(error))[1:-1].replace("\\n", " ").split())[:200].rstrip(".")
            raise InputError(f"is damaged or cut short ({cause}).") from error


def _recognise(
    path: str, stored: BinaryIO, content: Content, config: Config, stack: ExitStack
) -> Opened:
    head = content.head
    if re.match(rb"PAR1[\x00-\x1f]|PAR1$", head):
        return Opened(stored, content, ParquetReader(_seekable(content, stack), path))
    if head.startswith(b"ARROW1\0"):
        return Opened(stored, content, ArrowReader(_seekable(content, stack), is_stream=False))
    if re.match(rb"(?s)\xff{4}...\0.\0\0\0", head):
        return Opened(stored, content, ArrowReader(content.stream, is_stream=True))
    if what := other_binary_format(head):
        raise InputError(f"is {what}.")
    framing = framing_name(config.framing)
    controls = len(head) - len(head.translate(None, _CONTROL_BYTES))
    if head.startswith(DATAGRAM_HEADER) or head.count(DATAGRAM_HEADER) == controls:
        controls = 0  # A dump of IEC 61162-450 is text but for a zero in each datagram.
    if controls and not marked_encoding(head):
        if looks_like_asterix(head):
            return Opened(stored, content, None)
        if controls > 1 + len(head) / 100:
            if framing not in (None, HEX):
                return Opened(stored, content, None)
            raise InputError(f"is in no format that is known here; {READABLE}.")
    text = Text(content.stream, head, config.encoding)
    if len(head) < HEAD_BYTES and not text.start.strip():
        raise InputError("is empty.")
    return _recognise_text(Opened(stored, content, None, text), text, framing, config)


def _recognise_text(opened: Opened, text: Text, framing: str | None, config: Config) -> Opened:
    start = text.start
    is_json = looks_like_json(start)
    is_table = is_json or _has_position_header(start, config)
    if what := not is_table and other_text_format(start):
        raise InputError(f"is {what}.")
    if not is_table and looks_like_nmea(start):
        return dataclasses.replace(opened, is_nmea=True)
    if not is_table and is_wrapped_hex(start):
        raise InputError(
            "is ASTERIX in hex that runs on from line to line; undo it with xxd -r -p."
        )
    if framing == HEX or (not is_table and looks_like_hex(start)):
        return opened
    table = JsonReader(text) if is_json else DelimitedReader(text, config)
    return dataclasses.replace(opened, table=table)


def _has_position_header(start: str, config: Config) -> bool:
    """Whether an early line is a table's header, as above decoded columns beside raw messages."""
    for line in start.split("\n", _HEADER_LINES)[:_HEADER_LINES]:
        if find_hex(line) or any(sentences(line)):
            break
        is_named = any(name in line for name in config.columns.values())
        is_wide = len(re.split(r"[,;|\t]", line)) > 4
        if is_wide and is_content(line) and (is_named or _POSITION.search(line)):
            return True
    return False


def _seekable(content: Content, stack: ExitStack) -> BinaryIO:
    """The content as a file that can seek, which for compressed content is a temporary copy."""
    if not content.compression:
        return content.stream
    copy = cast(BinaryIO, stack.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
    shutil.copyfileobj(content.stream, copy)
    copy.seek(0)
    return copy
