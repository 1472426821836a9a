"""--model MODULE:NAME"""

import importlib
import os
import sys
import traceback
from typing import Annotated, Any

import typer

from trackbeam.config import Config, did_you_mean
from trackbeam.errors import TrackbeamError

ModelName = Annotated[
    str | None,
    typer.Option(
        metavar="MODULE:NAME",
        help="Your own TrackModel, in place of a radar's.",
        show_default=False,
    ),
]


def with_named_model(config: Config, name: str | None) -> Config:
    """Settings that carry the model which --model names, if it was given."""
    if name is None:
        return config
    from trackbeam.tracking.models.users import with_checked_model

    return with_checked_model(config, _load(name))


def _load(text: str) -> Any:
    module_name, _, name = text.rpartition(":")
    folder = os.getcwd()
    if module_name.endswith(".py"):
        folder, module_name = os.path.split(os.path.abspath(module_name.removesuffix(".py")))
    if not (name and all(module_name.split("."))):
        raise TrackbeamError(f"--model takes MODULE:NAME, such as buoys:BUOYS, not {text!r}.")
    module = _imported(module_name, folder)
    if (model := getattr(module, name, None)) is None:
        where, hint = getattr(module, "__file__", module_name), did_you_mean(name, vars(module))
        raise TrackbeamError(f"--model names {name!r}, which {where} does not define{hint}")
    return model


def _imported(name: str, folder: str) -> Any:
    """As Python would import it if it had been started in `folder`."""
    sys.path.insert(0, folder)
    try:
        importlib.invalidate_caches()
        module = importlib.import_module(name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise TrackbeamError(
                f"--model names the module {name!r}, which is not in {folder} or on PYTHONPATH."
            ) from None
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.name == "<module>"]
        where = f" at line {own[0].lineno} of {own[0].filename}" if own else ""
        raise TrackbeamError(
            f"--model cannot import {name!r}: {type(error).__name__}{where}: {error}"
        ) from None
    finally:
        sys.path.remove(folder)
    # Last, so that the user's other files hide no library that is imported later.
    sys.path.append(folder)
    return module
