import shutil
from collections import defaultdict
from pathlib import Path

import pyarrow as pa
import pytest

from tests.cluster.test_stream import Job, kafka  # noqa: F401
from tests.fixtures import make_flink_state as before
from tests.formats.cat062_decoding import decoded
from tests.formats.test_cat062 import numbers_of, rows_of
from tests.plots import START
from tests.services import clients

pytestmark = pytest.mark.flink


def clashing_ids():
    """Pairs of tracks whose hashes are equal, as two workers must not find out too late."""
    by_number = defaultdict(list)
    for name in (f"id{at}" for at in range(2500)):
        by_number[numbers_of(rows_of([name]))[0]].append(name)
    return [name for names in by_number.values() if names[1:] for name in names]


@pytest.mark.slow
def test_tracks_have_numbers_of_their_own_at_any_parallelism(flink, kafka, tmp_path):  # noqa: F811
    """The job goes on from the first release's checkpoint. A track is known by its range."""
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures/flink-state-v1.zip", tmp_path)
    kafka.create_topic(before.TOPIC, before.PARTITIONS)
    before.send(kafka, before.plots())
    (metadata,) = tmp_path.glob("state/flink/*/*/_metadata")
    old_id, new_id = (tmp_path / "topic-id").read_bytes(), before.topic_id(kafka).encode()
    metadata.write_bytes(metadata.read_bytes().replace(old_id, new_id))

    ids = clashing_ids() + [f"other{at}" for at in range(600)]
    flags = [*before.FLAGS, "--publish", kafka.url("cat062"), "--publish-as", "asterix"]
    for turn, parallelism in enumerate((2, 1)):
        plots = [
            {"track_id": name, "time": START + 900 + 4 * turn + (-1) ** turn * at / 1000}
            | {"range_m": 500_000 + 1000 * at, "azimuth_deg": 0}
            for at, name in enumerate(ids)
        ]
        before.send(kafka, pa.Table.from_pylist(plots))
        options = [*flags, "--stop-when-idle", 1, *before.OPTIONS, f"--parallelism={parallelism}"]
        with Job(kafka.url(before.TOPIC), tmp_path, *options) as job:
            assert job.end()["estimated"] == len(before.plots()) + (turn + 1) * len(ids)

    records = decoded(b"".join(value for *_, value in clients.receive_all(kafka, "cat062")))
    given = {(round(it["100/Y"], -3), it["040"]) for it in records if it["100/Y"] > 499_000}
    assert len(given) == len(dict(given)) == len({number for _, number in given}) == len(ids)
