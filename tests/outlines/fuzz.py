"""Opens random edits of the outline `o.json` in a folder, under a cap on memory and on time.

It prints how many gave data, and how many a clear error. Any other outcome ends it.
"""

import json
import logging
import pathlib
import random
import resource
import signal
import sys
import warnings

import movielens_fractal as mf
from movielens_fractal.source.outlines.inventing import size
from tests.outlines.shop import INVENTED

MOST_BYTES, MOST_SECONDS = 2 << 30, 60  # the first case may have to compile
NUMBERS = [0, 1, 2, -1, 0.5, 1e-300, 1.5, 7, 99, 3e3, 1e5, 2e7, 2.5e8, 1e18, -1e18, 10**400]
OTHERS = [None, True, "", "ids", "rating", "whole ids", "booleans", [], {}, [[]], float("inf")]


def places(value):
    """Yields every list or object within a JSON value, with each of its keys."""
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield value, key
        yield from places(value[key])


def edit(document, rng):
    part = rng.choice([*document.values(), document])
    holder, key = rng.choice([*places(part)] or [*places(document)])
    way, value = rng.random(), holder[key]
    if way < 0.1:
        del holder[key]
    elif way < 0.2:
        holder[key] = rng.choice(OTHERS)
    elif isinstance(value, list) and way < 0.7:
        holder[key] = rng.choice([value[:1], value[::-1], value * 3, value[len(value) // 2 :]])
    elif isinstance(value, list) and value and isinstance(value[0], list):
        field, number = rng.randrange(5), rng.choice(NUMBERS)
        holder[key] = [[number if k == field else x for k, x in enumerate(row)] for row in value]
    else:
        holder[key] = rng.choice(NUMBERS)


def main(folder, cases):
    logging.disable(logging.WARNING)
    warnings.simplefilter("error", RuntimeWarning)
    size.MOST_EVENTS = 100_000
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    opened = 0
    for seed in range(cases):
        rng, document = random.Random(seed), json.loads((folder / "o.json").read_text())
        for _ in range(rng.randint(1, 2)):
            edit(document, rng)
        (folder / "edited.json").write_text(json.dumps(document))
        fields = INVENTED | {"growth": "natural", "num_users": rng.choice([1, 50, 400, 9000])}
        signal.alarm(MOST_SECONDS)
        try:
            data = mf.expand(source=folder / "edited.json", data_dir=folder, **fields)
            data.table(0, min(data.num_users, 50)), data.item_features([0]), data.user_features([0])
            opened += 1
        except mf.Error:
            pass
        except Exception:
            print(f"case {seed} failed", file=sys.stderr)
            raise
    print(opened, cases - opened)


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]), int(sys.argv[2]))
