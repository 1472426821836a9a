"""Learning each radar's errors from its own plots, or against a reference."""
