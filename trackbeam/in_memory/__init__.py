"""Filtering in plain Python, with no Beam and no files."""
