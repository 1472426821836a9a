import contextlib
import dataclasses
import json
import shutil
from pathlib import Path
from unittest import mock

import pytest

from tests.fixtures.make_checkpoint import SETTINGS
from tests.formats.cat062_decoding import decoded
from tests.plots import CONFIG, read_output, replaced
from tests.runners.stream.simulated import Simulation, plot
from trackbeam.queues.address import parse_url
from trackbeam.queues.interface import UnavailableError, Writer
from trackbeam.runners.stream import publisher as publishing
from trackbeam.runners.stream.publisher import Publisher


@pytest.mark.parametrize("encoding", ["json", "arrow"])
def test_a_version_1_job_publishes_its_own_columns_and_gets_past_a_huge_id(tmp_path, encoding):
    shutil.unpack_archive(Path(__file__).parents[2] / "fixtures/checkpoint-v1.zip", tmp_path)
    writer = mock.Mock(Writer, partitions=1)
    with Simulation(tmp_path, config=SETTINGS, publish_as=encoding) as stream:
        outbox = stream.state.outbox
        rows = outbox.tables_from("estimates", 0)[0][1].take([0, 0])
        outbox.put("estimates", replaced(rows, "track_id", ["x" * 2_000_000, "small"]))
        publisher = Publisher(stream.job, writer, outbox, stream.state.folder)
        publisher.publish(wait=True)
        publisher.close()
    ((message,),) = writer.send.call_args.args
    assert b"small" in message.value
    assert outbox.published == outbox.made["estimates"]
    assert "not published" in publisher.notices[0]
    if encoding == "json":
        assert list(json.loads(message.value)) == read_output(tmp_path / "out").column_names


def published(stream, *rows):
    """The messages that these plots give, from a publisher that is made afresh."""
    writer, state = mock.Mock(Writer, partitions=1), stream.state
    stream.send(*rows)
    stream.finish()
    with contextlib.closing(Publisher(stream.job, writer, state.outbox, state.folder)) as publisher:
        for wait in False, False, True:  # As a job does that is then stopped.
            publisher.publish(wait)
    state.step([])
    return [each.value for call in writer.send.call_args_list for each in call.args[0]]


def test_a_track_whose_cat062_number_was_taken_keeps_its_other_one_over_a_restart(tmp_path):
    names = [f"ship {n}" for n in range(1500)]  # So many that some of their hashes are equal.
    settings = {"publish": parse_url("kafka://broker/out"), "publish_as": "asterix"}

    def numbers(second, order):
        """Each track's number, in the order of the names. Their times tell the tracks apart."""
        rows = [plot(names[n], second + place / 128) for place, n in enumerate(order)]
        records = sorted(decoded(b"".join(published(stream, *rows))), key=lambda row: row["070"])
        return [
            number for _, number in sorted(zip(order, (r["040"] for r in records), strict=True))
        ]

    with Simulation(tmp_path, **settings) as stream:
        before = numbers(0, range(len(names)))
        stream.restart()
        assert numbers(20, range(len(names))[::-1]) == before
    assert len(set(before)) == len(names)


def test_lean_messages_have_the_columns_of_lean_files(tmp_path):
    lean = dataclasses.replace(CONFIG, lean=True)
    with Simulation(tmp_path, config=lean, publish=parse_url("kafka://broker/out")) as stream:
        (message,) = published(stream, plot("a", 0))
        assert list(json.loads(message)) == stream.results().column_names
    assert b"cov_" not in message


def test_an_outage_is_noticed_with_nothing_to_publish(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "PROBE_SECONDS", 0)
    writer = mock.Mock(Writer, partitions=1, oldest_unconfirmed=None)
    with Simulation(tmp_path, publish=parse_url("kafka://broker/out")) as stream:
        publisher = Publisher(stream.job, writer, stream.state.outbox, stream.state.folder)
        publisher.publish(wait=True)
        writer.prepare.side_effect = UnavailableError(stream.job.publish, "refused")
        with contextlib.closing(publisher), pytest.raises(UnavailableError):
            publisher.publish(wait=False)
