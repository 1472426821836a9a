"""The commands of docs/tutorial.md, in order. Only the port and the replay's speed are changed."""

import json
import re
import shlex
from pathlib import Path

import geopandas
import pandas as pd
import pytest
from typer.testing import CliRunner

from tests.output.report.outputs import read_payload
from tests.services.nats import Nats, server_program
from tests.support import trackbeam
from trackbeam.cli.app import build_app

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.md"
_, *COMMANDS = "".join(
    re.findall(r"```sh\n(.*?)```", TUTORIAL.read_text("utf-8"), re.S)
).splitlines()


class TutorialNats(Nats):
    def command(self):
        (line,) = (line for line in COMMANDS if line.startswith("nats-server "))
        line = line.replace("4222", str(self.port)).replace("queue", shlex.quote(str(self.folder)))
        return [server_program(), *shlex.split(line)[1:]]


def test_it_needs_no_sigma_and_its_links_lead_somewhere():
    assert not re.search("--sensor|-sigma", "".join(COMMANDS))
    links = re.findall(r"\]\(([^)#]+)", TUTORIAL.read_text("utf-8"))
    assert links
    assert [link for link in links if not (TUTORIAL.parent / link).exists()] == []


@pytest.mark.broker
def test_its_commands_give_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with TutorialNats(tmp_path / "nats") as nats:
        for line in (line for line in COMMANDS if not line.startswith("nats-server ")):
            line = line.replace("4222", str(nats.port)).replace("--speed 20", "--speed 0")
            name, *arguments = shlex.split(line)
            assert name == "trackbeam"
            if arguments[0] in ("replay", "stream"):  # They take over their process's signals.
                done = trackbeam(*arguments)
                assert done.returncode == 0, done.stderr
            else:
                done = CliRunner().invoke(build_app(), arguments, catch_exceptions=False)
                assert done.exit_code == 0, done.output
            assert "Warning" not in done.stdout + done.stderr

    plots = pd.read_csv("plots.csv")
    page = read_payload(Path("report.html").read_text("utf-8"))
    assert (len(page["tracks"]), len(page["coasts"])) == (30, 1)
    arrival = pd.read_csv("arrival.csv")
    assert set(arrival.callsign) == {"SIM105"}
    assert 0 < len(arrival) < (plots.callsign == "SIM105").sum()
    for name in ("tracks.kml", "live.geojson"):
        lines = geopandas.read_file(name)
        assert sorted(lines.callsign) == sorted(set(plots.callsign))
        assert lines.estimates.sum() == len(plots)
    flights = pd.read_csv("network.csv")
    assert flights[flights.squawk == 7000].callsign.nunique() == 4
    targets = pd.read_parquet("picture/fused").groupby("target_id").callsign
    assert targets.nunique().tolist() == [1] * 40
    assert json.loads(Path("out/summary.json").read_text())["rejected"] == 0
