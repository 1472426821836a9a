"""Whether sequences that a shared stream no longer has may have been ours.

NATS keeps no record of a removed message's subject, so the stream's limits are the only evidence.
"""

from nats.js.api import DiscardPolicy, RetentionPolicy, StreamConfig, StreamInfo

from trackbeam.queues.wildcards import has_wildcard


def overflowed(config: StreamConfig, filters: tuple[str, ...], unread: int) -> bool:
    """Whether our unread messages alone fill a limit, so that earlier ones were pushed out.

    A limit of one message does not count, because it is full even when nothing was lost.
    """
    one_subject = len(filters) == 1 and not has_wildcard(filters[0])
    limits = _stream_limit(config), _subject_limit(config) * one_subject
    return any(1 < limit <= unread for limit in limits)


def may_have_overflowed(config: StreamConfig, unread: int) -> bool:
    return any(0 < limit <= unread for limit in (_stream_limit(config), _subject_limit(config)))


def may_have_expired(stream: StreamInfo, sequence: int, seconds_behind: float) -> bool:
    """Whether the stream has dropped its messages up to `sequence`, perhaps with ours among them.

    `seconds_behind` is the time since the reader last had nothing left to read.
    """
    config, state = stream.config, stream.state
    if state.first_seq <= sequence:
        return False
    if config.retention == RetentionPolicy.LIMITS:
        return True
    # An interest stream drops messages that no consumer wants. Our consumer wants ours, so they
    # can only have gone if the stream has reached one of its limits.
    return (
        0 < _stream_limit(config) <= state.messages
        or (config.discard != DiscardPolicy.NEW and 0 < (config.max_bytes or 0) <= 2 * state.bytes)
        or 0 < (config.max_age or 0) <= seconds_behind
    )


def _stream_limit(config: StreamConfig) -> int:
    return 0 if config.discard == DiscardPolicy.NEW else config.max_msgs or 0


def _subject_limit(config: StreamConfig) -> int:
    return 0 if config.discard_new_per_subject else config.max_msgs_per_subject or 0
