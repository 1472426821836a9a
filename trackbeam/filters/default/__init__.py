"""The default filter: a mixture over levels of process noise that also learns its plots' errors."""
