import ast
import dataclasses
import pickle
import re
from pathlib import Path

import pytest

import trackbeam
from trackbeam.config import CHOICES
from trackbeam.errors import TrackbeamError, Warned, in_python_terms, python_terms


@pytest.mark.parametrize(
    ("flags", "python"),
    [
        ("add --range-unit nm.", 'add range_unit="nm".'),
        ("add --azimuth-unit deg|rad, or", 'add azimuth_unit="deg" or "rad", or'),
        ("add --date-order dmy or mdy", 'add date_order="dmy" or "mdy"'),
        ("add --decimal . or --decimal ,", 'add decimal="." or decimal=","'),
        ("raise it (--max-gap 300).", "raise it (max_gap=300)."),
        ("add --site LAT,LON,HEIGHT_M.", 'add site="LAT,LON,HEIGHT_M".'),
        ("--date sets the day.", "Config.date sets the day."),
        ("but --range-unit says nm", "but Config.range_unit says nm"),
        (
            "--smooth works with --filter ssvbakf, not",
            'smooth=True works with filter="ssvbakf", not',
        ),
        ("add --column range=X.", 'add columns={"range": "X"}.'),
        (
            "add --column time=a.b --column height='Alt (ft)'; or",
            """add columns={"time": "a.b", "height": 'Alt (ft)'}; or""",
        ),
        ("--smooth must be true or false", "smooth must be true or false"),
        ("--format must be parquet or arrow", "output_format must be parquet or arrow"),
        ("which --column names", "which Config.columns names"),
        (
            "a spreadsheet's days: add --time-unit s if it's so",
            """a spreadsheet's days: add time_unit="s" if it's so""",
        ),
    ],
)
def test_flags_become_settings(flags, python):
    assert in_python_terms(flags) == python
    assert in_python_terms(python) == python


def test_every_choice_is_known_for_a_value():
    for name, choices in CHOICES.items():
        for choice in choices:
            flag = "--" + name.replace("_", "-")
            assert in_python_terms(f"add {flag} {choice} here") == f'add {name}="{choice}" here'


@pytest.mark.parametrize("own", [repr("a --site"), repr("it's --date"), "a--site", "--site.csv"])
def test_the_users_own_text_is_left_alone(own):
    assert in_python_terms(f"{own} needs --date") == f"{own} needs Config.date"


def test_errors_and_warnings_keep_their_kind():
    class OwnError(TrackbeamError):
        pass

    with pytest.raises(OwnError, match=r"^add turns=True$"), python_terms():
        raise OwnError("add --turns")
    warning = in_python_terms(Warned("add --turns"))
    assert isinstance(pickle.loads(pickle.dumps(warning)), Warned)


def sentences(path):
    """The text in a module, but for its docstrings. A value that is filled in reads as 1."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    skipped = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            skipped |= set(map(id, node.values))
            yield "".join(
                part.value if isinstance(part, ast.Constant) else "1" for part in node.values
            )
        elif isinstance(node, ast.Constant) and id(node) not in skipped:
            yield str(node.value)


def test_every_flag_that_a_program_could_be_told_of_becomes_a_real_setting():
    package = Path(trackbeam.__file__).parent
    folders = ("times", "formats", "tracking", "fusion", "in_memory")
    paths = [path for folder in folders for path in (package / folder).rglob("*.py")]
    fields = {spec.name for spec in dataclasses.fields(trackbeam.Config)}
    texts = [text for path in paths for text in sentences(path) if re.search("--[a-z]", text)]
    assert len(texts) > 30
    for text in map(in_python_terms, texts):
        assert not re.search("--[a-z]", text)
        assert set(re.findall(r"Config\.(\w+)", text)) <= fields, text
