"""The report's figures, as SVG."""

import io
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

_BLUE, _ORANGE = "#1f5fa8", "#d1731c"
_PANEL = (3.3, 2.8)  # inches
_CURVES = ("row_sums", "column_sums", "singular_values")


def ranked(measured: dict[str, Any], predicted: dict[str, Any] | None = None) -> list[str]:
    """Each plot is a figure of its own, so that a narrow screen can put them under one another."""
    pictures = []
    for name in _CURVES:
        figure, curve = Figure(_PANEL, layout="constrained"), measured[name]
        axes = figure.subplots()
        marker = "." if len(curve["rank"]) <= 64 else None
        axes.loglog(curve["rank"], curve["value"], color=_BLUE, marker=marker, label="measured")
        if predicted:
            label = "predicted"
            axes.loglog(*predicted[name].values(), "--", color=_ORANGE, label=label)
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            steps = (1,) if high > 200 * low else (1, 2, 5) if high > 6 * low else range(1, 10)
            axis.set_major_locator(ticker.LogLocator(subs=steps))
            axis.set_major_formatter(
                lambda x, _: ticker.EngFormatter(sep="")(x) if x >= 1 else f"{x:g}"
            )
            axis.set_minor_formatter(ticker.NullFormatter())
        axes.set(title=name.replace("_", " ").capitalize(), xlabel="rank")
        if predicted:
            axes.legend(frameon=False, loc="lower left")
        pictures.append(_svg(figure))
    return pictures


def vector_entries(reduced: dict[str, Any]) -> list[str]:
    pictures, edges = [], reduced["vector_bin_edges"]
    for side, shares in reduced["vector_entries"].items():
        figure = Figure(_PANEL, layout="constrained")
        axes = figure.subplots()
        axes.stairs(shares["before"], edges, fill=True, color=_BLUE, alpha=0.45, label="source")
        axes.stairs(shares["after"], edges, color=_ORANGE, linewidth=1.6, label="reduced")
        axes.set(title=f"{side.title()} singular vectors", yscale="log", ylabel="share of entries")
        axes.set(xlabel="entry, over the root mean square")
        axes.legend(frameon=False)
        pictures.append(_svg(figure))
    return pictures


def cache(curves: dict[str, Any]) -> list[str]:
    pictures = []
    for size, label in (
        ("rows", "rows of the cache"),
        ("share_of_items", "its share of the items"),
    ):
        figure = Figure(_PANEL, layout="constrained")
        axes = figure.subplots()
        for (name, curve), colour in zip(curves.items(), (_ORANGE, _BLUE), strict=True):
            axes.semilogx(curve[size], curve["hit_rate"], ".-", color=colour, label=name)
        axes.set(title="Hit rate", xlabel=label, ylim=(0, 1))
        axes.legend(frameon=False, loc="upper left")
        pictures.append(_svg(figure))
    return pictures


def keep_rates(rates: list[list[float]]) -> str:
    figure = Figure((4, 3), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(
        np.array(rates), cmap="Blues", vmin=0, aspect="auto", interpolation="nearest"
    )
    axes.set(xlabel="block column", ylabel="block row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(image, label="share of the source kept")
    return _svg(figure)


def _svg(figure: Figure) -> str:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        if not axes.images and axes.get_title():
            axes.grid(color="#e6e6e6", linewidth=0.6)
            axes.set_axisbelow(True)
    text = io.StringIO()
    with matplotlib.rc_context({"svg.hashsalt": "fixed"}):
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return text.getvalue()
