"""The titles and genres that come with MovieLens."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import movielens_fractal as mf
from tests import support


def test_movies_are_in_the_order_of_the_columns(archive):
    data = mf.expand("4x16_small", manual_dir=archive.parent, keep="histories")
    with zipfile.ZipFile(archive) as zipped, zipped.open("ml-latest-small/movies.csv") as file:
        expected = pd.read_csv(file, index_col="movieId").loc[data.source.item_ids]
    movies = data.movies()
    assert movies["item_id"].to_pylist() == expected.index.tolist()
    assert movies["title"].to_pylist() == expected.title.tolist()
    assert [
        "|".join(x) or "(no genres listed)" for x in movies["genres"].to_pylist()
    ] == expected.genres.tolist()
    users, items = data.interactions(np.arange(0, data.num_interactions(), 999))
    np.testing.assert_array_equal(items % len(movies), data.origins(users, items)[1])


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("movies.dat", "9::Misérables, Les (1995)::Drama|Musical"),
        ("u.item", "9|Misérables, Les (1995)|01-Jan-1995||x" + "|0" * 8 + "|1|0|0|0|1" + "|0" * 6),
    ],
)
def test_movies_of_the_older_releases(tmp_path, name, line):
    (tmp_path / "ratings.csv").write_text(support.ratings().to_csv())
    with pytest.raises(mf.Error, match=r"comes with no movies\.csv"):
        mf.expand("1x1", source=tmp_path).movies()
    (tmp_path / name).write_text(line + "\r\n", "latin-1")
    for source in (tmp_path, tmp_path / "ratings.csv"):
        assert mf.expand("1x1", source=source).movies().to_pylist()[:2] == [
            {"item_id": 2, "title": None, "genres": None},
            {"item_id": 9, "title": "Misérables, Les (1995)", "genres": ["Drama", "Musical"]},
        ]
