"""Gives ids to plots that have none. Start at `former.py`; docs/forming.md has the method."""
