"""Beam's job server for Flink, and Prism: fetched once, into the user's cache folder."""

import hashlib
import logging
import os
import shutil
import subprocess
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

from apache_beam.version import __version__ as beam_version

from trackbeam.cache_folder import cache_folder
from trackbeam.errors import TrackbeamError
from trackbeam.runners.announcing import announce

FLINK_VERSION = "1.20"  # That of the runner in the POM.
_POM = Path(__file__).with_name("flink.pom.xml")
_COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_JOB_SERVER = "org.apache.beam.runners.flink.FlinkJobServerDriver"
# Flink's serialisers reach into these packages, which Java 17 closes by default.
_OPENED = (
    "java.io java.lang java.lang.reflect java.net java.nio java.text java.time java.util "
    "java.util.concurrent java.util.concurrent.atomic java.util.concurrent.locks sun.nio.ch"
)
OPENED_PACKAGES = [f"java.base/{name}" for name in _OPENED.split()]


def flink_job_server() -> Path:
    """A runnable jar, with the libraries that it names in `lib` beside it."""
    return _cached("flink", "Beam's Flink runner", _assemble_job_server) / "server.jar"


def prism() -> Path:
    """The Prism program of the installed Beam's version."""
    return _cached("prism", "Prism", _build_prism) / "prism"


def has(name: str) -> bool:
    """Whether "flink" or "prism" is already fetched."""
    return _folder(name).is_dir()


def _folder(name: str) -> Path:
    version = (
        hashlib.sha256(_POM.read_bytes()).hexdigest()[:12] if name == "flink" else beam_version
    )
    return cache_folder() / f"{name}-{version}"


def _cached(name: str, title: str, make: Callable[[Path], None]) -> Path:
    folder = _folder(name)
    cache = folder.parent
    if not folder.is_dir():
        announce(logging.INFO, f"Fetching {title} into {folder}; this happens once.")
        try:
            cache.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=cache) as scratch:
                made = Path(scratch, name)
                made.mkdir()
                make(made)
                made.rename(folder)
        except OSError as error:
            if not folder.is_dir():  # Else another run got there first.
                raise TrackbeamError(
                    f"Cannot keep {title} in {cache}: {error.strerror}; set XDG_CACHE_HOME to a "
                    "writable folder."
                ) from error
    return folder


def _assemble_job_server(folder: Path) -> None:
    shutil.copyfile(_POM, folder / "pom.xml")
    _fetch(
        ["mvn", "--batch-mode", "--quiet", _COPY_JARS, "-DoutputDirectory=lib"],
        folder,
        "give the path of Beam's job server with -- --flink_job_server_jar=PATH",
    )
    libraries = sorted(f"lib/{jar.name}" for jar in (folder / "lib").glob("*.jar"))
    manifest = {
        "Manifest-Version": ["1.0"],
        "Main-Class": [_JOB_SERVER],
        "Add-Opens": OPENED_PACKAGES,
        "Class-Path": libraries,
    }
    # A manifest's lines must be short; one that begins with a space continues the last.
    text = "".join(f"{key}: " + "\n  ".join(values) + "\n" for key, values in manifest.items())
    with zipfile.ZipFile(folder / "server.jar", "w") as jar:
        jar.writestr("META-INF/MANIFEST.MF", text)


def _build_prism(folder: Path) -> None:
    _fetch(
        ["go", "install", f"github.com/apache/beam/sdks/v2/go/cmd/prism@v{beam_version}"],
        folder,
        "give the path of Prism with -- --prism_location=PATH",
        GOBIN=str(folder),
    )


def _fetch(command: list[str], folder: Path, instead: str, **variables: str) -> None:
    if shutil.which(command[0]) is None:
        raise TrackbeamError(f"Found no {command[0]} on PATH; install it, or {instead}.")
    done = subprocess.run(
        command, cwd=folder, env=os.environ | variables, capture_output=True, text=True, check=False
    )
    if done.returncode:
        lines = (done.stdout + done.stderr).splitlines()
        cause = next((line for line in lines if "[ERROR]" in line), lines[-1] if lines else "")
        raise TrackbeamError(f"{command[0]} failed ({cause.strip()[:300]}); {instead}.")
