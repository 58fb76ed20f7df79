"""How much of an order in time a plain model can learn: it counts what follows each item."""

import numpy as np

from movielens_fractal.config import override
from movielens_fractal.errors import Error
from movielens_fractal.expansion.listing import chunking
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import parallel, progress, randomness
from movielens_fractal.foundations.compiler import kernel
from movielens_fractal.foundations.randomness import Purpose, derive_key
from movielens_fractal.source import prepare

USERS = 5000
_AHEAD = 3  # steps within which an item follows another
_MOST_EVENTS = 40_000_000


def measure(plan: Plan) -> dict[str, float] | None:
    """Returns HR@10 of the source, the expansion and its shuffled histories.

    With no times, or no test split, it is None.
    """
    if "test" not in plan.splits or (timed := _with_timestamps(plan)) is None:
        return None
    growth, share = timed.growth.part(timed.source, _MOST_EVENTS)
    part = timed.grown_by(growth)
    with progress.waiting("Predicting next items"):
        (source,), (expansion, shuffled) = _hit_rates(timed.unexpanded(), 1), _hit_rates(part, 2)
    return {
        "source": source,
        "expansion": expansion,
        "shuffled": shuffled,
        "share_of_blocks": share,
    }


def _with_timestamps(plan: Plan) -> Plan | None:
    if plan.config.with_timestamps:
        return plan
    config = override(plan.config, {"with_timestamps": True})
    if (columns := plan.source.reading.columns) and "timestamp" not in columns:
        return None
    try:
        source = prepare.prepare(config, plan.workspace)
    except Error:  # a recipe whose file is gone
        return None
    timed = Plan(plan.recipe.with_config(config), source, plan.workspace)
    return timed if source.digest == plan.source.digest else None


def _hit_rates(plan: Plan, orders: int) -> list[float]:
    """Returns HR@10 in time order, and for a second order, with each history shuffled."""
    plan = plan.without_overlap("test")
    known, test = plan.held_out("test")

    def chunk(span: tuple[int, int]) -> tuple[np.ndarray, ...]:
        rows = known.records(*span)
        held = plan.targets("test", seed=0).following(rows, test.records(*span))
        return rows.sizes, rows.items, held.sizes, held.items

    chunks = parallel.ordered_map(chunk, chunking.chunks(known, 0, known.shape.num_users))
    sizes, items, tested, wanted = map(np.concatenate, zip(*chunks, strict=True))
    indptr, key = np.append(0, np.cumsum(sizes)), derive_key(0, Purpose.REPORT, 3)
    chosen = randomness.sample(key, len(wanted), min(len(wanted), USERS))
    users, wanted = np.flatnonzero(tested)[chosen], wanted[chosen]
    rates = []
    for shuffled in range(orders):
        if shuffled:
            randomness.shuffle_rows(key, np.arange(len(sizes)), indptr, items)
        rates.append(_hit_rate(indptr, items, users, wanted, hides_known=not plan.config.repeats))
    return rates


def _hit_rate(
    indptr: np.ndarray, items: np.ndarray, users: np.ndarray, wanted: np.ndarray, hides_known: bool
) -> float:
    if not len(users):
        return 0.0
    counts = np.bincount(items, minlength=wanted.max() + 1)
    popularity = counts / (1 + len(items))  # which only breaks ties
    histories = [items[indptr[user] : indptr[user + 1]] for user in users]
    contexts, slots = np.unique([x[-1] for x in histories], return_inverse=True)
    room = np.append(0, np.cumsum(_AHEAD * counts[contexts]))
    cursors, followers = np.full(len(counts), -1), np.empty(room[-1], items.dtype)
    cursors[contexts] = room[:-1]
    _list_followers(indptr, items, cursors, followers)

    def hits(slot: int) -> int:
        after = followers[room[slot] : cursors[contexts[slot]]]
        scores, count = np.bincount(after, minlength=len(counts)) + popularity, 0
        for k in np.flatnonzero(slots == slot):
            least = scores[wanted[k]]
            seen = scores[histories[k] if hides_known else []]
            rank = np.count_nonzero(scores >= least) - np.count_nonzero(seen >= least)
            count += int(rank <= 10)
        return count

    return float(sum(parallel.ordered_map(hits, range(len(contexts)))) / len(users))


@kernel
def _list_followers(
    indptr: np.ndarray, items: np.ndarray, cursors: np.ndarray, out: np.ndarray
) -> None:
    """Writes what follows each item that has a cursor, from that cursor on."""
    for user in range(len(indptr) - 1):
        for t in range(indptr[user], indptr[user + 1]):
            if cursors[items[t]] >= 0:
                for later in items[t + 1 : indptr[user + 1]][:_AHEAD]:
                    out[cursors[items[t]]] = later
                    cursors[items[t]] += 1
