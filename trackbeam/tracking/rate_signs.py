"""Warnings about range rates that disagree with their ranges. `judgement` calls these."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from trackbeam.filters.rates.audit import AGREES, DISAGREES, OPPOSITE
from trackbeam.schema.columns import value_counts
from trackbeam.schema.detections import has_column
from trackbeam.schema.estimates import RATE_FINDING, without_findings

_SIGNS = {AGREES: "rates_agree:", OPPOSITE: "rates_opposite:", DISAGREES: "rates_disagree:"}
_KEY = b"trackbeam.rate_signs"
_LEAST_ROWS, _MOST_NAMED = 30, 5
_SOME, _MOSTLY = 0.03, 0.8
_REMEDY = "Rates that disagree with their ranges are not used."


def rate_signs(estimates: pa.Table) -> Counter[str]:
    """How many rows of each radar have each finding."""
    signs: Counter[str] = Counter(json.loads((estimates.schema.metadata or {}).get(_KEY, b"{}")))
    if has_column(estimates, RATE_FINDING):
        findings = estimates[RATE_FINDING].to_numpy()
        for finding, sign in _SIGNS.items():
            if (rows := np.asarray(findings == finding)).any():
                counts = value_counts(estimates["sensor_id"].filter(rows))
                signs.update({sign + sensor_id: count for sensor_id, count in counts.items()})
    return signs


def with_signs_attached(estimates: pa.Table) -> pa.Table:
    """For a user's sink, which expects `estimates_schema`: the findings counted into metadata."""
    if not has_column(estimates, RATE_FINDING):
        return estimates
    metadata = {**(estimates.schema.metadata or {}), _KEY: json.dumps(rate_signs(estimates))}
    return without_findings(estimates).replace_schema_metadata(metadata)


def wrong_rates(signs: Mapping[str, int]) -> Iterator[str]:
    faults = (_SIGNS[OPPOSITE], _SIGNS[DISAGREES])
    suspects = sorted({sign.partition(":")[2] for sign in signs if sign.startswith(faults)})
    warnings = []
    for sensor_id in suspects:
        agree, opposite, disagree = (signs.get(sign + sensor_id, 0) for sign in _SIGNS.values())
        judged, whose = agree + opposite + disagree, f" of radar {sensor_id!r}" * bool(sensor_id)
        # Just past a fold, a rate is near the opposite of the true one too.
        if opposite >= max(_LEAST_ROWS, _MOSTLY * judged):
            warnings.append(
                f"The range rates{whose} have the opposite sign: they must be positive away from "
                f"the radar, so negate them. {_REMEDY}"
            )
        elif opposite + disagree >= max(_LEAST_ROWS, _SOME * judged):
            warnings.append(
                f"Many range rates{whose} look folded (aliased), or else their unit is wrong "
                f"(--range-rate-unit). {_REMEDY}"
            )
    yield from warnings[:_MOST_NAMED]
