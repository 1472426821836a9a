"""Height and rate of climb. They are filtered first, whichever filter then does the position."""
