"""Estimates, or fused rows, as ASTERIX CAT062 system tracks. docs/export.md lists the items."""

from trackbeam.formats.cat062.records import data_blocks, encode
from trackbeam.formats.cat062.track_numbers import TrackNumbers

__all__ = ["TrackNumbers", "data_blocks", "encode"]
