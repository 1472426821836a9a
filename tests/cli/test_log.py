import json
import re
import subprocess
import sys

import pytest

SCRIPT = """
import sys
from trackbeam.cli.log import LOG, start_log
start_log(sys.argv[1])
LOG.warning("100% of a user's\\ntext \\x1b[2J")
1 / 0
"""


@pytest.mark.parametrize("log_format", ["text", "json"])
def test_users_text_and_a_crash_are_one_line_each(log_format):
    command = [sys.executable, "-c", SCRIPT, log_format]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "\x1b" in done.stderr) == (1, False)
    lines = done.stderr.splitlines()
    if log_format == "json":
        assert json.loads(lines[0])["message"] == "100% of a user's\ntext \x1b[2J"
        lines = ["{time} {level} {message!r}".format(**json.loads(line)) for line in lines]
    assert [re.match(r"\S+T\S+Z (\w+) ", line)[1] for line in lines] == ["WARNING", "CRITICAL"]
    assert "ZeroDivisionError" in lines[1]
