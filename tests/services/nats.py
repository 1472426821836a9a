"""nats-server with JetStream."""

import contextlib
import functools
import os
import re
import shutil
import subprocess

from tests.services.server import (
    HOST,
    PASSWORD,
    USER,
    Server,
    cached,
    free_port,
    make_certificate,
    program,
)

MODULE = "github.com/nats-io/nats-server/v2@v2.15.1"
OLDEST = (2, 14)  # The tests reset a consumer, which earlier servers cannot. Debian 12 has 2.9.


@functools.cache
def server_program():
    """The nats-server on PATH if it is new enough, or else one that Go builds, once."""
    if found := shutil.which("nats-server"):
        version = re.search(
            r"(\d+)\.(\d+)", subprocess.check_output([found, "--version"], text=True)
        )
        if version and tuple(map(int, version.groups())) >= OLDEST:
            return found
    with cached(MODULE) as folder:
        if not (folder / "nats-server").exists():
            into_folder = os.environ | {"GOBIN": str(folder)}
            subprocess.run([program("go"), "install", MODULE], env=into_folder, check=True)
    return folder / "nats-server"


class Nats(Server):
    """With `secure`, it demands TLS (trust `certificate`), USER and PASSWORD. `settings` is the
    text of a configuration file."""

    scheme = "nats"
    ready_line = "Server is ready"

    def __init__(self, folder, *, secure=False, settings=""):
        super().__init__(folder)
        self.security, self.settings = [], self.folder / "server.conf"
        self.settings.write_text(settings)
        if secure:
            self.certificate, key = make_certificate(self.folder)
            tls = ["--tls", "--tlscert", self.certificate, "--tlskey", key]
            self.security = [*tls, "--user", USER, "--pass", PASSWORD]

    def command(self):
        listen = ["--addr", HOST, "--port", str(self.port)]
        store = ["--jetstream", "--store_dir", self.folder]
        return [server_program(), *listen, *store, *self.security, "--config", self.settings]


class NatsCluster(contextlib.ExitStack):
    """Three servers, `nodes`, named n0 to n2."""

    scheme = "nats"

    def __init__(self, folder):
        super().__init__()
        routes = [f"{HOST}:{free_port()}" for _ in range(3)]
        urls = ", ".join(f'"nats://{route}"' for route in routes)
        settings = 'server_name: n{}\ncluster {{ name: tests, listen: "{}", routes: [{}] }}\n'
        self.nodes = [
            Nats(folder / f"n{number}", settings=settings.format(number, route, urls))
            for number, route in enumerate(routes)
        ]

    def url(self, subject):
        return f"nats://{','.join(node.address for node in self.nodes)}/{subject}"

    def __enter__(self):
        for node in self.nodes:
            self.enter_context(node)
        return self
