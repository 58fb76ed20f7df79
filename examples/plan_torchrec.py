"""Hands a profile to TorchRec's planner, and prints where it puts each table. It needs no GPU.

python examples/plan_torchrec.py                 # synthetic listens, all of which fit
python examples/plan_torchrec.py --gpu-gb 0.003  # the same, on GPUs that are too small for that
python examples/plan_torchrec.py 100x --source events.csv --repeats --gpus 8 --gpu-gb 80

The planner estimates; it runs nothing. A table that does not fit stays in the host's memory, behind
a cache on the GPU, which is sized by the hit rates of the profile.
"""

import argparse
import logging
from typing import Any

import numpy as np
import torch
import torchrec
from torchrec.distributed import planner
from torchrec.distributed.embeddingbag import EmbeddingBagCollectionSharder
from torchrec.distributed.planner import proposers, storage_reservations
from torchrec.distributed.planner.shard_estimators import EmbeddingOffloadStats
from torchrec.distributed.types import CacheAlgorithm, CacheParams

import movielens_fractal as mf

STEPS = 10  # of a table's curve of hit rates
LEAST_CACHED = 0.1  # of a table's rows; the planner adds what there is room for
SMALL = 0.1  # of a GPU's memory: a table of less needs no cache
FIELDS = "source", "carry", "item_table", "user_table", "item_columns", "user_columns"

Figures = dict[str, Any]  # of one table, from the profile


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", nargs="?", default="demo_listens")
    for name in FIELDS:
        parser.add_argument(f"--{name.replace('_', '-')}", help="as for mf.expand")
    parser.add_argument("--repeats", action="store_true", default=None)
    parser.add_argument("--gpus", type=int, default=2)
    parser.add_argument("--gpu-gb", type=float, default=80, help="the memory of each")
    parser.add_argument("--host-gb", type=float, default=128, help="the host's, for each GPU")
    parser.add_argument("--batch-size", type=int, default=256, help="of all GPUs together")
    parser.add_argument("--length", type=int, default=50)
    parser.add_argument("--period", type=float, help="in seconds (default: shuffled)")
    parser.add_argument("--width", type=int, default=128)
    return parser.parse_args()


def steps_of(rows: int) -> list[int]:
    """Returns sizes of caches at equal steps up to a whole table, as the planner wants them."""
    return [-(-rows * step // STEPS) for step in range(1, STEPS + 1)]


def profile(data: mf.Expansion, flags: argparse.Namespace) -> dict[str, Figures]:
    """Profiles twice: for the size of each table, and then for the caches that go with those."""

    def tables(cache_rows: list[int]) -> dict[str, Figures]:
        sides = data.profile(flags.batch_size, flags.period, cache_rows, length=flags.length)
        return sides["expansion"]["tables"]

    return tables([rows for table in tables([1]).values() for rows in steps_of(table["rows"])])


def cache_statistics(table: Figures) -> EmbeddingOffloadStats:
    """Caches that the profile could not fill are put on a straight line to the whole table."""
    sizes, measured = steps_of(table["rows"]), {0: 0.0} | table["cache_hits"]
    known = [rows for rows in (0, *sizes) if measured[rows] is not None]
    hits = np.maximum.accumulate(np.interp(sizes, known, [measured[rows] for rows in known]))
    return EmbeddingOffloadStats(
        cacheability=float(np.mean(1 - hits)),
        expected_lookups=round(table["distinct"]),
        mrc_hist_counts=torch.from_numpy(np.diff(hits, prepend=0)),
        height=table["rows"],
    )


def constraints(table: Figures, flags: argparse.Namespace) -> planner.ParameterConstraints:
    lookups = list(table["lookups"].values())
    if 4 * flags.width * table["rows"] < SMALL * flags.gpu_gb * 1e9:
        return planner.ParameterConstraints(compute_kernels=["fused"], pooling_factors=lookups)
    cache = CacheParams(CacheAlgorithm.LRU, LEAST_CACHED, stats=cache_statistics(table))
    return planner.ParameterConstraints(
        compute_kernels=["fused", "fused_uvm_caching"], pooling_factors=lookups, cache_params=cache
    )


def plan(tables: dict[str, Figures], flags: argparse.Namespace) -> dict[str, Any]:
    """Returns the planner's choice for each table."""
    configs = [
        torchrec.EmbeddingBagConfig(x["rows"], flags.width, name, feature_names=[*x["lookups"]])
        for name, x in tables.items()
    ]
    model = torch.nn.ModuleDict(
        {"bags": torchrec.EmbeddingBagCollection(configs, device=torch.device("meta"))}
    )
    memory = {"hbm_cap": int(flags.gpu_gb * 1e9), "ddr_cap": int(flags.host_gb * 1e9)}
    chooser = planner.EmbeddingShardingPlanner(
        planner.Topology(flags.gpus, "cuda", **memory),
        batch_size=flags.batch_size // flags.gpus,  # one GPU's, where the profile has them all
        storage_reservation=storage_reservations.FixedPercentageStorageReservation(0.15),
        proposer=[proposers.GreedyProposer(), proposers.EmbeddingOffloadScaleupProposer()],
        constraints={name: constraints(table, flags) for name, table in tables.items()},
    )
    return chooser.plan(model, [EmbeddingBagCollectionSharder()]).plan["bags"]


def main() -> None:
    flags = parse_flags()
    logging.getLogger("torchrec").setLevel(logging.ERROR)  # it warns of each option that it skips
    names = *FIELDS, "repeats"
    given = {name: getattr(flags, name) for name in names if getattr(flags, name)}
    data = mf.expand(flags.config, with_timestamps=True, **given)
    tables = profile(data, flags)
    try:
        chosen = plan(tables, flags)
    except planner.types.PlannerError as error:
        raise SystemExit(f"The tables do not fit these GPUs.\n{error}") from None
    print(f"{data}\n{'Table':<16}{'Rows':>14}{'Lookups':>9}  {'Sharding':<15}{'GPUs':<6}Kept")
    for name, table in tables.items():
        choice, kept = chosen[name], "on the GPU"
        if choice.compute_kernel == "fused_uvm_caching":
            share = choice.cache_params.load_factor
            hits = 1 - choice.cache_params.stats.expected_miss_rate(share)
            kept = f"on the host, with {share:.0%} cached, which hits {hits:.0%}"
        sizes = f"{table['rows']:>14,}{sum(table['lookups'].values()):>9.1f}"
        print(f"{name:<16}{sizes}  {choice.sharding_type:<15}{len(set(choice.ranks)):<6}{kept}")


if __name__ == "__main__":
    main()
