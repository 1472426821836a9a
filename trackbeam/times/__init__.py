"""Text and numbers to instants, zones, and the day on which a time of day falls."""
