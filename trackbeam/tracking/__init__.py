"""Detections to estimates: keys, order, the step that filters them, and track records."""
