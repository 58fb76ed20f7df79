"""`keep="balanced"`, which the realistic configs use, and the warnings about whole histories."""

import zlib

import numpy as np
import pandas as pd
import pytest
import scipy.sparse.linalg

import movielens_fractal as mf
from movielens_fractal.report.measures import gini
from tests import support


def test_pinned_digests_of_format_3():
    found = []
    for options in ({}, {"with_validation": True}, {"keep": "interactions", "test_from": 0.9}):
        data = mf.expand("demo_realistic", **options)
        arrays = [x for y in data.source.splits for x in data.histories(0, data.num_users, y)[:3]]
        found.append((data.source.digest[:8], zlib.crc32(np.concatenate(arrays).astype("<i8"))))
    assert found == [("c46cacd9", 1894331442), ("487a802b", 682290347), ("d8b7c1d7", 3649831105)]


def test_a_column_copies_all_source_users_equally_often(tiny_csv):
    data = mf.expand("9x4", source=tiny_csv, keep="balanced", mean_keep_rate=0.3)
    users, items = support.dense(data, "test").nonzero()
    found = pd.DataFrame({"user": users, "column": items // len(data.source.item_ids)})
    found = found.assign(origin=data.origins(users, items)[0]).drop_duplicates()
    copies = pd.crosstab(found.origin, found.column)
    assert len(copies) == len(data.source.user_ids)
    assert set(copies.to_numpy().ravel()) == {2, 3}
    for axis in (0, 1):
        np.testing.assert_allclose(data.keep_rates.mean(axis), 0.3, atol=0.01)


@pytest.mark.parametrize(("source", "spectrum"), [("archive", 0.13), ("movietweetings", 0.03)])
def test_it_keeps_the_tails_of_real_data(request, source, spectrum):
    def measures(matrix):
        second, first = np.sort(scipy.sparse.linalg.svds(matrix, 2, tol=0.01, random_state=0)[1])
        return np.array([gini(matrix.sum(axis=1)), gini(matrix.sum(axis=0)), second / first])

    data = mf.expand("16x32_realistic", source=request.getfixturevalue(source))
    gaps = measures(data.users(0, data.num_users)) - measures(data.source.train)
    np.testing.assert_array_less(np.abs(gaps), [0.035, 0.01, spectrum])


def test_a_small_grid_says_that_most_users_are_empty(caplog):
    data = mf.expand("demo_sequences", rows=16, cols=2)
    assert f"about {np.mean(data.user_counts() == 0):.0%}"[:-2] in caplog.text
    assert "Raise cols to 17" in caplog.text
    caplog.clear()
    assert np.mean(mf.expand(data, cols=17).user_counts() == 0) < 0.25
    assert "no events" not in caplog.text


def test_a_user_who_is_too_large_for_any_block_is_named_and_the_remedies_work(caplog):
    bot = pd.DataFrame({"userId": 5, "movieId": range(3000), "timestamp": range(3000)})
    options = {
        "source": pd.concat([support.ratings(), bot]),
        "keep": "histories",
        "mean_keep_rate": 0.06,
    }

    def longest(**changes):
        caplog.clear()
        return mf.expand("8x16", **options | changes).user_counts().max()

    assert longest() < 2999
    assert "user 5 holds 85%" in caplog.text
    assert "keep='balanced', or a mean_keep_rate of at least 0.86" in caplog.text
    for remedy in ({"keep": "balanced"}, {"mean_keep_rate": 0.86}):
        assert longest(**remedy) >= 2999
        assert "user 5" not in caplog.text
