"""Both ways to test a run of entries, at sizes that no source of the other tests has."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from movielens_fractal.expansion.kernels import dropout_masks
from movielens_fractal.expansion.method.algorithm2_dropout import Dropout
from tests import reference


@pytest.mark.parametrize("arcs_per_run", [0, 2**30], ids=["hashes", "arcs"])
@settings(max_examples=60)
@given(size=st.integers(2**9 + 1, 2**14) | st.integers(2**14, 2**31 - 1), seed=st.integers(0, 999))
@example(size=2**31 - 1, seed=0)
@example(size=2**30, seed=0)
@example(size=2**10, seed=0)
def test_a_bit_is_set_where_the_rank_is_under_the_count(arcs_per_run, size, seed):
    rng, grid = np.random.default_rng(seed), reference.Grid(size)
    counts = np.array([7, 0, 1, size - 1, size, *rng.integers(size, size=3)], np.int32)
    firsts = np.append(rng.integers(size, size=28), [0, size - 1] * 7).astype(np.int32)
    blocks = np.resize(np.arange(1, len(counts), dtype=np.int32), len(firsts))
    lengths = np.minimum(dropout_masks.RUN - firsts % dropout_masks.RUN, size - firsts)

    with mock.patch.object(dropout_masks, "_ARCS_PER_RUN", arcs_per_run):
        found = dropout_masks.kept(Dropout.of(size, seed), counts, firsts, lengths, blocks)

    for mask, first, length, block in np.column_stack([found, firsts, lengths, blocks]).tolist():
        key = reference.absorb(seed, block)
        expected = [grid.rank(first + t, key) < counts[block] for t in range(length)]
        assert [bool(mask >> t & 1) for t in range(length)] == expected
