import itertools
from collections import Counter

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from trackbeam.schema.columns import encode, nan_as_null, run_starts, value_counts

# Long runs take the short cut, and short ones are hashed whole.
LENGTHS = st.sampled_from([1, 2, 700, 2500])


def texts(*values):
    runs = st.lists(st.tuples(st.sampled_from(values), LENGTHS), max_size=6)
    return runs.map(lambda each: [value for value, length in each for _ in range(length)])


def in_two_chunks(values):
    return pa.chunked_array([values[: len(values) // 3], values[len(values) // 3 :]], pa.string())


@given(texts("a", "b", "", None))
def test_codes_give_back_the_column_and_count_its_values(values):
    codes, distinct = encode(in_two_chunks(values))
    assert distinct.to_pylist() == list(dict.fromkeys(values))
    assert distinct.take(codes).to_pylist() == values
    assert value_counts(in_two_chunks(values)) == Counter(values)


@given(texts("a", "b", ""), texts("a", "b"))
def test_a_run_starts_wherever_either_column_changes(first, second):
    rows = list(zip(first, second, strict=False))
    lengths = [len(list(run)) for _, run in itertools.groupby(rows)]
    starts = run_starts(in_two_chunks(first[: len(rows)]), in_two_chunks(second[: len(rows)]))
    assert starts.tolist() == [0, *itertools.accumulate(lengths)][:-1]


def test_only_nan_becomes_null():
    assert nan_as_null(np.array([0.0, np.nan, np.inf])).to_pylist() == [0.0, None, np.inf]
