"""Finds the detections that a live job would have found late.

A live job has released a track's later detections by the time that its straggler comes, so the
engine rejects the straggler. In a backlog those still wait, and sorting would slip the straggler in
before them. The rows must not depend on when they were read, so it is rejected all the same.
"""

from collections.abc import Iterable

import numpy as np

from trackbeam.arrays import Mask
from trackbeam.live.release import STRAY
from trackbeam.live.waiting import Chunk, Judged
from trackbeam.schema.detections import join_rows
from trackbeam.tracking.ordering import put_in_order
from trackbeam.tracking.tracks import Tracks


def overtaken(judged: Judged, waiting: Iterable[Chunk], lag: int) -> Mask:
    """Which rows are behind a row of their track that the watermark had passed when they came.

    Under --lag a row is held for that long before it is final, and can be overtaken until then.
    """
    verdicts, is_late = judged.verdicts, np.zeros(len(judged.times), bool)
    passed = verdicts.watermark - lag
    is_suspect = (verdicts.standing < STRAY) & (judged.times <= passed)
    for era in np.unique(verdicts.era[is_suspect]).tolist():
        in_era = (verdicts.era == era) & (verdicts.standing < STRAY)
        first, last = judged.times[in_era & is_suspect].min(), passed[in_era & is_suspect].max()
        rows = np.flatnonzero(in_era & (judged.times >= first) & (judged.times <= last))
        earlier = [
            chunk
            for chunk in waiting
            if (chunk.partition, chunk.place.era) == (judged.partition, judged.first_era + era)
            and chunk.place.standing < STRAY
            and chunk.first <= last
            and chunk.last >= first
        ]
        table = join_rows([judged.rows.take(rows), *(chunk.table for chunk in earlier)])
        # A live job applies a row when the watermark passes it, or at once if it has already.
        applied_at = np.maximum(judged.times, passed)[rows]
        applied_at = np.concatenate([applied_at, *(chunk.times for chunk in earlier)])
        messages = np.concatenate([verdicts.message[rows], np.full(len(table) - len(rows), -1)])

        # Take each track's rows in that order. One is late if a row that sorts after it came first.
        ordered = put_in_order(table, Tracks())
        tracks = np.repeat(np.arange(len(ordered.keys)), np.diff(ordered.starts))
        ranks = np.lexsort((messages[ordered.rows], applied_at[ordered.rows], tracks))
        late = ordered.rows[ranks[ranks < np.maximum.accumulate(ranks)]]
        is_late[rows[late[late < len(rows)]]] = True
    return is_late & is_suspect
