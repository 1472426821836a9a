"""replay and stream as a user runs them."""

import io
import json
import os
import pty
import re
import subprocess
import time

import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

from benchmarks.asterix_writer import write_cat048
from tests.formats.cat062_decoding import decoded
from tests.plots import assert_same_estimates, read_output, shuffled, untidy
from tests.services import PASSWORD, USER, Nats, clients, free_port
from tests.streaming.feeds import SIGMAS, as_json, assert_equals_batch, traffic
from tests.streaming.watching import fetch, metrics
from tests.support import COMMAND, trackbeam

pytestmark = pytest.mark.broker
STAMP = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z"


def succeeds(*arguments, **options):
    done = trackbeam(*arguments, **options)
    assert done.returncode == 0, done.stderr
    return done


def batch(folder, *arguments):
    succeeds("run", *arguments, "-o", folder / "batch", *SIGMAS)
    return read_output(folder / "batch")


@pytest.mark.parametrize(("scheme", "encoding"), [("kafka", "arrow"), ("nats", "json")])
def test_a_job_waits_for_the_replay_and_equals_batch(
    request, scheme, encoding, topic, job, tmp_path
):
    url, file = request.getfixturevalue(scheme).url(topic), tmp_path / "plots.parquet"
    pq.write_table(shuffled(untidy()), file)
    job.start(url, "--stop-when-idle", 3)
    job.wait_for(lambda: "does not exist yet" in job.log)
    done = succeeds("replay", file, "--to", url, "--speed", 300, "--as", encoding)
    assert "Could not send" in done.stderr
    assert "is not a number" in done.stderr
    job.wait()
    assert_same_estimates(job.rows(), batch(tmp_path, file))
    streamed, whole = (
        json.loads((out / "summary.json").read_text()) for out in (job.out, tmp_path / "batch")
    )
    assert streamed.keys() == {*whole, "waiting"} - {"tracks"}  # Only a batch counts its tracks.
    assert streamed["reasons"] == {"duplicate": whole["reasons"]["duplicate"]}


def test_asterix_blocks_run_on_across_midnight_and_a_restart(kafka, topic, job, tmp_path):
    files, date = [tmp_path / "evening.ast", tmp_path / "morning.ast"], ["--date", "2024-02-28"]
    for file, start in zip(files, (86_350, 0), strict=True):
        index = np.arange(500)
        with file.open("wb") as output:
            for radar in (0x1481, 0x1482):
                ranges = 9e3 + 500 * (index % 10) + start // 86_350 * -500 + index
                write_cat048(output, radar, index % 10, start + index / 10, ranges, index % 10, 30)
        succeeds("replay", file, "--to", kafka.url(topic), "--speed", 0, "--as", "asterix")
        job.finish(kafka.url(topic), *date)
    (tmp_path / "both.ast").write_bytes(b"".join(file.read_bytes() for file in files))
    assert_same_estimates(job.rows(), batch(tmp_path, tmp_path / "both.ast", *date))
    assert (job.out / "estimates/2024-02-29").is_dir()
    assert {key for _, key, _ in clients.receive_all(kafka, topic)} == {"20/129", "20/130"}


def test_live_asterix_takes_its_day_from_the_broker(broker, topic, job):
    clients.create(broker, topic)
    file, index, now = io.BytesIO(), np.arange(5), time.time()
    write_cat048(file, 0x1481, index, np.full(5, now % 86_400), 9e3 + index, index, 30)
    clients.send(broker, topic, [file.getvalue()])
    assert "1970-01-01" not in job.finish(broker.url(topic))
    times = [each.timestamp() for each in job.rows()["time"].to_pylist()]
    assert times == pytest.approx([now] * 5, abs=0.1)


def test_a_real_recording_equals_batch(data, nats, topic, job, tmp_path):
    file, date = data / "recordings/bcn_cat048.ast", ["--date", "2023-05-02"]
    succeeds("replay", file, "--to", nats.url(topic), "--speed", 0, "--as", "asterix")
    job.finish(nats.url(topic), *date)
    assert_same_estimates(job.rows(), batch(tmp_path, file, *date))


def test_replay_keeps_each_track_in_order_on_one_partition(kafka, topic, tmp_path):
    table = traffic(seconds=21)
    pq.write_table(shuffled(table), tmp_path / "plots.parquet")
    url = kafka.url(topic)
    succeeds("replay", tmp_path / "plots.parquet", "--to", url, "--speed", 0, "--partitions", 3)
    messages = clients.receive_all(kafka, topic)
    assert len(messages) == len(table)
    assert len({(partition, key) for partition, key, _ in messages}) == 10
    for partition in range(3):
        times = [json.loads(value)["time"] for home, _, value in messages if home == partition]
        assert times
        assert times == sorted(times)


def test_status_metrics_rejections_and_arrow_files_of_a_live_job(broker, topic, job):
    table, port = traffic(seconds=20), free_port()
    messages = as_json(table)
    clients.create(broker, topic)  # On Kafka, two of the partitions stay empty.
    clients.send(broker, topic, [*messages[:7], b"{oops", *messages[7:]])
    publish = "--publish", broker.url(f"{topic}.out"), "--publish-as", "arrow"
    job.start(broker.url(topic), "--metrics", port, "--format", "arrow", *publish)
    job.wait_for(lambda: metrics(port).get("estimated_total") == 200)
    shown = metrics(port)
    expected = {"rejected_total invalid": 1, "rejected_total late": 0, "tracks": 10}
    expected |= {"lag_messages": 0, "latency_seconds_count": 200, "lateness_seconds_count": 200}
    assert {name: shown[name] for name in expected} == expected
    second = trackbeam("stream", broker.url(topic), "-o", job.out, "--checkpoint", job.checkpoint)
    assert "Another job is using" in second.stderr
    job.process.terminate()
    assert re.search(rf"^{STAMP} WARNING First `invalid` row", job.wait(), re.M)
    assert re.search(
        rf"^{STAMP} INFO Created .*out, which keeps each message for 7 d", job.log, re.M
    )

    def arrow(kind):
        return pa.dataset.dataset(job.out / kind, format="ipc").to_table()

    job.rows = lambda: arrow("estimates")
    assert_equals_batch(job, table)
    batches = [
        pa.ipc.open_stream(value) for *_, value in clients.receive_all(broker, f"{topic}.out")
    ]
    assert_same_estimates(pa.concat_tables(each.read_all() for each in batches), job.rows())
    (row,) = arrow("rejected").to_pylist()
    place = (f"{broker.url(topic)}/0", 7) if broker.scheme == "kafka" else (broker.url(topic), 8)
    assert (row["source"], row["place"], row["raw"]) == (*place, "{oops")


def test_an_operator_follows_a_restarted_job_through_an_outage(job, tmp_path):
    table, port = traffic(seconds=6, start=0), free_port()
    with Nats(tmp_path / "nats") as server:
        url = server.url("plots")
        publish = "--publish", server.url("tracks"), "--publish-as", "asterix"
        clients.create(server, "plots")
        clients.send(server, "plots", as_json(table))
        job.finish(url, *publish)
        job.start(url, "--metrics", port, "--log-format", "json", "--max-delay", 1, *publish)
        job.wait_for(lambda: fetch(port, "/healthz") == (200, "ok\n"))
        server.stop()
        job.wait_for(lambda: "Cannot reach" in fetch(port, "/healthz")[1])
        assert (fetch(port, "/healthz")[0], metrics(port)["connected"]) == (503, 0)
        server.start()
        job.wait_for(lambda: fetch(port, "/healthz")[0] == 200)

        began = time.time()
        ages = [500] * 5 + [540]  # The last one comes 40 s out of order.
        place = {"sensor_id": "north", "range_m": 9e3, "azimuth_deg": 10}
        live = [{"track_id": f"n{n}", "time": began - age} | place for n, age in enumerate(ages)]
        # Sent apart: a sensor has no clock to be late by until its first poll has been read.
        clients.send(server, "plots", [json.dumps(row).encode() for row in live[:5]])
        job.wait_for(lambda: metrics(port)["estimated_total"] == 65)
        clients.send(server, "plots", [json.dumps(live[5]).encode()])
        job.wait_for(lambda: metrics(port)["estimated_total"] == 66)
        shown, passed = metrics(port), time.time() - began
        job.process.terminate()
        lines = [json.loads(line) for line in job.wait().splitlines()]
        records = decoded(b"".join(value for *_, value in clients.receive_all(server, "tracks")))

    assert sum(ages) < shown["latency_seconds_sum"] < sum(ages) + 6 * passed
    assert [shown[f"lateness_seconds_bucket {bound}"] for bound in (30.0, 60.0)] == [5, 6]
    assert shown["last_plot_age_seconds north"] < min(passed, shown["last_plot_age_seconds "])
    assert all(re.fullmatch(STAMP, line["time"]) for line in lines)
    assert {line["level"] for line in lines if "Cannot reach" in line["message"]} == {"WARNING"}
    assert lines[-1]["run"] == {"read": 6, "estimated": 6, "rejected": 0}
    assert lines[-1]["job"] == {"read": 66, "estimated": 66, "rejected": 0, "waiting": 0}
    assert len({record["040"] for record in records}) == 16
    for item, column in ("100/X", "x_m"), ("100/Y", "y_m"):
        sent = sorted(record[item] for record in records)
        assert sent == pytest.approx(sorted(job.rows()[column].to_pylist()), abs=0.25)


def test_a_job_waits_while_the_stream_that_it_publishes_to_is_full(nats, topic, job):
    table, out, port = traffic(seconds=3), f"{topic}.out", free_port()
    clients.create(nats, topic)
    clients.send(nats, topic, as_json(table))
    limits = {"name": clients.stream_name(out), "subjects": [out], "max_msgs": 7, "discard": "new"}
    full = clients.jetstream(nats, lambda js: js.add_stream(**limits)).config
    job.start(nats.url(topic), "--publish", nats.url(out), "--metrics", port, "--stop-when-idle", 1)
    job.wait_for(lambda: "is full" in fetch(port, "/healthz")[1])
    clients.jetstream(nats, lambda js: js.update_stream(full, max_msgs=-1))
    job.wait()
    numbers = [int(key.partition("-")[2]) for _, key, _ in clients.receive_all(nats, out)]
    assert numbers == list(range(len(table)))


def test_a_terminal_gets_one_line_that_is_rewritten(nats, topic, tmp_path):
    clients.create(nats, topic)
    clients.send(nats, topic, as_json(traffic(seconds=5)))
    screen, terminal = pty.openpty()
    folders = ["-o", tmp_path / "out", "--checkpoint", tmp_path / "state"]
    command = [*COMMAND, "stream", nats.url(topic), *folders, *SIGMAS, "--stop-when-idle", "1"]
    subprocess.run(command, stderr=terminal, stdout=subprocess.DEVNULL, check=True, timeout=180)
    shown = os.read(screen, 1 << 16).decode()
    assert shown.count("\rrate ") > 1
    assert "lag 0 | tracks 10 | rejected 0" in shown


def test_tls_and_credentials_work_and_reach_no_output(secure, topic, job, tmp_path):
    scheme, address, trust = secure
    table, settings = traffic(seconds=10), tmp_path / "settings.toml"
    pq.write_table(table, tmp_path / "plots.parquet")
    ((key, certificate),) = trust.items()
    settings.write_text(f'[{scheme}]\n{key} = "{certificate}"\nuser = "{USER}"\n')
    url, prefix = f"{scheme}://{address}/{topic}", f"TRACKBEAM_{scheme.upper()}"
    environment = {**os.environ, f"{prefix}_PASSWORD": PASSWORD, "TRACKBEAM_LOG": "DEBUG"}
    flags = ["--to", url, "--speed", 0, "--config", settings]
    sent = succeeds("replay", tmp_path / "plots.parquet", *flags, env=environment)

    url = url.replace("//", f"//{USER}:{PASSWORD}@")
    del environment[f"{prefix}_PASSWORD"]
    log = job.finish(url, "--config", settings, "--publish", f"{url}.out", env=environment)
    assert_equals_batch(job, table)
    assert PASSWORD not in sent.stdout + sent.stderr + log
    files = [path for path in (*job.out.rglob("*"), *job.checkpoint.iterdir()) if path.is_file()]
    assert len(files) >= 5
    assert not [path for path in files if PASSWORD.encode() in path.read_bytes()]
    assert PASSWORD not in str(job.rows().schema.metadata)
