"""Small inputs, and ways to look at outputs, that many tests share."""

import contextlib
import importlib.util
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

from movielens_fractal import cli

SPLITS = ("train", "test")
TINY = {"seed": 7, "mean_keep_rate": 0.3, "with_ratings": True}
TINY_FLAGS = ("--seed", "7", "--mean-keep-rate", "0.3", "--with-ratings")


def ratings(users=45, items=37, density=0.3, seed=0):
    """Returns a table in MovieLens' layout, with skewed degrees and tied timestamps."""
    rng = np.random.RandomState(seed)  # the one generator whose stream NumPy never changes
    chance = density * np.outer(np.linspace(0.4, 1.8, users), np.linspace(1.8, 0.4, items))
    rows, columns = np.nonzero(rng.rand(users, items) < chance)
    return pd.DataFrame(
        {
            "userId": 3 * rows + 1,
            "movieId": 7 * columns + 2,
            "rating": rng.randint(0, 11, len(rows)) / 2,
            "timestamp": 1_500_000_000 + 86_400 * rng.randint(0, 9, len(rows)),
        }
    )


def write_sample_files(customers=30):
    """Writes the files that the manual and the docstrings name, in the working directory."""
    ratings().to_csv("ratings.csv", index=False)
    movies = ratings()[["movieId"]].drop_duplicates().assign(title="Heat", genres="Crime")
    movies.to_csv("movies.csv", index=False)
    for name, table in zip(("events", "items", "users"), shop(customers=customers), strict=True):
        table.to_csv(f"{name}.csv", index=False)


def shop(size=1500, seed=0, customers=30):
    """Returns a made-up log with repeats and gaps, its items, and all but one of its users."""
    rng = np.random.RandomState(seed)

    def with_gaps(values):
        return pd.Series(values).mask(rng.rand(len(values)) < 0.1)

    log = {
        "customer": rng.randint(customers, size=size),
        "sku": [f"s{x}" for x in (60 * rng.rand(size) ** 2).astype(int)],
        "time": 1_500_000_000 + 3600 * rng.randint(200, size=size),
        "kind": rng.choice(["view", "cart", "buy"], size, p=[0.6, 0.2, 0.2]),
        "dwell": with_gaps(rng.randint(1, 9999, size) / 100),
        "device": with_gaps(rng.choice(["phone", "PC, old"], size)),
        "quantity": with_gaps(pd.array(rng.randint(-3, 9, size), "Int64")),
        "gift": rng.rand(size) < 0.3,
    }
    items = {
        "sku": [f"s{x}" for x in range(60)],
        "brand": with_gaps(rng.choice(["Ash", "Elm", "Oak"], 60)),
        "price": rng.randint(1, 400, 60) / 4,
        "tags": [
            "|".join(rng.permutation(["red", "new", "big"])[: x % 4]) or None for x in range(60)
        ],
    }
    users = {
        "customer": range(1, 30),
        "country": rng.choice(["DE", "FR"], 29),
        "age": rng.randint(18, 80, 29),
    }
    return map(pd.DataFrame, (log, items, users))


def is_thinned(data):
    """Tells the paper's dropout."""
    return (data.config.growth, data.config.keep) == ("fractal", "interactions")


def catalogue(data):
    """Returns the length of the ranges of items, each of which has one of a user's histories."""
    return len(data.source.item_ids) if data.config.growth == "fractal" else data.num_items


def dense(data, split="train"):
    """Returns a whole split as a dense array of booleans."""
    rows = data.users(0, data.num_users, split)
    rows.data[:] = 1
    return rows.toarray() > 0


def lists(data, split="train"):
    """Returns each user's items, in their order."""
    rows = data.users(0, data.num_users, split)
    return [items.tolist() for items in np.split(rows.indices, rows.indptr[1:-1])]


def records(dataset):
    """Returns the records of a tf.data data set or of a data source as plain lists."""
    found = dataset.as_numpy_iterator() if hasattr(dataset, "as_numpy_iterator") else dataset
    return [{name: np.asarray(x).tolist() for name, x in record.items()} for record in found]


def expected_records(data, split="train"):
    if data.config.with_timestamps:
        indptr, *columns = data.histories(0, data.num_users, split)
    else:
        rows = data.users(0, data.num_users, split)
        ratings = rows.data if data.config.with_ratings else None
        indptr, columns = rows.indptr, (rows.indices, None, ratings)
    found = [{"user_id": user} for user in range(data.num_users)]
    for name, column in zip(("item_ids", "timestamps", "ratings"), columns, strict=True):
        if column is not None:
            for record, values in zip(found, np.split(column, indptr[1:-1]), strict=True):
                record[name] = values.tolist()
    return found


def events(data, split="train"):
    """Returns each user's (item, time, rating) in time order."""
    names = "item_ids", "timestamps", "ratings"
    return [list(zip(*(x[n] for n in names), strict=True)) for x in expected_records(data, split)]


def joined(batches):
    """Returns the users, items, labels and weights of all the batches of either back end."""
    batches = batches.as_numpy_iterator() if hasattr(batches, "as_numpy_iterator") else batches
    columns = zip(*((x["user_id"], x["item_id"], *rest) for x, *rest in batches), strict=True)
    return [np.concatenate(column) for column in columns]


def needs(*modules):
    """Skips a test, without importing what it needs."""
    for module in modules:
        if not importlib.util.find_spec(module):
            pytest.skip(f"{module} is not installed; docs/testing.md names its extra")


def command(*arguments):
    """Runs `movielens-fractal` in this process, and returns its exit status."""
    return cli.main([str(argument) for argument in arguments])


def run(*arguments, **options):
    """Runs Python in another process, and returns the result if it ended well."""
    words = [sys.executable, *map(str, arguments)]
    result = subprocess.run(words, capture_output=True, text=True, timeout=600, **options)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]
    return result


@contextlib.contextmanager
def started(*arguments, **options):
    """Starts Python in a process group of its own, and kills that group at the end."""
    words = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(words, text=True, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None or condition()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def files(folder):
    """Returns the content of every visible file in a folder."""
    found = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*")}
    return {n: path.read_bytes() for n, path in found.items() if path.is_file() and n[0] != "."}


def hit_rates(printed):
    return [float(rate) for rate in re.findall(r"HR@10 (\S+)", printed)]


def symbolic():
    import tensorflow as tf

    options = tf.data.Options()
    options.experimental_symbolic_checkpoint = True
    return options


def check_resumes(dataset, folder):
    """A new iterator that is given an old one's checkpoint must go on where that one stood."""
    import tensorflow as tf

    first, second = iter(dataset), iter(dataset)
    for _ in range(3):
        next(first)
    tf.train.Checkpoint(data=second).read(tf.train.Checkpoint(data=first).write(f"{folder}/at"))
    np.testing.assert_equal(*(tf.nest.map_structure(np.array, next(x)) for x in (first, second)))


def use_data_dir(patch, folder):
    """TFDS reads the variable only as it is imported."""
    patch.setenv("TFDS_DATA_DIR", str(folder))
    patch.setattr("tensorflow_datasets.core.constants.DATA_DIR", str(folder))
