"""Text and numbers to instants, and the day on which a time of day falls.

Every format reads its times here, so a spelling that works in a table works in a log too.

- `spellings` reads text, with the help of `dates`, and `numbers` reads counts and hhmmss.
- Both give `instants.Times`, which also applies zones.
- `stamps` finds a logger's stamp within a line, and hands it to those two.
- `times_of_day` gives a day to times that have none, and `truncated` completes CAT001's.
"""
