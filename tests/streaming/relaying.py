"""trackbeam relay, with a socket that feeds it."""

import contextlib
import re
import socket
import subprocess
import time

from tests.services.server import HOST
from tests.support import COMMAND


def udp_socket():
    bound = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    bound.bind((HOST, 0))
    return bound


class Relay(contextlib.ExitStack):
    def __init__(self, folder, url, *flags):
        super().__init__()
        with udp_socket() as probe:
            self.place = probe.getsockname()
        self.radar, self._log = self.enter_context(udp_socket()), folder / "relay.log"
        command = [*COMMAND, "relay", f"udp://{HOST}:{self.place[1]}", "--to", url, *flags]
        with self._log.open("w") as log:
            self.process = self.enter_context(subprocess.Popen(command, stderr=log))
        self.callback(self.process.kill)
        self.wait_for("Relaying")

    def send(self, values):
        for value in values:
            self.radar.sendto(value, self.place)

    def wait_for(self, words):
        deadline = time.monotonic() + 120
        while words not in (log := self._log.read_text()):
            assert self.process.poll() is None, log
            assert time.monotonic() < deadline, log
            time.sleep(0.02)

    def stop(self, status=0):
        """Received, sent, held, dropped by the buffer and by the kernel, and too large."""
        self.process.terminate()
        assert self.process.wait(120) == status, self._log.read_text()
        last = [line for line in self._log.read_text().splitlines() if "received" in line][-1]
        return [
            int(number) for number in re.findall(r"\d+", last[last.index("rec") :].replace(",", ""))
        ]
