"""A log's lines as entries: each sentence, with its tags, its stamp and where it was."""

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
        """What a tag block names, or else the talker."""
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
        """The target of a TTM or a TLL, which may spell one number differently."""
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
    """--date, or else the log's own time in Unix seconds, settles what a stamp leaves open."""
    if config.date or not moment:
        return Stamps(config, config.date)
    return Stamps(config, EPOCH_DAY + dt.timedelta(moment // DAY_SECONDS))
