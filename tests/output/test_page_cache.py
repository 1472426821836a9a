import ctypes
import mmap
import time

import numpy as np
import pytest

from trackbeam.output.page_cache import release_pages


def cached_share(path):
    """Asks the kernel which of a file's pages it holds, without reading any."""
    content = np.memmap(path, mode="r")
    pages = np.zeros(len(content) // mmap.PAGESIZE, np.uint8)
    size = ctypes.c_size_t(len(content))
    assert ctypes.CDLL(None).mincore(content.ctypes, size, pages.ctypes) == 0
    return np.mean(pages & 1)


def is_in_memory_only(folder):
    with open("/proc/mounts") as lines:
        kinds = {place: kind for _, place, kind, *_ in map(str.split, lines)}
    return kinds[max(filter(folder.is_relative_to, kinds), key=len)] == "tmpfs"


def test_a_large_file_leaves_the_cache_whole_and_a_small_one_stays(tmp_path):
    if is_in_memory_only(tmp_path):
        pytest.skip("The temporary folder has no disk behind it.")
    content = np.random.default_rng(0).bytes(17 << 20)
    small, large = tmp_path / "small", tmp_path / "large"
    small.write_bytes(content[: 1 << 20])
    large.write_bytes(content)
    assert cached_share(large) > 0.9
    for path in (small, tmp_path / "missing", "s3://bucket/file", large):
        release_pages(str(path))
    deadline = time.monotonic() + 120
    while cached_share(large) > 0.1:
        assert time.monotonic() < deadline
        time.sleep(0.02)
    assert cached_share(small) > 0.9
    assert large.read_bytes() == content
