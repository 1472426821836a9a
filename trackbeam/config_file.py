"""TOML configuration files."""

import codecs
import dataclasses
import difflib
import json
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from trackbeam.aliases import FilePath
from trackbeam.config import Config
from trackbeam.errors import TrackbeamError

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
    overrides = dict(overrides or {})
    settings = {} if path is None else _settings(path)
    if "sensor" in overrides:  # A preset given as a flag must beat the file's sigmas.
        settings.pop("range_sigma", None)
        settings.pop("azimuth_sigma", None)
    if "columns" in overrides and isinstance(settings.get("columns"), dict):
        overrides["columns"] = {**settings["columns"], **overrides["columns"]}
    return Config(**{**settings, **overrides})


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
            close = difflib.get_close_matches(key.lower(), known, n=1)
            hint = f"; did you mean {close[0]}?" if close else "."
            raise TrackbeamError(f"{path} has an unknown setting {key!r}{hint}")
    return settings
