"""From the rounds of a run to the tables of the two pages on performance."""

import datetime
import importlib.metadata
import pathlib
import platform
import re
import statistics
from collections.abc import Callable, Iterable, Sequence

import psutil

from benchmarks.cases import CASES, MAIN, MAIN_RATIOS, MAIN_SERIAL, RATIOS, SERIAL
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
    """Returns each table by the name that marks its place on a page."""
    ran = [name for name in CASES if name in rounds[0]]
    of_kind = {
        kind: _cases(rounds, kind, [x for x in ran if CASES[x].table == kind and x not in MAIN])
        for kind in _UNITS
    }
    return of_kind | {
        "run": _description(rounds),
        "main": _main(rounds, [name for name in MAIN if name in ran]),
        "main_ratios": _ratios(rounds, MAIN_RATIOS),
        "ratios": _ratios(rounds, RATIOS),
        "main_serial": _serial(rounds, MAIN_SERIAL),
        "serial": _serial(rounds, SERIAL),
        "against": _against(rounds, [name for name in ran if f"{name} there" in rounds[0]]),
    }


def _row(rounds: Sequence[Round], name: str) -> list[str]:
    _, figure, scale = _UNITS[CASES[name].table]
    memory = max(own[name]["memory"] for own in rounds) / 1e9
    return [CASES[name].label, spread(rounds, lambda x: x[name][figure] / scale), f"{memory:.1f}"]


def _cases(rounds: Sequence[Round], kind: str, names: list[str]) -> str:
    head, rows = ["Case", _UNITS[kind][0], "Peak GB"], [_row(rounds, name) for name in names]
    if kind == "events":
        head.append("Seconds to the first batch")
        for name, row in zip(names, rows, strict=True):
            row.append(spread(rounds, lambda x, name=name: x[name]["first"]))
    return _table(head, rows)


def _main(rounds: Sequence[Round], names: list[str]) -> str:
    def row(name: str) -> list[str]:
        (label, figure, memory), unit = _row(rounds, name), _UNITS[CASES[name].table][0]
        return [label, f"{figure} {unit.lower().replace(' a second', '/s')}", memory]

    return _table(["Case", "Rate or time", "Peak GB"], map(row, names))


def _ratios(rounds: Sequence[Round], ratios: Sequence[tuple[str, str, str]]) -> str:
    return _table(["Ratio", "Times"], ([x, spread(rounds, ratio(*y))] for x, *y in ratios))


def _percent(rounds: Sequence[Round], name: str, figure: str) -> str:
    return spread(rounds, lambda x: 100 * x[name][figure])


def _serial(rounds: Sequence[Round], names: Sequence[str]) -> str:
    def row(name: str) -> list[str]:
        def cap(own: Round) -> float:
            return own[name]["rate"] / max(own[name].get("lock", 0), own[name]["consumer"]) / 1e6

        shares = (_percent(rounds, name, figure) for figure in ("consumer", "lock"))
        return [CASES[name].label, *shares, spread(rounds, cap)]

    head = ["Path", "Consumer, %", "Lock, %", "Cap, millions a second"]
    return _table(head, map(row, names))


def _against(rounds: Sequence[Round], names: list[str]) -> str:
    def row(name: str) -> list[str]:
        there = f"{name} there"
        pairs = [(f"{name}.rate", f"{there}.rate"), (f"{there}.seconds", f"{name}.seconds")]
        speed = spread(rounds, ratio(*pairs[0])) or spread(rounds, ratio(*pairs[1]))
        memory = spread(rounds, ratio(f"{name}.memory", f"{there}.memory"))
        return [CASES[name].label, speed, memory, _percent(rounds, there, "lock")]

    head = ["Case", "Speed here over there", "Memory here over there", "Lock there, %"]
    return _table(head, map(row, names))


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
