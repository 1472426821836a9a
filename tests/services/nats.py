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

MODULE = "github.com/nats-io/nats-server/v2"
USUAL_VERSION = "2.15.1"
OLDEST = (2, 14)  # The tests reset a consumer, which earlier servers cannot. Debian 12 has 2.9.
# Clusters of these keep the id of a message that they refused. Each has its own answer to a retry.
OLD_VERSIONS = ("2.10.26", "2.11.11")


@functools.cache
def server_program(version=None):
    """That version, which Go builds once. For None, any that is new enough, as on PATH."""
    if version is None and (found := shutil.which("nats-server")):
        its = re.search(r"(\d+)\.(\d+)", subprocess.check_output([found, "--version"], text=True))
        if its and tuple(map(int, its.groups())) >= OLDEST:
            return found
    module = f"{MODULE}@v{version or USUAL_VERSION}"
    with cached(module) as folder:
        if not (folder / "nats-server").exists():
            into_folder = os.environ | {"GOBIN": str(folder)}
            subprocess.run([program("go"), "install", module], env=into_folder, check=True)
    return folder / "nats-server"


def build_all():
    for version in None, *OLD_VERSIONS:
        server_program(version)


class Nats(Server):
    """With `secure`, it demands TLS (trust `certificate`), USER and PASSWORD. `settings` is the
    text of a configuration file."""

    scheme = "nats"
    ready_line = "Server is ready"

    def __init__(self, folder, *, secure=False, settings="", version=None):
        super().__init__(folder)
        self.version = version
        self.security, self.settings = [], self.folder / "server.conf"
        self.settings.write_text(settings)
        if secure:
            self.certificate, key = make_certificate(self.folder)
            tls = ["--tls", "--tlscert", self.certificate, "--tlskey", key]
            self.security = [*tls, "--user", USER, "--pass", PASSWORD]

    def command(self):
        listen = ["--addr", HOST, "--port", str(self.port)]
        store = ["--jetstream", "--store_dir", self.folder]
        options = [*listen, *store, *self.security, "--config", self.settings]
        return [server_program(self.version), *options]


class NatsCluster(contextlib.ExitStack):
    """Three servers, `nodes`, named n0 to n2."""

    scheme = "nats"

    def __init__(self, folder, version=None, settings=""):
        super().__init__()
        routes = [f"{HOST}:{free_port()}" for _ in range(3)]
        urls = ", ".join(f'"nats://{route}"' for route in routes)
        own = 'server_name: n{}\ncluster {{ name: tests, listen: "{}", routes: [{}] }}\n'
        self.nodes = [
            Nats(folder / f"n{n}", settings=own.format(n, route, urls) + settings, version=version)
            for n, route in enumerate(routes)
        ]
        self.address = self.nodes[0].address  # For a client that needs only one.

    def url(self, subject):
        return f"nats://{','.join(node.address for node in self.nodes)}/{subject}"

    def __enter__(self):
        for node in self.nodes:
            self.enter_context(node)
        return self
