"""Finds the streams from which a subject can be read.

Usually these are the streams that list the subject and so take it from producers. But a stream can
also copy its messages from other streams, as their mirror or with them as its sources. Its origin
may be on a leaf node, or may store them under another subject, and then only the copy has ours.
"""

from collections.abc import Collection
from typing import Any

from trackbeam.queues.nats.link import Link
from trackbeam.queues.wildcards import common, covers


async def streams_to_read(link: Link, known: Collection[str]) -> list[str]:
    """`known` are the streams that the job has read so far.

    A job reads either origins or copies, and stays with its choice. Both would give each message
    twice.
    """
    origins = await link.stream_names()
    if origins and (not known or set(origins) & set(known)):
        return origins
    configs = (stream["config"] for stream in await link.names("STREAM.LIST", "streams"))
    copies = [each for each in configs if _sources(each)]
    if known and not any(each["name"] in known for each in copies):
        return origins
    chosen, taken = [], list[str]()
    for config in sorted(copies, key=lambda each: (each["name"] not in known, each["name"])):
        held = await _subjects_held(link, config)
        is_new = held and not any(common(one, other) for one in held for other in taken)
        if is_new or config["name"] in known:
            chosen.append(config["name"])
            taken += held
    return chosen


def _sources(config: dict[str, Any]) -> list[dict[str, Any]]:
    return [config["mirror"]] if config.get("mirror") else config.get("sources") or []


async def _subjects_held(link: Link, config: dict[str, Any]) -> list[str]:
    """Those of our subjects that a copy has messages of, or that its settings say it will have."""
    ours = link.address.name
    stream = await link.manager.stream_info(config["name"], subjects_filter=ours)
    promised = []
    for source in _sources(config):
        transforms = source.get("subject_transforms") or []
        promised += [source.get("filter_subject"), *(t.get("dest") or t["src"] for t in transforms)]
    return [*(stream.state.subjects or ()), *(s for s in promised if s and covers(ours, s))]
