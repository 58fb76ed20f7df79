"""From the rounds of a run to the tables of the performance page."""

import datetime
import importlib.metadata
import pathlib
import platform
import re
import statistics
from collections.abc import Callable, Iterable, Sequence

import psutil

from benchmarks.cases import CASES, RATIOS, SERIAL
from benchmarks.harness import Figures

Round = dict[str, Figures]

_UNITS = {
    "users": ("Million interactions a second", "rate", 1e6),
    "ncf": ("Million rows a second", "rate", 1e6),
    "sequences": ("Thousand users a second", "rate", 1e3),
    "events": ("Million history events a second", "rate", 1e6),
    "files": ("Million interactions a second", "rate", 1e6),
    "machine": ("Millions a second", "rate", 1e6),
    "waits": ("Seconds", "seconds", 1),
}


def spread(rounds: Sequence[Round], figure: Callable[[Round], float]) -> str:
    """Returns a figure's median and range, or nothing if its cases were not run."""
    try:
        values = [figure(own) for own in rounds]
    except (KeyError, ZeroDivisionError):
        return ""
    middle, least, most = (_number(f(values)) for f in (statistics.median, min, max))
    return middle if least == most else f"{middle} ({least}–{most})"  # noqa: RUF001


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 else f"{value:.{3 if 1 <= value < 3 else 2}g}"


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [head, ["---"] * len(head), *(row for row in rows if row[1])]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def ratio(above: str, below: str) -> Callable[[Round], float]:
    (case, figure), (other, its) = above.split("."), below.split(".")
    return lambda own: own[case][figure] / own[other][its]


def tables(rounds: Sequence[Round]) -> dict[str, str]:
    def cases(table: str) -> str:
        unit, figure, scale = _UNITS[table]

        def row(name: str) -> list[str]:
            memory = max(own[name]["memory"] for own in rounds) / 1e9
            return [
                CASES[name].label,
                spread(rounds, lambda x: x[name][figure] / scale),
                f"{memory:.1f} GB",
                *([spread(rounds, lambda x: x[name]["first"])] if table == "events" else []),
            ]

        names = [name for name, case in CASES.items() if case.table == table and name in rounds[0]]
        return _table(
            ["Case", unit, "Peak memory", *["Seconds to the first batch"] * (table == "events")],
            map(row, names),
        )

    def serial(name: str) -> list[str]:
        def cap(own: Round) -> float:
            return own[name]["rate"] / max(own[name].get("lock", 0), own[name]["consumer"]) / 1e6

        shares = (
            spread(rounds, lambda x, key=key: 100 * x[name][key]) for key in ("consumer", "lock")
        )
        return [CASES[name].label, *shares, spread(rounds, cap)]

    head = [
        "Path",
        "Consumer's thread, % of the time",
        "Interpreter lock, %",
        "Cap, millions a second",
    ]
    return {name: cases(name) for name in _UNITS} | {
        "run": _description(rounds),
        "ratios": _table(["Ratio", "Times"], ([x, spread(rounds, ratio(*y))] for x, *y in RATIOS)),
        "serial": _table(head, map(serial, SERIAL)),
    }


def _description(rounds: Sequence[Round]) -> str:
    model = re.search(r"model name\s*: (.*)", pathlib.Path("/proc/cpuinfo").read_text())
    packages = ", ".join(
        f"{x} {importlib.metadata.version(x)}" for x in ("TensorFlow", "Numba", "NumPy")
    )
    stolen = statistics.mean(x["stolen"] for own in rounds for x in own.values())
    cores, memory = len(psutil.Process().cpu_affinity()), psutil.virtual_memory().total / 2**30
    return (
        f"{len(rounds)} round{'s' * (len(rounds) > 1)} on {datetime.date.today()}, "
        f"with {memory:.0f} GiB and {cores} cores "
        f"({model[1] if model else platform.machine()}), of which the host took {stolen:.0%}.\n"
        f"Python {platform.python_version()}, {packages}.\n"
    )


def write(page: pathlib.Path, found: dict[str, str]) -> None:
    """Replaces what stands between `<!-- name -->` and `<!-- end -->`."""
    marked = re.compile(r"<!-- (\w+) -->\n.*?<!-- end -->", re.DOTALL)
    text = marked.sub(
        lambda x: f"<!-- {x[1]} -->\n\n{found[x[1]]}\n<!-- end -->", page.read_text("utf-8")
    )
    page.write_text(text, "utf-8")
