"""Tests the ways to grow against the truth: grows a sample of a log's users back, and compares.

python examples/grow_a_sample.py ml-latest-small ratings.csv --factor 16 --plot sample.svg

Each way is told the factor, and nothing else of the whole. The events of all splits are streamed,
shuffled and day by day, in batches of 1,024, through an LRU cache. That holds a tenth of the real
items, and "top" shares count real items too. A rare item has under three events. The figures are
means over the samples, and the errors are those of the means. Everything is held in memory.
"Outline" invents all the people from a sample's outline, if the sample has users enough for one.
"""

import argparse
import collections
import logging
import pathlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

import movielens_fractal as mf

BATCH, HOUR, DAY = 1024, 3600, 86_400
LEAST_OUTLINED = 100  # users
SHUFFLED = "Hottest item", "Top 1%", "Top tenth", "Distinct in a batch", "LRU hits"
BY_DAY = "Distinct, by day", "LRU hits, by day"
DRAWN = "Rare items", *SHUFFLED[2:], *BY_DAY
COLOURS = {
    "Real": "#222222",
    "Natural": "#1f5fa8",
    "Outline": "#7fb2e5",
    "Long tail": "#a9a9a9",
    "The paper's method": "#d1731c",
    "Balanced and similar": "#e9c08f",
}

Figures = dict[str, Any]  # each a number, but for the shares of the 24 hours
Table = dict[str, Figures]  # a row for each way to grow


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sources", nargs="+", help="files or MovieLens releases, with times")
    parser.add_argument("--factor", type=int, default=16, help="the whole's users over a sample's")
    parser.add_argument("--columns", help="which column is which, as for mf.expand")
    parser.add_argument("--drop-missing", action="store_true")
    parser.add_argument("--samples", type=int, default=5)
    parser.add_argument("--plot", metavar="FILE", help="draws the figures; needs Matplotlib")
    flags = parser.parse_args()
    if min(flags.factor, flags.samples) < 1:
        parser.error("--factor and --samples must be at least 1")
    return flags


def events(data: mf.Expansion) -> dict[str, np.ndarray]:
    """Returns the user, the item and the time of the events of all splits, shuffled."""
    table = pa.concat_tables(data.table(0, data.num_users, name) for name in data.source.splits)
    order = np.random.default_rng(0).permutation(len(table))
    return {name: table[name].to_numpy()[order] for name in ("user_id", "item_id", "timestamp")}


def ticks_per_second(data: mf.Expansion) -> int:
    """Returns how many of the timestamps' unit make a second, by reading events in both."""
    ticks, seconds = (
        np.ptp(features["timestamp"][weight > 0])
        for times in ("source", "seconds")
        for features, _, weight in mf.sequences.event_batches(data, 4096, 1, times=times)[:1]
    )
    return 1000 ** round(np.log10(max(ticks, 1) / max(seconds, 1)) / 3)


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


def measure(data: mf.Expansion, real_items: int) -> Figures:
    _, items, seconds = events(data).values()
    by_day = items[np.argsort(seconds // DAY, kind="stable")]
    counts = np.sort(np.bincount(items, minlength=data.num_items))[::-1]
    hundredth, tenth = (max(real_items // parts, 1) for parts in (100, 10))
    shares = [counts[:top].sum() / len(items) for top in (1, hundredth, tenth)]
    streams = [figure for x in (items, by_day) for figure in (distinct(x), lru_hits(x, tenth))]
    return {
        "Items": data.num_items,
        "Rare items": np.mean(counts < 3),
        **dict(zip(SHUFFLED + BY_DAY, shares + streams, strict=True)),
        "Hours": np.bincount(seconds // HOUR % 24, minlength=24) / len(items),
    }


def grown(sample: pa.Table, factor: int, seed: int) -> Iterator[tuple[str, mf.Expansion]]:
    fields = {"source": sample, "seed": seed, "with_timestamps": True, "time_unit": "s"}
    yield "Natural", mf.expand(f"{factor}x", **fields)
    if np.unique(sample["user_id"]).size >= LEAST_OUTLINED:
        outline = mf.expand("1x", **fields).outline()
        yield "Outline", mf.expand(f"{factor}x", **fields | {"source": outline})
    yield "Long tail", mf.expand(rows=factor, growth="long_tail", **fields)
    cols = max(2, round(factor**0.5))  # as many items as the long tail, and one history a user
    grid = {"rows": factor, "cols": cols, "mean_keep_rate": 1 / cols, **fields}
    if np.unique(sample["user_id"]).size < cols:  # too few users for the grid's rates
        return
    yield "The paper's method", mf.expand(**grid)
    yield "Balanced and similar", mf.expand(**grid, keep="balanced", shuffle="similar")


def log_of(source: str, flags: argparse.Namespace) -> pa.Table:
    """Returns the events of all a source's splits, with their times in seconds."""
    reading = {"columns": flags.columns, "drop_missing": flags.drop_missing}
    data = mf.expand("1x", source=source, with_timestamps=True, **reading)
    log = events(data)
    return pa.table(log | {"timestamp": log["timestamp"] // ticks_per_second(data)})


def compare(log: pa.Table, flags: argparse.Namespace) -> tuple[Table, Table]:
    """Returns the figures of the whole and of each way to grow, and how far off each way is."""
    whole = mf.expand("1x", source=log, with_timestamps=True, time_unit="s")
    if whole.num_users < 2 * flags.factor:
        raise SystemExit(f"{whole.num_users:,} users are too few for --factor {flags.factor}")
    real, samples = measure(whole, whole.num_items), collections.defaultdict(list)
    for seed in range(flags.samples):
        order = np.random.default_rng(seed).permutation(whole.source.user_ids)
        chosen = order[: round(len(order) / flags.factor)]
        sample = log.filter(np.isin(log["user_id"].to_numpy(), chosen))
        for way, data in grown(sample, flags.factor, seed):
            samples[way].append(measure(data, whole.num_items))
    figures = {"Real": real} | {way: mean(rows) for way, rows in samples.items()}
    return figures, {way: errors(rows, real) for way, rows in samples.items()}


def mean(samples: list[Figures]) -> Figures:
    return {name: np.mean([sample[name] for sample in samples], axis=0) for name in samples[0]}


def errors(samples: list[Figures], real: Figures) -> Figures:
    def worst(figures: Figures, names: tuple[str, ...]) -> float:
        return max(abs(figures[name] - real[name]) for name in names)

    means = mean(samples)
    return {
        "Items, over the real": means["Items"] / real["Items"],
        "Shuffled": worst(means, SHUFFLED),
        "By day": worst(means, BY_DAY),
        "Rare items": worst(means, ("Rare items",)),
        "In another hour": np.abs(means["Hours"] - real["Hours"]).sum() / 2,
        "Worst single stream": max(worst(sample, SHUFFLED + BY_DAY) for sample in samples),
    }


def show(title: str, table: Table) -> None:
    widths = {name: max(len(name), 7) for name in table["Natural"] if name != "Hours"}
    print(f"{title:24}", *(name.rjust(width) for name, width in widths.items()), sep="  ")
    for way, row in table.items():
        cells = (f"{row[x]:{width}.{0 if x == 'Items' else 4}f}" for x, width in widths.items())
        print(f"{way:24}", *cells, sep="  ")
    print()


def plot(results: dict[str, Table], file: str) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "fixed", "font.size": 9})
    figure = Figure((1.5 + 2.6 * len(results), 4.4), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    places, legend = np.arange(len(DRAWN)), {}
    for axes, (source, table) in zip(panels, results.items(), strict=True):
        for k, (way, row) in enumerate(table.items()):
            offset = (k - (len(table) - 1) / 2) * 0.14
            values = [row[name] for name in DRAWN]
            legend[way] = axes.barh(places + offset, values, 0.13, color=COLOURS[way])
        axes.set(title=source.replace("$", r"\$"), xlim=(0, 1), ylim=(len(DRAWN) - 0.5, -0.5))
        axes.set_yticks(places, DRAWN)
        axes.spines[["top", "right"]].set_visible(False)
    ways = [way for way in COLOURS if way in legend]
    bars = [legend[way] for way in ways]
    figure.legend(bars, ways, loc="outside lower center", ncols=len(ways), frameon=False)
    figure.savefig(file, metadata={"Date": None})


def main() -> None:
    flags, results = parse_flags(), {}
    for source in flags.sources:
        name = pathlib.Path(source).name.partition(".")[0]
        name = name if name not in results else source
        log = log_of(source, flags)
        logging.disable(logging.WARNING)  # the notes on the file were shown, but not the samples'
        results[name], misses = compare(log, flags)
        logging.disable(logging.NOTSET)
        show(name, results[name])
        show("Errors", misses)
    if flags.plot:
        plot(results, flags.plot)


if __name__ == "__main__":
    main()
