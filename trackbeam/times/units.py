"""Times are counted in microseconds from the Unix epoch."""

import datetime as dt

SECOND = 1_000_000
DAY_SECONDS = 86_400
DAY_MICROS = DAY_SECONDS * SECOND
TICKS_A_SECOND = 128  # ASTERIX's unit of time.
DAY_TICKS = DAY_SECONDS * TICKS_A_SECOND
EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
EPOCH_DAY = EPOCH.date()
