"""Tests a way to grow against the truth: grows a sixteenth of a log's users back, and compares.

python examples/grow_a_sample.py ml-latest-small ratings.csv --plot sample.svg

Each way grows the sample to about the whole's users and items. Its train events are then streamed,
shuffled and day by day, in batches of 1,024, through an LRU cache that holds a tenth of the items.
The figures are means over the samples. Everything is held in memory.
"""

import argparse
import collections
import logging
import pathlib

import numpy as np
import pyarrow as pa

import movielens_fractal as mf

SHARE, BATCH = 16, 1024
MEASURES = (
    "Hottest item",
    "Top tenth's share",
    "Distinct in a batch",
    "LRU hits",
    "Distinct, by day",
    "LRU hits, by day",
)
GRIDS = {
    "The paper's method": {},
    "Balanced and similar": {"keep": "balanced", "shuffle": "similar"},
}
COLOURS = {"Real": "#222222", "Long tail": "#1f5fa8"} | dict(
    zip(GRIDS, ("#d1731c", "#e9c08f"), strict=True)
)

Figures = dict[str, np.ndarray]  # the measures of each way to grow


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sources", nargs="+", help="files or MovieLens releases, with times")
    parser.add_argument("--columns", help="which column is which, as for mf.expand")
    parser.add_argument("--drop-missing", action="store_true")
    parser.add_argument("--samples", type=int, default=3)
    parser.add_argument("--plot", metavar="FILE", help="draws the figures; needs Matplotlib")
    return parser.parse_args()


def events(data: mf.Expansion, split: str = "train") -> dict[str, np.ndarray]:
    """Returns the user, the item and the second of each event."""
    batches = mf.sequences.event_batches(data, 1 << 16, 1, split, times="seconds")
    found = [(x["user_id"], x["item_id"][:, 0], x["timestamp"], weight) for x, _, weight in batches]
    *columns, weights = map(np.concatenate, zip(*found, strict=True))
    return {x: y[weights > 0] for x, y in zip(("user", "item", "timestamp"), columns, strict=True)}


def lru_hits(items: np.ndarray, rows: int) -> float:
    cache, hits = collections.OrderedDict(), 0
    for item in items.tolist():
        hits += cache.pop(item, False)
        cache[item] = True
        if len(cache) > rows:
            cache.popitem(last=False)
    return hits / len(items)


def distinct(items: np.ndarray) -> float:
    batches = np.array_split(items, range(BATCH, len(items) - BATCH + 1, BATCH))
    return np.mean([len(np.unique(x[:BATCH])) / len(x[:BATCH]) for x in batches])


def measure(data: mf.Expansion) -> np.ndarray:
    shuffled, tenth = events(data), max(data.num_items // 10, 1)
    items = shuffled["item"]
    by_day = items[np.argsort(shuffled["timestamp"] // 86_400, kind="stable")]
    shares = np.sort(np.bincount(items))[::-1] / len(items)
    streams = (figure for x in (items, by_day) for figure in (distinct(x), lru_hits(x, tenth)))
    return np.array([shares[0], shares[:tenth].sum(), *streams])


def compare(source: str, flags: argparse.Namespace) -> Figures:
    reading = {"columns": flags.columns, "drop_missing": flags.drop_missing}
    whole = mf.expand("1x1", source=source, growth="long_tail", with_timestamps=True, **reading)
    log = pa.concat_tables(pa.table(events(whole, split)) for split in whole.source.splits)
    found, users = collections.defaultdict(list), log["user"].to_numpy()
    logging.disable(logging.WARNING)  # the notes on the file were shown, and now come the samples'
    for seed in range(flags.samples):
        order = np.random.default_rng(seed).permutation(whole.num_users)
        chosen = order[: len(order) // SHARE]
        sample = mf.Config(SHARE, 1, log.filter(np.isin(users, chosen)), seed, with_timestamps=True)
        tail = mf.expand(sample, growth="long_tail", num_items=whole.num_items)
        found["Long tail"].append(measure(tail))
        cols = max(2, round(whole.num_items / len(tail.source.item_ids)))
        for name, fields in GRIDS.items():  # with one history for each user, on average
            found[name].append(
                measure(mf.expand(sample, cols=cols, mean_keep_rate=1 / cols, **fields))
            )
    logging.disable(logging.NOTSET)
    return {"Real": measure(whole)} | {name: np.mean(x, axis=0) for name, x in found.items()}


def plot(results: dict[str, Figures], file: str) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "fixed", "font.size": 9})
    figure, places = Figure((1.5 + 2.6 * len(results), 3.6), layout="constrained"), np.arange(5)
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, (source, figures) in zip(panels, results.items(), strict=True):
        for k, (name, values) in enumerate(figures.items()):
            axes.barh(places + (k - 1.5) / 5, values[1:], 0.19, color=COLOURS[name], label=name)
        axes.set(title=source.replace("$", r"\$"), xlim=(0, 1), ylim=(4.5, -0.5))
        axes.set_yticks(places, MEASURES[1:])
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(file, metadata={"Date": None})


def main() -> None:
    flags, results = parse_flags(), {}
    for source in flags.sources:
        name = pathlib.Path(source).name.partition(".")[0]
        name = name if name not in results else source
        results[name] = figures = compare(source, flags)
        print(f"{name:22}", *MEASURES, sep="  ")
        for way, values in figures.items():
            cells = (f"{x:.4f}".rjust(len(y)) for x, y in zip(values, MEASURES, strict=True))
            print(f"{way:22}", *cells, sep="  ")
    if flags.plot:
        plot(results, flags.plot)


if __name__ == "__main__":
    main()
