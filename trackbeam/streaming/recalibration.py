"""Carries running tracks over a change in their radar's calibration."""

import json
from collections.abc import Iterable
from typing import Any

from trackbeam.config import Config


def carry_over(shelves: Iterable[dict[str, Any]], earlier: str | None, config: Config) -> str:
    """Returns what to pass as `earlier` next time."""
    return json.dumps(config.to_dict())
