"""The filter for tracks that have bearings, or several sensors. Start at `forward.py`."""
