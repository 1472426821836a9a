import threading

import pytest

from trackbeam.prefetch import ahead


def test_items_keep_their_order_and_an_error_comes_in_its_place():
    def items():
        yield from range(3)
        raise KeyError("fourth")

    made = ahead(items())
    assert [next(made) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(KeyError, match="fourth"):
        next(made)


def test_a_caller_that_stops_early_leaves_no_thread_reading():
    makers = []

    def items():
        while True:
            makers.append(threading.current_thread())
            yield len(makers)

    made = ahead(items())
    assert next(made) == 1
    made.close()
    assert len(makers) == 2  # One item ahead, and no more.
    assert not makers[0].is_alive()
