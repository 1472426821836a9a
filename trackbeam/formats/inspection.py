"""Finds what input files hold, and the flags that a run would need, for `trackbeam inspect`.

Files are grouped into families of one format and the same columns. Flags are suggested from a
sample of a table, and then the files are read with those flags, as a run would, to count their
contents.
"""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from trackbeam.config import CHOICES, Config, Site
from trackbeam.errors import TrackbeamError
from trackbeam.formats.asterix import describe_asterix, framing_name
from trackbeam.formats.contents import Contents
from trackbeam.formats.files import ReadPlan, plan_reads, read_task
from trackbeam.formats.normalise import laid_out
from trackbeam.formats.tables.headers import MAX_COLUMNS, REQUIRED_ROLES, Column
from trackbeam.formats.tables.opening import OpenFile, open_input
from trackbeam.formats.tables.pieces import TableReader
from trackbeam.formats.tables.problems import FlagError, InputError
from trackbeam.formats.tables.suggestions import Suggestion, suggest

_SAMPLE_CELLS = 2_000_000


@dataclass
class Family:
    """Files of one format with the same columns."""

    description: str
    files: list[tuple[str, int]] = field(default_factory=list)
    sample: pa.Table | None = None  # The first rows of a table.
    roles: Mapping[str, Column] = field(default_factory=dict)
    categories: Counter[int] = field(default_factory=Counter)  # ASTERIX data blocks.


@dataclass
class Inspection:
    families: list[Family]
    unreadable: list[str]  # A sentence for each file left out.
    suggestion: Suggestion
    contents: Contents | None = None
    obstacle: str | None = None  # What would stop a run, even with the suggested flags.
    sites: Mapping[str, Site] = field(default_factory=dict)  # As the radars state them.


def inspect_files(
    files: Sequence[tuple[str, int]],
    open_file: OpenFile,
    config: Config,
    advance: Callable[[int], None] = lambda size: None,
) -> Inspection:
    framing_name(config.framing)
    families, unreadable = _families(files, open_file, config)
    if not families:
        raise TrackbeamError(unreadable[0])
    families, suggestion = _promising(families, unreadable, config)
    inspection = Inspection(families, unreadable, suggestion)
    if set(suggestion.unknown) & set(REQUIRED_ROLES):
        return inspection
    # Any unit will do for counting.
    stand_ins: dict[str, Any] = {setting: CHOICES[setting][0] for setting in suggestion.unknown}
    columns = {**config.columns, **suggestion.columns}
    config = dataclasses.replace(config, columns=columns, **suggestion.settings, **stand_ins)
    try:
        readable = [file for family in families for file in family.files]
        plan, config = _plan(readable, open_file, config, suggestion)
        inspection.sites, config, contents = plan.sites, plan.with_sites(config), Contents()
        for task in plan.tasks:
            for reading in read_task(task, open_file, config):
                contents.add(reading)
                advance(reading.bytes_read)
        inspection.contents = contents
    except TrackbeamError as error:
        inspection.obstacle = str(error)
    for family in families:
        family.roles = _roles(family, config)
    return inspection


def _promising(
    families: list[Family], unreadable: list[str], config: Config
) -> tuple[list[Family], Suggestion]:
    """Leave out notes and logs that lie among detections, and suggest flags for the first table."""
    pairs = [
        (family, None if family.sample is None else suggest(family.sample, config))
        for family in families
    ]
    strays = [f for f, found in pairs if found and set(found.unknown) & set(REQUIRED_ROLES)]
    if len(strays) < len(families):
        pairs = [pair for pair in pairs if not any(pair[0] is stray for stray in strays)]
        unreadable += [
            f"{path} lacks some of the columns of detections; inspect it alone to see its own."
            for family in strays
            for path, _ in family.files
        ]
    suggestions = (found for _, found in pairs if found)
    return [family for family, _ in pairs], next(suggestions, Suggestion())


def _families(
    files: Sequence[tuple[str, int]], open_file: OpenFile, config: Config
) -> tuple[list[Family], list[str]]:
    families: dict[tuple[str, ...], Family] = {}
    unreadable = []
    for path, size in files:
        try:
            with open_input(path, open_file, config, vet=True) as opened:
                reader = opened.table
                categories: Counter[int] = Counter()
                if reader is not None:
                    description = reader.description
                elif opened.is_nmea:
                    description = "NMEA 0183 sentences"
                else:
                    description, categories = describe_asterix(opened.content.stream, config)
                if opened.text and opened.text.encoding != "utf-8":
                    description += f", in {opened.text.encoding}"
                if opened.content.compression:
                    description += f", compressed with {' and '.join(opened.content.compression)}"
                key = (description, *(reader.names if reader else ()))
                if key not in families:
                    families[key] = Family(description, sample=reader and _sample(reader))
        except TrackbeamError as error:
            unreadable.append(str(error))
            continue
        families[key].files.append((path, size))
        families[key].categories += categories
    return list(families.values()), unreadable


def _sample(reader: TableReader) -> pa.Table:
    if len(reader.names) > MAX_COLUMNS:
        raise InputError(f"has {len(reader.names):,} columns; the limit is {MAX_COLUMNS:,}.")
    names = [name for name, count in Counter(reader.names).items() if count == 1]
    rows = min(20_000, _SAMPLE_CELLS // max(len(names), 1))
    tables = (piece.table for piece in reader.pieces(names, rows) if len(piece.table))
    empty = pa.table({name: pa.nulls(0) for name in names})
    return next(tables, empty) if names else empty


def _plan(
    files: list[tuple[str, int]], open_file: OpenFile, config: Config, suggestion: Suggestion
) -> tuple[ReadPlan, Config]:
    """Plan, adding each flag that an ambiguous file asks for."""
    while True:
        try:
            return plan_reads(files, open_file, config), config
        except FlagError as error:
            suggestion.advice.append(str(error))
            if error.likely:
                suggestion.settings[error.setting] = error.likely
            else:
                suggestion.unknown.append(error.setting)
            value = error.likely or CHOICES[error.setting][0]
            config = dataclasses.replace(config, **{error.setting: value})  # type: ignore[arg-type]


def _roles(family: Family, config: Config) -> Mapping[str, Column]:
    try:
        return {} if family.sample is None else laid_out(family.sample, config)[1].roles
    except InputError:
        return {}
