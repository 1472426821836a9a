"""Several radars' estimates in, one track for each target out. Start at `step.py`."""
