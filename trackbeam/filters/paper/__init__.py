"""SSVBAKF as the paper prints it. `joint` holds its repaired form."""
