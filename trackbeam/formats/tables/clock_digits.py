"""The former home of `hhmmss_advice`."""

from trackbeam.formats.tables.time_column import hhmmss_advice

__all__ = ["hhmmss_advice"]
