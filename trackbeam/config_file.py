"""TOML configuration files."""

import codecs
import dataclasses
import json
import tomllib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from trackbeam.aliases import FilePath
from trackbeam.config import Config, did_you_mean
from trackbeam.errors import (
    TrackbeamError,
    first_quoted,
    in_command_terms,
    in_file_terms,
    python_terms,
)

CONFIG_VERSION = 1
MAX_CONFIG_BYTES = 1 << 20
# Connection settings can hold secrets, so they stay out of Config, which outputs record.
QUEUE_TABLES = ("kafka", "nats")


def load_config(path: FilePath | None, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read a `Config` from a TOML file, such as `trackbeam calibrate` writes.

    Args:
        path: The file, or None for the defaults.
        overrides: Fields of `Config` that take precedence over the file's.

    Example:
        >>> trackbeam.load_config("radar.toml", {"lag": 10}).lag
        10.0
    """
    with python_terms(), configured(path, overrides or {}) as config:
        return config


@contextmanager
def configured(
    path: FilePath | None, overrides: Mapping[str, Any], other_flags: Collection[str] = ()
) -> Iterator[Config]:
    """`load_config`, and any error raised within names the file's keys in place of their flags.

    Some values, such as a time zone or a column's header, prove bad only once the input is read.
    `other_flags` are those that a command was given and applies by itself.
    """
    if path is None:
        yield Config(**overrides)
        return
    settings = _not_overridden(_settings(path), overrides)
    for name, value in settings.items():
        try:
            Config(**{name: value})
        except TrackbeamError as error:
            message = in_file_terms(in_command_terms(error), [name])[0]
            raise TrackbeamError(f"In {path}, {message}") from None
    merged = {**settings, **overrides}
    if "columns" in overrides and "columns" in settings:
        merged["columns"] = {**settings["columns"], **overrides["columns"]}
    with _blaming(path, {name: settings[name] for name in settings if name not in other_flags}):
        yield Config(**merged)


@contextmanager
def _blaming(path: FilePath, settings: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except TrackbeamError as error:
        message = in_command_terms(error)
        # Roles may come from both the file and flags. A message quotes the bad header first.
        columns, header = settings.get("columns", {}), first_quoted(message)
        roles = [f"columns.{role}" for role in columns if repr(columns[role]) == header]
        message, names = in_file_terms(message, [n for n in settings if n != "columns" or roles])
        if not names:
            raise
        keys = [key for name in names for key in (roles if name == "columns" else [name])]
        raise TrackbeamError(f"{message} See {' and '.join(keys)} in {path}.") from None


def _not_overridden(settings: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    # A preset given as a flag must beat the file's sigmas.
    beaten = {*overrides, *(("range_sigma", "azimuth_sigma") if "sensor" in overrides else ())}
    left = {name: value for name, value in settings.items() if name not in beaten}
    if "columns" in overrides and isinstance(columns := settings.get("columns"), dict):
        left["columns"] = {it: columns[it] for it in columns if it not in overrides["columns"]}
    return left


def config_text(config: Config, comments: Mapping[str, Sequence[str]]) -> str:
    """The settings that are not defaults, as TOML, with lines of comment for each radar."""
    defaults, settings = Config().to_dict(), config.to_dict()
    radars = settings.pop("radars")
    changed = {name: value for name, value in settings.items() if value != defaults.get(name)}
    lines = _assignments({"version": CONFIG_VERSION, **changed})
    for sensor_id, radar in radars.items():
        lines += ["", f"[radars.{_toml(sensor_id)}]"]
        lines += [f"# {line}" for line in comments.get(sensor_id, ())]
        lines += _assignments(radar)
    return "\n".join(lines) + "\n"


def _assignments(settings: Mapping[str, Any]) -> list[str]:
    return [f"{name} = {_toml(value)}" for name, value in settings.items() if value is not None]


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_assignments(value))} }}"
    # JSON's values are TOML's too, but for one control character that it leaves bare.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def read_toml(path: FilePath) -> dict[str, Any]:
    """A configuration file's content, whichever way an editor encoded it."""
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise TrackbeamError(f"Cannot read the configuration {path}: {error.strerror}.") from None
    if len(content) > MAX_CONFIG_BYTES:
        raise TrackbeamError(f"The configuration {path} is over the limit of 1 MiB.")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise TrackbeamError(f"Line {line} of {path} is not UTF-8; save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise TrackbeamError(f"{path} is not valid TOML: {error}.") from None


def _settings(path: FilePath) -> dict[str, Any]:
    settings = {key.replace("-", "_"): value for key, value in read_toml(path).items()}
    version = settings.pop("version", CONFIG_VERSION)
    if str(version) != str(CONFIG_VERSION):
        raise TrackbeamError(
            f"{path} has version {version!r}, and this trackbeam reads version {CONFIG_VERSION}."
        )
    for table in QUEUE_TABLES:
        settings.pop(table, None)
    known = [spec.name for spec in dataclasses.fields(Config)]
    for key in settings:
        if key not in known:
            hint = did_you_mean(key, known)
            raise TrackbeamError(f"{path} has an unknown setting {key!r}{hint}")
    return settings
