"""Builds a config with TFDS, reads its records, and goes from there to NCF batches."""

import os
import sys

# TensorFlow reads these as it loads. Its errors are still raised.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

import tensorflow_datasets as tfds

import movielens_fractal as mf

config = sys.argv[1] if len(sys.argv) > 1 else "demo"
first, info = tfds.load(f"movielens_fractal/{config}", split="train[:3]", with_info=True)
print(f"{info.metadata['num_users']:,} users and {info.metadata['num_items']:,} items")
for record in tfds.as_numpy(first):
    print(f"user {record['user_id']} has {len(record['item_ids'])} items")

ids, label, weight = next(iter(mf.ncf.train_dataset(info, batch_size=8, local=True)))
print(f"a batch: users {ids['user_id']}, items {ids['item_id']}, labels {label}")
