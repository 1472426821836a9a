"""A checkpoint that is taken from under its job. tests/streaming has the same with the command."""

import contextlib
import re
import shutil

import pytest

from trackbeam import TrackbeamError
from trackbeam.runners.stream import checkpoint_files
from trackbeam.runners.stream.checkpoint import open_checkpoint
from trackbeam.streaming.job import DATABASE_NAME


@pytest.fixture(autouse=True)
def _no_pause(monkeypatch):
    monkeypatch.setattr(checkpoint_files, "_SETTLING_SECONDS", 0.0)


def replace_by_older(folder):
    shutil.rmtree(folder)
    folder.with_name("older").rename(folder)


def replace_by_empty(folder):
    folder.rename(folder.with_name("moved"))
    folder.mkdir()


def leave_only_an_older_log(folder):
    shutil.rmtree(folder)
    folder.mkdir()
    folder.with_name("older log").rename(folder / f"{DATABASE_NAME}-wal")


MISHAPS = {
    "half restored": leave_only_an_older_log,
    "deleted": shutil.rmtree,
    "moved": lambda folder: folder.rename(folder.with_name("moved")),
    "emptied": replace_by_empty,
    "database deleted": lambda folder: (folder / DATABASE_NAME).unlink(),
    "log deleted": lambda folder: (folder / f"{DATABASE_NAME}-wal").unlink(),
}


@contextlib.contextmanager
def used_checkpoint(folder):
    """Its fact `step` is 2, and was 1 in a copy named "older"."""
    with open_checkpoint(folder) as checkpoint:
        checkpoint.record(step=1)
        checkpoint.commit()
        shutil.copy(folder / f"{DATABASE_NAME}-wal", folder.with_name("older log"))
    shutil.copytree(folder, folder.with_name("older"))
    with open_checkpoint(folder) as checkpoint:
        checkpoint.record(step=2, filler="x" * 100_000)
        checkpoint.commit()
        yield checkpoint


def step_in(folder):
    with open_checkpoint(folder) as checkpoint:
        assert checkpoint.database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return checkpoint.fact("step")


def stop_after(mishap, folder, action="commit"):
    """The error with which the job stops."""

    def run():
        with used_checkpoint(folder) as checkpoint:
            checkpoint.record(step=3)
            mishap(folder)
            getattr(checkpoint, action)()

    with pytest.raises(TrackbeamError) as stop:
        run()
    return str(stop.value)


@pytest.mark.parametrize("action", ["commit", "verify"])
@pytest.mark.parametrize("mishap", MISHAPS)
def test_what_was_committed_is_put_back(tmp_path, mishap, action):
    assert "same command again" in stop_after(MISHAPS[mishap], tmp_path / "state", action)
    assert step_in(tmp_path / "state") == 2


def test_a_checkpoint_that_took_its_place_is_left_alone(tmp_path):
    error = stop_after(replace_by_older, tmp_path / "state")
    assert step_in(tmp_path / "state") == 1
    assert step_in(tmp_path / re.search(r"--checkpoint (.*)\.$", error)[1]) == 2


def test_a_copy_over_the_open_files_stops_the_job(tmp_path):
    def copy_over(folder):
        (folder / f"{DATABASE_NAME}-wal").write_bytes(b"")

    assert "has written over" in stop_after(copy_over, tmp_path / "state")


def test_a_rescue_that_fails_does_not_claim_that_nothing_is_lost(tmp_path):
    def replace_by_file(folder):
        shutil.rmtree(folder)
        folder.touch()

    assert "could not save its state" in stop_after(replace_by_file, tmp_path / "state")
