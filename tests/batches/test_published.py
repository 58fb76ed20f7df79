"""Which event of a published split is the target."""

import numpy as np
import pandas as pd
import pytest

import movielens_fractal as mf
from movielens_fractal.expansion import caveats
from tests.support import command

WHOLE = pd.DataFrame({"user": np.arange(200) // 10, "item": np.arange(200)})
TURN = WHOLE.item % 10
PARTS = {"train": WHOLE[TURN < 6], "validation": WHOLE[TURN.isin([6, 7])], "test": WHOLE[TURN > 7]}
GROWTHS = [{"keep": "histories", "mean_keep_rate": 0.5}, {"growth": "long_tail", "num_items": 200}]


@pytest.mark.parametrize("fields", GROWTHS, ids=str)
@pytest.mark.parametrize(("split", "turn"), [("validation", 6), ("test", 8)])
def test_files_in_order_give_the_next_item_of_the_window(fields, split, turn):
    data = mf.expand("3x4", source=PARTS, ordered=True, with_timestamps=True, **fields)
    ((x, target, weight),) = mf.sequences.eval_batches(data, 64, 5, split=split)
    real = x["mask"].any(axis=1)
    assert np.array_equal(weight, real)
    assert (target[real] % 10 == turn).all()
    assert (target == x["item_ids"][:, -1] + 1)[real].all()
    assert (x["item_ids"] % 200 // 10 == target[:, None] % 200 // 10)[real].all()
    ((x, _, weight),) = mf.sequences.event_batches(data, 4096, 3, split)
    assert ((x["item_id"][:, 0] - x["item_ids"][:, -1]) % 200 == 1)[weight > 0].all()


@pytest.mark.parametrize(("name", "file"), [("sasrec", "sasrec_format"), ("hstu", "3x4_1")])
def test_so_do_the_exports(tmp_path, monkeypatch, name, file):
    monkeypatch.chdir(tmp_path)
    for split, rows in PARTS.items():
        rows.to_csv(f"{split}.csv", index=False)
    flags = ["--source", ",".join(f"{x}={x}.csv" for x in PARTS), "--ordered", "--with-timestamps"]
    flags += ["--keep", "histories", "--mean-keep-rate", "0.5", "--format", name, "--out", "out"]
    assert command("export", "3x4", *flags) == command("verify", "out") == 0
    lines = pd.read_csv(f"out/{file}.csv", header=0 if name == "sasrec" else None).iloc[:, 1]
    endings = np.array([x.split(",")[-2:] for x in lines], int)
    assert np.unique(np.diff(endings)).tolist() == [1]


@pytest.mark.parametrize("late", [20, 7, 0])
def test_users_whose_test_events_are_not_their_latest_are_counted(caplog, late):
    timed = WHOLE.assign(timestamp=TURN)
    held = np.where(WHOLE.user < late, 9, 4) == TURN
    source = {"train": timed[~held], "test": timed[held]}
    data = mf.expand("3x1", source=source, growth="long_tail", with_timestamps=True)
    caveats.once.cache_clear()
    ((_, _, weight),) = mf.sequences.eval_batches(data, 64, 5)
    assert weight.sum() == 3 * late
    assert (f"only {3 * late} of 60 users with test events" in caplog.text) == (late < 20)
