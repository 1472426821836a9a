import datetime as dt
import json
import re

import pytest

from tests.support import trackbeam
from trackbeam import Config, Radar, TrackbeamError, load_config

TOML = """# Radar de Gavà
range_sigma = 50
azimuth-sigma = 0.08
date = 2023-05-02
keep = ["callsign"]

[columns]
range = "RHO"

[radars."20/129"]
site = [41.3, 2.1, 27.25]

[kafka]
"sasl.password" = "hunter2"
"""
EXPECTED = Config(
    range_sigma=50,
    azimuth_sigma=0.08,
    date=dt.date(2023, 5, 2),
    keep=["callsign"],
    columns={"range": "RHO"},
    radars={"20/129": Radar(site=(41.3, 2.1, 27.25))},
)


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "job.toml").write_bytes(text.encode(encoding))
        return tmp_path / "job.toml"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_reads_alike_however_it_was_saved(saved, encoding, newline):
    assert load_config(saved(TOML.replace("\n", newline), encoding)) == EXPECTED


def test_recorded_settings_read_back_and_hold_no_secret(saved):
    recorded = json.dumps(load_config(saved(TOML)).to_dict())
    assert Config(**json.loads(recorded)) == EXPECTED
    assert "hunter2" not in recorded


def test_choices_may_be_in_any_case_and_the_version_may_be_quoted(saved):
    config = load_config(saved('version = "1"\nsensor = "Air"\nrange_unit = "NM "'))
    assert (config.sensor, config.range_unit) == ("air", "nm")


def test_flags_override_the_file(saved):
    config = load_config(saved(TOML), {"sensor": "marine", "columns": {"time": "T"}})
    assert config.radar("20/129") == Radar(
        range_sigma=5, azimuth_sigma=0.06, site=(41.3, 2.1, 27.25)
    )
    assert config.columns == {"range": "RHO", "time": "T"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("range_sigm = 5", "did you mean range_sigma"),
        ("range_sigma = 0,5", "not valid TOML.*line 1"),
        ("range_sigma = -5", "range_sigma must be a positive number"),
        ("azimuth_sigma = 0", "azimuth_sigma must be a positive number"),
        ("range_sigma = nan", "range_sigma must be a positive number"),
        ('max_gap = "5"', "max_gap must be a positive number"),
        ("shards = 1.5", "whole number"),
        ('smooth = "no"', "true or false"),
        ('smooth = true\nfilter = "imm"', 'works with filter="ssvbakf"'),
        ('filter = "ukf"', "one of ssvbakf"),
        ('site = "91,0,0"', "latitude"),
        ("site = [1, 2]", "LAT,LON,HEIGHT_M"),
        ('date = "02/05/2023"', "YYYY-MM-DD"),
        ('[columns]\nrho = "R"', "no role 'rho'"),
        ("[radars.a]\nsigma = 1", "range_sigma, azimuth_sigma or site"),
        ("[radars.a]\nrange_sigma = 0", 'radars."a".range_sigma must be a positive'),
        ('[radars."1/2"]\nsite = [1, 2]', 'radars."1/2".site must be LAT'),
        ("[radars.a]\ntime_offset = 61", 'radars."a".time_offset must be a number'),
        ("[radars.a]\nrange-sigma = 1", 'radars."a" has an unknown .* mean range_sigma'),
        ("[radars]\na = 5", 'radars."a" must hold'),
        ("[columns]\nrange = 3", "columns.range must be a header"),
        ("register = 0", "register must be true or false"),
        ("max_gap = 1" + "0" * 400, "max_gap must be"),
        ("version = 2", "version 2"),
        ("#" * 2**21, "limit of 1 MiB"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_setting_is_named(saved, text, message):
    with pytest.raises(TrackbeamError, match=message) as refusal:
        load_config(saved(text))
    assert "--" not in str(refusal.value)
    assert "job.toml" in str(refusal.value)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--range-sigma -5", "--range-sigma must be a positive number"),
        ("--site 1,2", "--site must be LAT,LON,HEIGHT_M"),
        ("--smooth --filter imm", "--smooth works with --filter ssvbakf"),
        ("--column rho=R", "--column has no role"),
    ],
)
def test_the_command_names_flags_where_python_names_fields(tmp_path, flags, message):
    assert message in trackbeam("run", "plots.csv", "-o", tmp_path, *flags.split()).stderr


@pytest.mark.parametrize(
    ("text", "flags", "said"),
    [
        ("max_gap = -1", "", r"In \S+job.toml, max_gap must be a positive"),
        ("max_gap = 5", "--max-gap -1", r"--max-gap must be a positive [^/]*$"),
        ("smooth = true", "--lag 5", r" smooth uses .* --lag only .* See smooth in \S+job.toml"),
        ('filter = "imm"', "--smooth", r"--smooth works with filter=.* See filter in \S+job"),
        ('time_zone = "Mars"', "", r" time_zone takes .* See time_zone in \S+job.toml"),
        ('[columns]\nrange = "R"', "--column time=time", r"See columns.range in \S+job.toml"),
        ('[columns]\ntime = "time"', "--column range=R", r"which --column names (?!.*job.toml)"),
    ],
)
def test_the_command_blames_whichever_of_file_and_flag_gave_the_value(saved, text, flags, said):
    plots = (path := saved(text)).with_name("plots.csv")
    plots.write_text("track_id,time,range_m,azimuth_deg\na,2024-01-01 10:00:00,5000,10\n")
    arguments = ["-o", path.with_name("out"), "--config", path, *flags.split()]
    assert re.search(said, trackbeam("run", plots, *arguments).stderr.strip())


def test_a_bad_value_that_a_flag_overrides_does_no_harm(saved):
    assert load_config(saved("max_gap = -1"), {"max_gap": 5}).max_gap == 5


def test_registration_is_recorded_only_when_it_is_off():
    assert "register" not in Config().to_dict()
    assert not Config(**Config(register=False).to_dict()).register


def test_a_legacy_code_page_is_named_rather_than_guessed(saved):
    with pytest.raises(TrackbeamError, match=r"Line 1 .* save it as UTF-8"):
        load_config(saved(TOML, "cp1252"))
