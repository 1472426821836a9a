"""Rows are counted as pandas would count them, and as export and the report do."""

import contextlib
import dataclasses
import errno
import os
import signal
import stat
import struct
import sys
import tempfile
import threading
from pathlib import Path

import pyarrow as pa
import pytest

from tests.output.report.outputs import batch_output, fused_output, stream_output
from tests.plots import CONFIG, START, read_output, straight
from trackbeam import TrackbeamError, filter_table
from trackbeam.output import compaction, merges
from trackbeam.output.compaction import compact
from trackbeam.output.results import Results
from trackbeam.output.table_reading import opened

MIDNIGHT = -START % 86_400
DAY = "estimates/2023-11-15"
DUPLICATED = straight(times=[0, 0, 4])


@pytest.fixture(scope="module")
def rows():
    """Four rows before midnight, and sixteen after."""
    return filter_table(straight(times=range(MIDNIGHT - 16, MIDNIGHT + 64, 4)), CONFIG)[0]


@pytest.fixture(autouse=True)
def _no_pause(monkeypatch):
    monkeypatch.setattr(compaction, "_LISTING_SECONDS", 0.0)


def cannot_exchange(*_):
    raise OSError(errno.EINVAL, "as on NFS")


def add(files, rows, number):
    files.stage(number, "estimates", [rows[2 * number - 2 : 2 * number]])
    files.reveal(number)


def stream_of(path, rows, batches=8, output_format="parquet"):
    files = stream_output(path, output_format)
    for number in range(1, batches + 1):
        add(files, rows, number)
    return files


def by_trackbeam(out):
    results = Results.find(str(out))
    return pa.concat_tables(results.pieces("estimates", ["time", "x_m"])).sort_by("time")


def assert_holds(out, rows, for_pandas=True):
    assert by_trackbeam(out).to_pydict() == rows.select(["time", "x_m"]).to_pydict()
    if for_pandas:
        assert read_output(out).sort_by("time").equals(rows)


@pytest.mark.parametrize("output_format", ["parquet", "arrow"])
def test_each_day_becomes_one_file_again_and_again(tmp_path, rows, output_format):
    files = stream_of(tmp_path, rows, 8, output_format)
    for number in (1, 2):
        files.write("rejected", f"{number:010d}", filter_table(DUPLICATED, CONFIG)[1])
    done = compact(str(tmp_path))
    assert (done.sources, done.merged, done.rows) == (10, 3, 18)
    assert compact(str(tmp_path)).merged == 0
    for number in (9, 10):
        add(files, rows, number)
        assert compact(str(tmp_path)).sources == 2
    (merged,) = (tmp_path / DAY).iterdir()
    assert read_output(tmp_path).equals(rows)  # In the same order.
    assert len(read_output(tmp_path, "rejected")) == 2
    with opened(str(merged)) as table:
        assert (table.output_format, table.version) == (output_format, "1")
    assert merges.was_merged(str(tmp_path / DAY / f"part-0000000003.{output_format}"))
    assert not merges.was_merged(str(tmp_path / DAY / f"part-0000000011.{output_format}"))


def test_fused_rows_are_merged_too(tmp_path):
    fused = read_output(fused_output(tmp_path / "batch"), "fused")
    files = stream_output(tmp_path / "out", config=dataclasses.replace(CONFIG, fuse_by="squawk"))
    for pane in range(3):
        files.write("fused", f"22h-000-{pane:06d}", fused[20 * pane : 20 * pane + 20])
    assert compact(files.path).sources == 3
    assert read_output(files.path, "fused").equals(fused)


def killed_at(step, out):
    """Compact in a child that gets SIGKILL before its so-manyth change to the disk."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] != 0
    changes = {"os.mkdir", "os.rename", "os.link", "os.remove", "os.rmdir", "ctypes.dlopen"}
    steps = iter(range(10**6))

    def count(event, _):
        if event in changes and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        signal.alarm(60)  # A forked child can inherit a lock that nobody will release.
        sys.addaudithook(count)
        compact(str(out))
    finally:
        os._exit(0)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_kill_at_any_step_loses_and_doubles_nothing(tmp_path, rows, monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(compaction, "exchange", cannot_exchange)
    step, counts = 0, set()
    while True:
        files = stream_of(out := tmp_path / str(step), rows, 4)
        (out / DAY / "_notes.txt").write_text("mine")
        if not killed_at(step, out):
            break
        assert_holds(out, rows[:8], for_pandas=can_exchange)
        counts.add(len(read_output(out)))
        add(files, rows, 5)
        compact(str(out))
        assert_holds(out, rows[:10])
        assert len(list((out / DAY).glob("part-*"))) == 1
        assert (out / DAY / "_notes.txt").read_text() == "mine"
        assert {path.suffix for path in (out / ".compaction").iterdir()} == {".json"}
        step += 1
    assert step > 20
    assert min(counts) == 8
    assert (max(counts) == 8) == can_exchange


def test_files_that_arrive_meanwhile_are_kept(tmp_path, rows, monkeypatch):
    """One comes while the rows are copied, and one from a writer that ignores the lock."""
    files = stream_of(tmp_path, rows[4:], 6)
    add(files, rows[4:], 8)
    unlocked = (tmp_path / DAY / "part-0000000008.parquet").rename(tmp_path / "late.parquet")
    copy_rows, exchange = compaction._copy_rows, compaction.exchange
    monkeypatch.setattr(
        compaction, "_copy_rows", lambda *it: add(files, rows[4:], 7) or copy_rows(*it)
    )
    monkeypatch.setattr(
        compaction, "exchange", lambda a, b: unlocked.rename(b / unlocked.name) and exchange(a, b)
    )
    assert compact(str(tmp_path)).sources == 6
    assert_holds(tmp_path, rows[4:])


@pytest.mark.parametrize("holder", ["reader", "writer"])
def test_it_waits_for_whoever_holds_the_files(tmp_path, rows, holder):
    files = stream_of(tmp_path, rows)
    thread = threading.Thread(target=compact, args=[str(tmp_path)])
    with Results.held(str(tmp_path)) if holder == "reader" else merges.adding_files(files.scratch):
        before = Results.find(str(tmp_path)).parts
        thread.start()
        while not any(tmp_path.glob(".compaction/twins/*/*/*/part-*")) and thread.is_alive():
            thread.join(0.01)
        thread.join(0.2)
        assert Results.find(str(tmp_path)).parts == before
        with pytest.raises(TrackbeamError, match="Another compaction"):
            compact(str(tmp_path))
        if holder == "reader":
            add(files, rows, 9)  # The job does not wait.
    thread.join()
    assert_holds(tmp_path, rows[: 18 if holder == "reader" else 16])
    assert not (tmp_path / DAY / "part-0000000003.parquet").exists()


def test_large_files_and_changes_of_settings_keep_files_apart(tmp_path, rows, monkeypatch):
    files = stream_of(tmp_path, rows[4:], 6)
    changed = dataclasses.replace(files, config=dataclasses.replace(CONFIG, max_gap=99))
    for number in (7, 8):
        add(changed, rows[4:], number)
    sizes = [path.stat().st_size for path in (tmp_path / DAY).iterdir()]
    monkeypatch.setattr(compaction, "_LARGE_ENOUGH_BYTES", max(sizes) + 1)
    assert compact(str(tmp_path)).merged == 3
    assert_holds(tmp_path, rows[4:])
    with opened(str(max((tmp_path / DAY).iterdir()))) as last:
        assert b'"max_gap": 99' in last.schema.metadata[b"trackbeam.settings"]


OWNER, COLLEAGUE, GROUP = 54321, 54322, 54000  # No account is needed to own a file, or to run.
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")


@pytest.fixture
def shared_folder():
    """One that other users can reach, as they cannot pytest's own."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Path(folder, "out")


@contextlib.contextmanager
def acting_as(user, umask):
    before = os.umask(umask), os.getegid(), os.getgroups()
    try:
        os.setgroups([GROUP] if user else [])
        os.setegid(user)
        os.seteuid(user)
        yield
    finally:
        os.seteuid(0)
        os.umask(before[0])
        os.setegid(before[1])
        os.setgroups(before[2])


def give(out, folder_mode, file_mode):
    for path in out, *out.rglob("*"):
        os.chown(path, OWNER, GROUP)
        path.chmod(folder_mode if path.is_dir() else file_mode)


def kinds_of_access(out):
    found = (path.stat() for path in out.rglob("*"))
    return {(each.st_uid, each.st_gid, stat.filemode(each.st_mode)) for each in found}


@as_root
@pytest.mark.parametrize("can_exchange", [True, False])
@pytest.mark.parametrize("umask", [0o077, 0o000])
@pytest.mark.parametrize("modes", [(0o2750, 0o640), (0o700, 0o400)])
def test_all_that_root_makes_is_as_the_owner_would_have_it(
    shared_folder, rows, monkeypatch, can_exchange, umask, modes
):
    files = stream_of(out := shared_folder, rows)
    give(out, *modes)
    expected, seen, replacing_files = kinds_of_access(out), set(), merges.replacing_files

    def look_while_the_twin_exists(folder):
        seen.update(kinds_of_access(out))
        return replacing_files(folder)

    if not can_exchange:
        monkeypatch.setattr(compaction, "exchange", cannot_exchange)
    monkeypatch.setattr(merges, "replacing_files", look_while_the_twin_exists)
    with acting_as(0, umask):
        assert compact(str(out)).merged == 2
    assert kinds_of_access(out) == seen == expected
    with acting_as(OWNER, 0o777 - modes[0] % 0o1000):
        add(files, rows, 9)
        assert compact(str(out)).merged == 1
        assert_holds(out, rows[:18])


@as_root
def test_a_colleague_in_the_group_leaves_files_that_the_owner_can_use(shared_folder, rows):
    files = stream_of(out := shared_folder, rows)
    give(out, 0o770, 0o660)
    assert_holds(out, rows[:16])
    with acting_as(COLLEAGUE, 0o077):
        assert compact(str(out)).merged == 2
    with acting_as(OWNER, 0o007):
        add(files, rows, 9)
        assert compact(str(out)).merged == 1
        assert_holds(out, rows[:18])


@as_root
def test_files_that_could_not_be_given_back_are_not_merged(tmp_path, rows, monkeypatch):
    """As for root in a container that may not change owners."""
    stream_of(tmp_path, rows)
    give(tmp_path, 0o755, 0o600)
    monkeypatch.setattr(os, "fchown", cannot_exchange)
    with pytest.raises(TrackbeamError, match=f"cannot be given to its owner, user {OWNER}"):
        compact(str(tmp_path))
    assert len(list((tmp_path / DAY).iterdir())) == 6


def test_a_merged_file_keeps_its_access_control_list(tmp_path, rows):
    stream_of(tmp_path, rows)
    # Linux's tags for the owner, a named user, the group, the mask and everybody else.
    entries = (1, 6, -1), (2, 4, COLLEAGUE), (4, 0, -1), (16, 4, -1), (32, 0, -1)
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in entries)
    try:
        for path in (tmp_path / DAY).iterdir():
            os.setxattr(path, "system.posix_acl_access", acl)
    except (AttributeError, OSError):
        pytest.skip("this file system has no access control lists")
    compact(str(tmp_path))
    (merged,) = (tmp_path / DAY).iterdir()
    assert os.getxattr(merged, "system.posix_acl_access") == acl


def test_a_damaged_file_or_a_batch_is_refused_untouched(tmp_path, rows):
    stream_of(tmp_path / "stream", rows[4:])
    broken = Path(tmp_path, "stream", DAY, "part-0000000005.parquet")
    broken.write_bytes(broken.read_bytes()[:-20])
    with pytest.raises(TrackbeamError, match=r"0000000005\.parquet is damaged"):
        compact(str(tmp_path / "stream"))
    assert len(list(broken.parent.iterdir())) == 8
    with pytest.raises(TrackbeamError, match="is a batch job's"):
        compact(batch_output(tmp_path / "batch", [straight()]))


def test_a_stored_record_of_version_1_still_names_the_merged_files(tmp_path):
    (tmp_path / DAY).mkdir(parents=True)
    (tmp_path / DAY / "part-0000000004-merged-8f086356.parquet").touch()
    (tmp_path / ".compaction").mkdir()
    stored = Path(__file__).parents[1] / "fixtures/compaction-v1.json"
    (tmp_path / ".compaction/estimates_2023-11-15.json").write_bytes(stored.read_bytes())
    names = (str(tmp_path / DAY / f"part-000000000{number}.parquet") for number in (3, 4, 5))
    assert [merges.was_merged(name) for name in names] == [True, True, False]
