import os
import pickle
import subprocess
import sys

import numba

CALLER = """
from trackbeam.compiled import compiled
from .callee import value

@compiled
def answer():
    return value()
"""
CALLEE = """
from trackbeam.compiled import compiled

@compiled
def value():
    return {}
"""
SCRIPT = "from top.part.caller import answer; print(answer(), len(answer.stats.cache_hits))"


def test_the_cache_is_used_until_a_callee_in_another_file_changes(tmp_path):
    package = tmp_path / "top/part"
    package.mkdir(parents=True)
    (package / "caller.py").write_text(CALLER)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def answer_and_cache_hits(value):
        (package / "callee.py").write_text(CALLEE.format(value))
        command = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [answer_and_cache_hits(value) for value in (1, 1, 2)] == [
        ["1", "0"],
        ["1", "1"],
        ["2", "0"],
    ]


def test_a_cache_that_names_a_module_which_has_gone_is_replaced(tmp_path):
    package = tmp_path / "top/part"
    package.mkdir(parents=True)
    (package / "caller.py").write_text(CALLER)
    (package / "callee.py").write_text(CALLEE.format(1))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def answer_and_cache_hits():
        command = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    answer_and_cache_hits()
    (index,) = tmp_path.rglob("caller*.nbi")
    index.write_bytes(pickle.dumps(numba.__version__) + b"cmoved_away\nPosition\n.")
    assert [answer_and_cache_hits(), answer_and_cache_hits()] == [["1", "0"], ["1", "1"]]
