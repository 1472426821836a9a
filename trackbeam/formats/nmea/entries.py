"""Splits a log's lines into entries: a sentence each, with its tags, time stamp and place."""

import datetime as dt
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from trackbeam.config import Config
from trackbeam.formats.nmea.sentences import Sentence, is_content, sentences
from trackbeam.formats.nmea.tags import Tags, read_tags
from trackbeam.times.stamps import Stamps
from trackbeam.times.units import DAY_SECONDS, EPOCH_DAY


class Entry(NamedTuple):
    place: int  # The line's number, or the message's offset.
    line: str
    sentence: Sentence | None  # None for a line of other text.
    tags: Tags
    arrival: float = math.nan  # A message's, in Unix seconds.

    @property
    def equipment(self) -> str:
        """The sender: the source in the tag block, or else the sentence's talker id."""
        assert self.sentence
        return self.tags.source or self.sentence.talker

    @property
    def stamp(self) -> str:
        """The text in which to look for the time of the line."""
        if self.sentence is None:
            return ""
        return self.tags.time or f"{self.tags.rest}    {self.sentence.after}".strip()

    @property
    def target(self) -> str:
        """A key for the target of a TTM or TLL, the same whether its number is written 1 or 01."""
        assert self.sentence
        return f"{self.equipment} {self.sentence.fields[1].lstrip('0')}"


def entries_of(
    lines: Iterable[tuple[int, str]], groups: dict[str, list[str | None]], arrival: float = math.nan
) -> Iterator[Entry]:
    """Each line comes with its place. `groups` is as for `read_tags`."""
    for place, line in lines:
        if is_content(line):
            found: list[Sentence | None] = list(sentences(line))
            for sentence in found or [None]:
                tags = read_tags(sentence.before if sentence else line, groups)
                yield Entry(place, line, sentence, tags, arrival)


def stamps_for(config: Config, moment: float | None) -> Stamps:
    """A reader of stamps. It takes a missing year or date order from --date, or else `moment`."""
    if config.date or not moment:
        return Stamps(config, config.date)
    return Stamps(config, EPOCH_DAY + dt.timedelta(moment // DAY_SECONDS))
