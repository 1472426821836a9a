"""The package as users get it, run from outside the checkout.

The first test installs and compiles everything. To save minutes, the others borrow this
environment's dependencies and most of its compiled code, but never its trackbeam.
"""

import ast
import hashlib
import importlib.metadata
import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from packaging.requirements import Requirement

from benchmarks.asterix_writer import write_cat048
from tests.plots import CONFIG, assert_same_estimates, read_output, straight, untidy
from tests.services.server import program
from trackbeam import filter_table
from trackbeam.cache_folder import cache_folder

pytestmark = pytest.mark.install
CHECKOUT = Path(__file__).parents[1]
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
RELEASES = [pytest.param("8586503", marks=pytest.mark.slow), "ceea217"]
SIGMAS = ["--range-sigma=20", "--azimuth-sigma=0.05"]


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def copy_checkout(target):
    unwanted = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "*-out")
    return shutil.copytree(CHECKOUT, target, ignore=unwanted, dirs_exist_ok=True)


def installed_in(environment):
    version = f"python{sys.version_info.major}.{sys.version_info.minor}"
    return environment / "lib" / version / "site-packages/trackbeam"


def files_in(package, pattern="*"):
    paths = (path for path in package.rglob(pattern) if path.is_file())
    return {path.relative_to(package).as_posix() for path in paths}


def compiled_in(folder):
    return files_in(folder, "*.nb[ic]")


def dependency_paths():
    """The files and folders that `pip install ".[all]"` brings: pandas, for one, is not there."""
    extras = PROJECT["optional-dependencies"]
    (everything,) = map(Requirement, extras["all"])
    texts = [
        *PROJECT["dependencies"],
        *(text for name in everything.extras for text in extras[name]),
    ]
    wanted, seen, paths = list(map(Requirement, texts)), set(), {}
    for requirement in wanted:  # It grows.
        if requirement not in seen:
            seen.add(requirement)
            found = importlib.metadata.distribution(requirement.name)
            paths |= {file.parts[0]: found.locate_file(file.parts[0]) for file in found.files}
            for needed in map(Requirement, found.requires or ()):
                cases = [{"extra": extra} for extra in requirement.extras or [""]]
                if not needed.marker or any(map(needed.marker.evaluate, cases)):
                    wanted.append(needed)
    return {name: path for name, path in paths.items() if name not in ("..", "__pycache__")}


class User:
    """A shell with a cache folder of its own, in which pip finds every dependency present."""

    def __init__(self, home):
        self.home, self.cache = home, home / "cache/trackbeam/compiled"
        (lent := home / "dependencies").mkdir()
        for name, path in dependency_paths().items():
            (lent / name).symlink_to(path)
        self._variables = {
            **{name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")},
            "PATH": os.pathsep.join([str(Path(sys._base_executable).parent), os.defpath]),
            "PYTHONPATH": str(lent),
            "XDG_CACHE_HOME": str(home / "cache"),
            "PYTHON": sys._base_executable,  # For make.
        }

    def run(self, script, folder):
        script = f'python3() {{ "$PYTHON" "$@"; }}\n{script}'
        return call("bash", "-ec", script, cwd=folder, env=self._variables)

    def borrow_compiled_code(self, package):
        """numba names a cache after its source's folder. `tracking` is left to be compiled."""

        def cache_name(folder):
            return f"{folder.name}_{hashlib.sha1(str(folder).encode()).hexdigest()}"

        ours = Path(os.environ.get("NUMBA_CACHE_DIR") or cache_folder() / "compiled")
        for module in (CHECKOUT / "trackbeam").rglob("__init__.py"):
            cached = ours / cache_name(module.parent)
            if cached.is_dir() and module.parent.name != "tracking":
                theirs = package / module.parent.relative_to(CHECKOUT / "trackbeam")
                shutil.copytree(cached, self.cache / cache_name(theirs))


def test_the_wheel_runs_on_its_required_dependencies_with_nowhere_to_cache(tmp_path):
    source = copy_checkout(tmp_path / "source")
    call(sys.executable, "-m", "build", "--outdir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    packaged = {name for name in zipfile.ZipFile(wheel).namelist() if name.startswith("trackbeam/")}
    assert packaged == {f"trackbeam/{name}" for name in files_in(source / "trackbeam")}

    call(sys.executable, "-m", "venv", tmp_path / "venv")
    call(tmp_path / "venv/bin/pip", "install", "--quiet", "--no-compile", wheel)
    environment = {"PATH": os.defpath, "HOME": os.devnull}

    table = untidy()
    pq.write_table(table, tmp_path / "plots.parquet")
    command = [tmp_path / "venv/bin/trackbeam", "run", "plots.parquet", "-o", "out"]
    done = call(*command, *SIGMAS, cwd=tmp_path, env=environment)
    assert done.stderr.startswith("Compiling")
    assert not compiled_in(tmp_path / "venv")  # Though it could be written there.
    assert_same_estimates(read_output(tmp_path / "out"), filter_table(table, CONFIG).estimates)


def test_the_readmes_commands_work_in_their_order_in_a_fresh_clone(tmp_path):
    program("make")
    user, clone = User(tmp_path), copy_checkout(tmp_path / "clone")
    installed = installed_in(clone / ".venv")
    user.borrow_compiled_code(installed)
    user.borrow_compiled_code(clone / "trackbeam")  # What make installs, as editable.
    plots = straight(times=range(0, 400, 4))
    with (clone / "radar.ast").open("wb") as file:
        columns = (plots[name].to_numpy() for name in ("range_m", "azimuth_deg"))
        write_cat048(file, 1, np.full(100, 7), np.arange(0.0, 400, 4), *columns, flight_level=30)

    readme = (clone / "README.md").read_text()
    user.run(re.search(r"```sh\n(.*?)```", readme, re.DOTALL)[1], clone)
    assert len(read_output(clone / "out")) == len(plots)
    assert "<kml" in (clone / "tracks.kml").read_text()
    assert (clone / "report.html").stat().st_size
    assert any(name.startswith("tracking_") for name in compiled_in(user.cache))

    assert "make demo" in readme
    before = files_in(installed.parent)
    user.run(". .venv/bin/activate; make demo", clone)
    assert (clone / "demo-out/report.html").stat().st_size
    assert files_in(installed.parent) == before
    assert ".venv/" not in user.run("make --dry-run test lint clean", clone).stdout

    user.run(". .venv/bin/activate; trackbeam run radar.ast -o again --sensor air", clone)
    assert len(read_output(clone / "again")) == len(plots)
    assert not compiled_in(clone)

    # docs/python.md's examples, as a new user would paste them.
    blocks = re.findall(r"```python\n(.*?)```", (clone / "docs/python.md").read_text(), re.DOTALL)
    (notebook := tmp_path / "notebook").mkdir()
    (notebook / "examples.py").write_text("\n".join(blocks))
    user.run(f'. "{clone}/.venv/bin/activate"; python examples.py', notebook)
    (counts,) = notebook.glob("plots-a-minute*")
    assert sum(ast.literal_eval(line)[1] for line in counts.read_text().splitlines()) == 300


@pytest.mark.parametrize("release", RELEASES)
def test_an_upgrade_over_a_used_install(tmp_path, release):
    archive = subprocess.run(
        [program("git"), "archive", release], cwd=CHECKOUT, capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"This clone's history does not reach the release {release}")
    user, clone = User(tmp_path), tmp_path / "clone"
    installed = installed_in(tmp_path / "venv")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as old:
        old.extractall(clone, filter="data")
        tracked = [member.name for member in old if member.isfile()]
    pq.write_table(table := untidy(), tmp_path / "plots.parquet")
    run = f"venv/bin/trackbeam run plots.parquet {' '.join(SIGMAS)}"

    # The plain EKF is the quickest filter to compile.
    user.run(
        f"python3 -m venv venv; venv/bin/pip install ./clone; {run} -o out --filter ekf", tmp_path
    )
    left_behind = compiled_in(installed)
    assert left_behind

    for name in tracked:  # As git pull would, this leaves the build folder alone.
        (clone / name).unlink()
    copy_checkout(clone)
    user.borrow_compiled_code(installed)
    user.run(f"venv/bin/pip install ./clone; {run} -o out --overwrite", tmp_path)
    assert_same_estimates(read_output(tmp_path / "out"), filter_table(table, CONFIG).estimates)
    assert files_in(installed, "*.py") == files_in(CHECKOUT / "trackbeam", "*.py")
    assert compiled_in(installed) == left_behind

    # The folders that hold those files must not pass for the package.
    shown = user.run("venv/bin/pip install -q -e ./clone; venv/bin/trackbeam --version", tmp_path)
    assert shown.stdout == f"trackbeam {PROJECT['version']}\n"
