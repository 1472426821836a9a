"""The default filter for any f and h, stepping many tracks together.

f and h are called in NumPy, once for all tracks. The algebra between those calls is compiled, and
takes one track at a time, so a track's bits never depend on which others are stepped with it.

`steps` is one prediction and one update, and serves `SSVBAKF` too. `block` runs a `TrackModel` over
a block of tracks by `stepping`, with `verdicts` on surprising rows and `smoother` to look ahead.
"""
