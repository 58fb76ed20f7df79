"""`Batches` as a Python sequence, and under the loaders of Grain and PyTorch."""

import copy
import pickle
import shutil

import numpy as np
import pytest

import movielens_fractal as mf
from tests import support

KINDS = {
    "ncf train": lambda data, **options: mf.ncf.train_batches(data, 512, epochs=2, **options),
    "ncf eval": lambda data, **options: mf.ncf.eval_batches(data, 16, 20, **options),
    "sequence train": lambda data, **options: mf.sequences.train_batches(data, 16, 8, **options),
    "sequence eval": lambda data, **options: mf.sequences.eval_batches(data, 16, 8, **options),
    "random windows": lambda data, **options: mf.sequences.train_batches(
        data, 16, 8, windows="random", layout="spread", **options
    ),
    "jagged eval": lambda data, **options: mf.sequences.eval_batches(
        data, 16, 8, layout="jagged", **options
    ),
    "events": lambda data, **options: mf.sequences.event_batches(
        data, 96, 8, num_negatives=2, epochs=2, layout="spread", **options
    ),
    "jagged days": lambda data, **options: mf.sequences.event_batches(
        mf.expand(data, keep="balanced") if support.is_thinned(data) else data,
        96,
        8,
        period=86_400,
        layout="jagged",
        **options,
    ),
}

# Each client runs in a process of its own, which has no TensorFlow and whose source file is gone.
PRELUDE = """
import os, sys
sys.modules["tensorflow"] = None
import numpy as np
import movielens_fractal as mf

def opened(**options):
    data = mf.expand("3x4", source=sys.argv[1], keep="histories", with_timestamps=True)
    found = mf.ncf.train_batches(data, 64, **options), mf.sequences.train_batches(data, 8, 5)
    os.rename(sys.argv[1], sys.argv[1] + ".gone")
    return found
"""
GRAIN = """
import grain, absl.flags

if __name__ == "__main__":
    absl.flags.FLAGS.mark_as_parsed()
    batches, sequences = opened()
    np.testing.assert_equal(list(grain.MapDataset.source(sequences)), list(sequences))
    dataset = grain.MapDataset.source(batches).to_iter_dataset()
    dataset = dataset.mp_prefetch(grain.MultiprocessingOptions(num_workers=2))
    first, second = iter(dataset), iter(dataset)
    head = [next(first) for _ in range(3)]
    second.set_state(first.get_state())
    np.testing.assert_equal(head + list(second), list(batches))

    def loader(source):
        sampler = grain.samplers.SequentialSampler(len(source), grain.sharding.NoSharding())
        return iter(grain.DataLoader(data_source=source, sampler=sampler))

    first, second = loader(batches), loader(batches[:])
    next(first)
    second.set_state(first.get_state())
    np.testing.assert_equal(next(second), batches[1])
    os.rename(sys.argv[1] + ".gone", sys.argv[1])
    other = opened(seed=1)[0]
    unchecked = [iter(grain.MapDataset.source(x).to_iter_dataset()) for x in (batches, other)]
    unchecked[1].set_state(unchecked[0].get_state())  # as the docs warn
    try:
        loader(other).set_state(first.get_state())
    except ValueError:
        print("another seed is refused")
"""
TORCH = """
import torch

if __name__ == "__main__":
    for batches in opened():
        expected = list(batches)  # so a fork comes after threads have run
        options = {"num_workers": 2, "multiprocessing_context": sys.argv[2]}
        loader = torch.utils.data.DataLoader(batches, batch_size=None, **options)
        found = [({k: v.numpy() for k, v in x.items()}, y.numpy(), w.numpy()) for x, y, w in loader]
        np.testing.assert_equal(found, expected)
        print(len(found))
    if sys.argv[2] == "fork":
        scores = torch.tensor([[1, 3, 2]], dtype=torch.bfloat16, requires_grad=True)
        assert mf.ncf.metrics(scores, torch.tensor([2]), 2).ndcg == np.float32(1 / np.log2(3))
        np.testing.assert_equal([y.numpy() for _, y, _ in loader], [y for _, y, _ in expected])

        # A second division among hosts, on top of shard=, leaves each with half of its steps.
        def sampler(source):
            return torch.utils.data.DistributedSampler(source, num_replicas=2, rank=0)

        assert len(sampler(batches)) == -(-len(batches) // 2)
"""


@pytest.fixture(params=KINDS)
def make(request):
    return KINDS[request.param]


def client(code, tiny_csv, folder, *arguments):
    (folder / "client.py").write_text(PRELUDE + code)
    return support.run(folder / "client.py", shutil.copy(tiny_csv, folder), *arguments).stdout


def test_any_step_at_once_and_no_batch_is_overwritten(timed, make):
    batches = make(timed)
    held = list(batches)
    before = copy.deepcopy(held)
    assert len(held) == len(batches) > 3
    np.testing.assert_equal([batches[step] for step in range(len(batches))], before)
    np.testing.assert_equal(list(batches[3::2]), before[3::2])
    np.testing.assert_equal(batches[np.int64(-1)], before[-1])
    np.testing.assert_equal(held, before)


def test_the_hosts_slices_are_the_batch(timed, make):
    parts = [make(timed, shard=(host, 4)) for host in range(4)]
    for (features, *rest), *slices in zip(make(timed), *parts, strict=True):
        stacked = {name: np.concatenate([x[0][name] for x in slices]) for name in features}
        np.testing.assert_equal(stacked, features)
        np.testing.assert_equal([np.concatenate([x[k] for x in slices]) for k in (1, 2)], rest)


def test_a_pickle_is_small_unless_the_source_has_no_home(timed, make):
    in_memory = mf.expand(timed.config, source=support.ratings())
    named, carried = (pickle.dumps(make(data)[1:]) for data in (timed, in_memory))
    assert len(named) < 2000 < len(carried)
    for stored in (named, carried):
        np.testing.assert_equal(list(pickle.loads(stored)), list(make(timed))[1:])
        assert repr(pickle.loads(stored)) == repr(make(timed)[1:])


def test_the_repr_differs_where_the_rows_do(timed):
    found = [make(timed) for make in KINDS.values()]
    changes = {"seed": 1}, {"shard": (1, 2)}, {"negatives": "popular"}, {"num_negatives": 3}
    found += [KINDS["ncf train"](timed, **change) for change in changes]
    found += [found[0][1:], KINDS["ncf train"](mf.expand(timed, seed=8))]
    assert len(set(map(repr, found))) == len(found)


def test_no_end(tiny):
    endless, two = (mf.ncf.train_batches(tiny, 512, epochs=x) for x in (None, 2))
    np.testing.assert_equal(list(endless[: len(two)]), list(two))
    assert endless[10**12][2].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: mf.ncf.train_batches(x, 10**6)[1], r"under len\(batches\) = 1, got 1"),
        (lambda x: mf.ncf.train_batches(x, 8)[0.5], "an integer or a slice"),
        (lambda x: mf.ncf.train_batches(x, 8, shard=(2, 2)), "host in shard.* at most 1"),
        (lambda x: mf.ncf.train_batches(x, 8, shard=2), r"shard must be \(host, hosts\)"),
        (lambda x: mf.ncf.train_batches(x, 8, shard=(0, 3)), "multiple of the 3 hosts, got 8"),
        (lambda x: mf.ncf.train_batches(x, 0), "batch_size must be at least 1"),
        (lambda x: mf.ncf.train_batches(x, 8, negatives="populr"), "Did you mean 'popular'"),
        (
            lambda x: mf.ncf.eval_batches(x, 2**20),
            r"users_per_batch x \(1 \+ num_negatives\) must be at most .* got 1,048,576 x 1,000 =",
        ),
        (lambda x: mf.ncf.train_batches(x, 1, epochs=2**40), "epochs x steps in an epoch must be"),
        (lambda x: mf.sequences.train_batches("demo_sequences", 2**20), "batch_size x length must"),
        (lambda x: mf.sequences.train_batches(x, 8), "with_timestamps=True"),
        (lambda x: mf.sequences.eval_batches("demo_sequences", 8, 0), "length must be at least 1"),
        (lambda x: mf.sequences.as_dataset(x), "what train_batches or eval_batches returns"),
    ],
)
def test_an_error_gives_the_rule(tiny, call, message):
    with pytest.raises(mf.Error, match=message):
        call(tiny)


@pytest.mark.slow
def test_grain(tiny_csv, tmp_path):
    support.needs("grain")
    assert "another seed is refused" in client(GRAIN, tiny_csv, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_pytorch(tiny_csv, tmp_path, start):
    support.needs("torch")
    assert min(map(int, client(TORCH, tiny_csv, tmp_path, start).split())) > 4
