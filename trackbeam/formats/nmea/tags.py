r"""Tag blocks, which stand before a sentence and say where and when it came from.

In `\g:1-2-7,s:RA0001,c:1683028800*hh\`, `s` names the equipment and `c` is Unix time. `g` makes
this line 1 of 2 in group 7, whose later lines need not repeat the source and the time.
"""

import re
from typing import NamedTuple

from trackbeam.formats.nmea.sentences import sums_to

_BLOCK = re.compile(r"\\((?:[a-z]|\d+G\d+):[^\\*]*)(?:\*([^\\]{0,2}))?\\")
_REMNANT = re.compile(r"\*[0-9A-F]{2}\\|\\[a-z]:")
_GROUP = re.compile(r"(?:^|,)(?:g:(\d{1,4})-(\d{1,4})-|(\d{1,4})G(\d{1,4}):)(\w{1,10})")
_MOST_GROUPS = 256  # Open at once. The lines of a group come close together.


class Tags(NamedTuple):
    rest: str  # What else stood before the sentence, such as a logger's stamp.
    source: str | None = None
    time: str | None = None
    fault: str | None = None  # A complaint with no subject, such as "has only a part of ...".


def read_tags(before: str, groups: dict[str, list[str | None]]) -> Tags:
    """`groups` has the source and time of each group that is still open, and is kept up to date."""
    if "\\" not in before:
        return Tags(before)
    blocks, rest = _BLOCK.findall(before), _BLOCK.sub(" ", before)
    if _REMNANT.search(rest):
        return Tags(rest, fault="has only a part of a tag block")
    if any(checksum and not sums_to(body, checksum) for body, checksum in blocks):
        return Tags(rest, fault="has a tag block that does not match its checksum")
    text = ",".join(body for body, _ in blocks)
    values = dict(field.partition(":")[::2] for field in text.split(","))
    source, time = values.get("s", "").strip() or None, values.get("c") or None
    if not (group := _GROUP.search(text)):
        return Tags(rest, source, time)
    line, lines, name = int(group[1] or group[3]), int(group[2] or group[4]), group[5]
    shared = groups.pop(name, None)
    if line > 1 and shared:
        source, time = source or shared[0], time or shared[1]
    elif line > 1 and source is None:
        return Tags(rest, fault="belongs to a group whose first line is missing or damaged")
    if line < lines:
        groups[name] = [source, time]
        if len(groups) > _MOST_GROUPS:
            del groups[next(iter(groups))]
    return Tags(rest, source, time)
