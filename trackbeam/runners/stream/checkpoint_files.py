"""Notices that a checkpoint's files were taken from under a running job, and saves their content.

SQLite goes on writing to an open file that has been deleted or moved. The job would then publish
and acknowledge work that no restart could find. So it stops, but first it copies what it had
committed out of the open files, which are the only place where that is left.
"""

import contextlib
import os
import secrets
import sqlite3
import time
from pathlib import Path

from trackbeam.errors import TrackbeamError
from trackbeam.output import atomic
from trackbeam.streaming.job import DATABASE_NAME

_LOG_NAME = f"{DATABASE_NAME}-wal"  # SQLite's write-ahead log, which has the latest commits.
_SETTLING_SECONDS = 1.0  # For the rm, mv or cp to finish, before we look at what it has left.


class DisplacedError(TrackbeamError):
    """The files at the checkpoint's path are no longer the ones that the job has open."""


class CheckpointFiles:
    """The database and its log, as they were at the last commit."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self._database, self._log = self._status(DATABASE_NAME), self._status(_LOG_NAME)

    def verify(self) -> None:
        database, log = self._still_ours()
        # A copy over the files keeps their identity. But SQLite changes the database's size only
        # at a commit, and never shortens the log.
        if _size(database) != _size(self._database) or _size(log) < _size(self._log):
            raise TrackbeamError(
                f"Another program has written over the checkpoint {self._folder} while the job "
                "ran, and may have damaged it. Restore it again now that the job has stopped."
            )

    def note_commit(self) -> None:
        self._database, self._log = self._still_ours()

    def rescue(self, database: sqlite3.Connection) -> TrackbeamError:
        """Store what was committed where a restart can use it. Returns the error that says so."""
        time.sleep(_SETTLING_SECONDS)
        news = f"The checkpoint {self._folder} was deleted, moved or replaced while the job ran"
        present, target = self._status(DATABASE_NAME), self._folder
        advice = "the job has put it back, so run the same command again"
        if present and not _is_same(present, self._database):  # That one is not ours to replace.
            target = self._folder / f"rescued-{secrets.token_hex(3)}"
            advice = f"to go on from where the job stopped, run it with --checkpoint {target}"
        try:
            database.rollback()
            _copy(database, target)
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", error)
            return TrackbeamError(
                f"{news}, and the job could not save its state ({cause}). If the folder was moved, "
                "give its new place as --checkpoint; otherwise start a new job."
            )
        return TrackbeamError(f"{news}. Nothing is lost: {advice}.")

    def _still_ours(self) -> tuple[os.stat_result | None, os.stat_result | None]:
        database, log = self._status(DATABASE_NAME), self._status(_LOG_NAME)
        # A new database has no log until it is first written.
        if not _is_same(database, self._database) or (self._log and not _is_same(log, self._log)):
            raise DisplacedError(f"The checkpoint {self._folder} is no longer there.")
        return database, log

    def _status(self, name: str) -> os.stat_result | None:
        try:
            return (self._folder / name).stat()
        except OSError:
            return None


def _is_same(one: os.stat_result | None, other: os.stat_result | None) -> bool:
    return one is not None and other is not None and os.path.samestat(one, other)


def _size(status: os.stat_result | None) -> int:
    return status.st_size if status else 0


def _copy(database: sqlite3.Connection, folder: Path) -> None:
    atomic.make_folder(folder)
    partial = folder / f".{secrets.token_hex(6)}{atomic.PARTIAL_SUFFIX}"
    try:
        with contextlib.closing(sqlite3.connect(partial)) as copy:
            database.backup(copy)
        (folder / _LOG_NAME).unlink(missing_ok=True)  # SQLite would apply it to the copy.
        atomic.move(partial, folder / DATABASE_NAME)
    finally:
        partial.unlink(missing_ok=True)
