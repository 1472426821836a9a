"""Estimates, or fused rows, as ASTERIX CAT062 system tracks. docs/export.md lists the items."""

from trackbeam.formats.cat062.records import COLUMNS, data_blocks, encode, unreadable_squawks
from trackbeam.formats.cat062.track_numbers import Numbering, TrackNumbers

__all__ = ["COLUMNS", "Numbering", "TrackNumbers", "data_blocks", "encode", "unreadable_squawks"]
