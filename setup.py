"""The metadata is in pyproject.toml. Tools such as Beam's --setup_file call this file."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildAfresh(build_py):
    """Setuptools keeps build/ in a clone, and would package an older release's modules from it."""

    def run(self) -> None:
        shutil.rmtree(Path(self.build_lib) / "trackbeam", ignore_errors=True)
        super().run()


setup(cmdclass={"build_py": BuildAfresh})
