"""Compiles the common kernels into their cache, so that pytest's workers do not each do it."""

import tempfile

import movielens_fractal as mf

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in ("demo", "demo_realistic", "demo_long_tail", "demo_natural"):
            data = mf.expand(name, data_dir=folder, with_timestamps=True, with_ratings=True)
            data.users(0, 8), data.histories(0, 8), data.item_counts(), data.user_counts()
            mf.ncf.train_batches(data, 8)[0], mf.ncf.eval_batches(data, 8)[0]
            mf.sequences.train_batches(data, 8)[0], mf.sequences.eval_batches(data, 8)[0]
            mf.sequences.event_batches(data, 8)[0]
