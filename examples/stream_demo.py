"""Start NATS, replay a simulation into it, and show estimates as they arrive.

Needs trackbeam[nats] and nats-server. Run: make demo-stream
"""

import asyncio
import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nats

TRACKBEAM = [sys.executable, "-m", "trackbeam"]
OUT = Path("demo-stream-out")
SIGMAS = ["--range-sigma", "10", "--azimuth-sigma", "0.13"]
SHOW_EVERY = 151


@contextlib.contextmanager
def running(*command: object) -> Iterator[subprocess.Popen]:
    with subprocess.Popen([str(word) for word in command]) as process:
        try:
            yield process
        finally:
            process.terminate()


def trackbeam(*arguments: object) -> contextlib.AbstractContextManager[subprocess.Popen]:
    print("$ trackbeam", *arguments, flush=True)
    return running(*TRACKBEAM, *arguments)


async def show(server: str, plots: Path, checkpoint: Path) -> None:
    async def ignore(_: Exception) -> None:
        """The server takes a moment to start."""

    async with await nats.connect(server, error_cb=ignore, reconnect_time_wait=0.2) as client:
        estimates, count = await client.subscribe("estimates"), 0
        job_flags = ["-o", OUT, "--checkpoint", checkpoint, "--publish", f"{server}/estimates"]
        job_flags += [*SIGMAS, "--stop-when-idle", 3, "--quiet"]
        with (
            trackbeam("stream", f"{server}/plots", *job_flags) as job,
            trackbeam("replay", plots, "--to", f"{server}/plots", "--speed", 40, "-q") as replay,
        ):
            while job.poll() is None and not replay.poll():
                with contextlib.suppress(TimeoutError):
                    row = json.loads((await estimates.next_msg(0.5)).data)
                    if count % SHOW_EVERY == 0:
                        print(
                            "{time:.19}  track {track_id:>6}  x {x_m:8.0f} m  y {y_m:8.0f} m  "
                            "{speed_mps:5.1f} m/s  noise {noise_level:7.2f}".format(**row),
                            flush=True,
                        )
                    count += 1
    if job.returncode or replay.returncode:
        sys.exit(1)
    print(f"{count:,} estimates were published, and written to {OUT}/estimates.")


def main() -> None:
    folders = [str(Path(sys.executable).parent), *os.get_exec_path(), "/usr/sbin"]
    program = shutil.which("nats-server", path=os.pathsep.join(folders))
    if program is None:
        sys.exit("Install nats-server (on Debian: apt install nats-server), or Go to build it.")
    if any(OUT.glob(".stream-*")):  # The result of an earlier demo.
        shutil.rmtree(OUT)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        host, port = probe.getsockname()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with trackbeam("simulate", "S2", "--runs", 20, "-o", folder / "plots.parquet") as simulate:
            simulate.wait()
        with running(program, "-js", "-a", host, "-p", port, "-sd", folder, "-l", folder / "log"):
            asyncio.run(show(f"nats://{host}:{port}", folder / "plots.parquet", folder / "state"))


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
