"""The report as one HTML page that needs no other file."""

import base64
import html
import pathlib
from typing import Any

from movielens_fractal.config import SPLITS, growths, label_of
from movielens_fractal.report import figures, next_item
from movielens_fractal.report.measures import NEGATIVES

_SHUFFLES = {
    "uniform": "Each user is a sum of unrelated source users, so sums are flatter than predicted.",
    "similar": "Each user is a sum of similar source users, so sums stay near the prediction.",
    "none": "With no shuffle, the predicted sums are the expected values of the measured ones.",
}


def render(facts: dict[str, Any]) -> str:
    config, source, expansion = facts["config"], facts["source"], facts["expansion"]
    growth = config.get("growth", growths.DEFAULT)
    kind = growths.traits(growth).title.format(**config)
    title = html.escape(f"{kind} expansion of {label_of(config['source'])}")
    unused = growths.foreign_fields(growth)
    settings = ", ".join(f"{x}={y}" for x, y in config.items() if y is not None and x not in unused)
    style = pathlib.Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
    notes = "".join(
        f'<p class="note">{html.escape(x)}</p>' for x in (settings, *facts["source_notes"])
    )
    sizes = [
        ("num_users", "Users", ""),
        ("num_items", "Items", ""),
        *((f"{x}_interactions", f"{x.title()} interactions", "") for x in SPLITS),
    ]
    sizes = [row for row in sizes if row[0] in source]
    measures = [row for row in _measures(source, expansion) if row[0] in expansion]
    hidden = "" if config.get("repeats") else " but those seen"
    untested = '<p class="note">There is no test split, so no model is scored.</p>'
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{style}</style>
<main>
<h1>{title}</h1>
{notes}
<h2>Size</h2>
{_table(sizes, ",", source, expansion)}
<h2>Measures</h2>
{_table(measures, ".3f", source, expansion)}
{_order(facts["next_item"], hidden) if "test_interactions" in source else untested}
<h2>A cache of items</h2>
<p>The share of the shuffled train events whose item is in a warm LRU cache, from a sample.</p>
{_images(figures.cache(facts["cache"]), "Hit rate against the size of the cache")}
<h2>The expansion</h2>
<p>Measured on the generated train data{_beside(facts)}</p>
<p class="note">The sums are exact, and zeros are left out. The singular values are approximate: a
randomized SVD in {expansion["svd_passes"]} steps, which underestimates the later ones.</p>
{_images(figures.ranked(expansion, facts.get("predicted")), "Ranked statistics of the expansion")}
<h2>The source</h2>
<p>Train, measured in the same way, with {source["svd_passes"]} steps.</p>
{_images(figures.ranked(source), "Ranked statistics of the source")}
{_of_blocks(facts) if "keep_rates" in facts else ""}
</main>
</html>
"""


def _beside(facts: dict[str, Any]) -> str:
    if "predicted" not in facts:
        return "."
    return (
        ", beside what Proposition 1 and Theorem 1 predict for the plain Kronecker product of the "
        f"keep rates and the source. {_SHUFFLES[facts['config']['shuffle']]}"
    )


def _of_blocks(facts: dict[str, Any]) -> str:
    return f"""<h2>The reduced matrix</h2>
<p>Exact. The sums are of absolute values, as the keep rates are.</p>
{_images(figures.ranked(facts["reduced"]), "Ranked statistics of the reduced matrix")}
<p>The entries of the leading singular vectors, before and after reduction. The outer bins also
hold all that lies beyond them.</p>
{_images(figures.vector_entries(facts["reduced"]), "Histograms of singular vector entries")}
<h2>Keep rates</h2>
{_images([figures.keep_rates(facts["keep_rates"])], "Heat map of the keep rates")}
<p class="note">Method: Belletti et al., Scaling Up Collaborative Filtering Data Sets through
Randomized Fractal Expansions, 2019.</p>"""


def _measures(source: dict[str, Any], expansion: dict[str, Any]) -> list[tuple[str, str, str]]:
    share = expansion.get("kronecker_energy_row_share")
    rows = "Exact." if share in (1, None) else f"Sampled: {share:.1%} of each block's rows."
    return [
        ("gini_users", "Gini coefficient of users", "Exact. 0 means that all are equally active."),
        ("gini_items", "Gini coefficient of items", "Exact."),
        ("s2_over_s1", "Second singular value over the first", "Approximate."),
        *(_scores(source, expansion) if "evaluated_users" in source else ()),
        (
            "kronecker_energy",
            "Energy in the best single Kronecker product",
            f"{rows} Lower is less repetitive.",
        ),
    ]


def _scores(source: dict[str, Any], expansion: dict[str, Any]) -> list[tuple[str, str, str]]:
    users = f"{source['evaluated_users']:,} and {expansion['evaluated_users']:,} users"
    flattery = "It rises with the catalogue, so compare sizes by the recall."
    if "kronecker_energy" in expansion:
        flattery = (
            "This flatters a grid: most negatives are in block columns where the user has nothing."
        )
    return [
        (
            "recall_popular",
            "Recall of most-popular, among all items",
            f"At {source['recall_k']} in the source, and at {expansion['recall_k']} in the "
            "expansion, in proportion to a user's held-out items. "
            f"Of {source['ranked_users']:,} and {expansion['ranked_users']:,} users.",
        ),
        ("recall_svd", f"Recall of a rank-{expansion['svd_rank']} SVD", "The same users."),
        (
            "hit_rate_popular",
            "HR@10 of most-popular, among sampled items",
            f"{users}, {NEGATIVES} negatives each. {flattery}",
        ),
        ("hit_rate_svd", f"HR@10 of a rank-{expansion['svd_rank']} SVD", "The same sample."),
    ]


def _table(rows: list[tuple[str, str, str]], spec: str, *columns: dict[str, Any]) -> str:
    lines = []
    for key, label, note in rows:
        cells = ("" if column.get(key) is None else format(column[key], spec) for column in columns)
        numbers = "".join(f"<td>{cell}</td>" for cell in cells)
        lines.append(f"<tr><th>{label}<small>{note}</small></th>{numbers}</tr>")
    head = "<thead><tr><th></th><th>Source</th><th>Expansion</th></tr></thead>"
    return f"<table>{head}<tbody>{''.join(lines)}</tbody></table>"


def _order(rates: dict[str, Any] | None, hidden: str) -> str:
    if rates is None:
        return ""
    rows = {
        "source": "The source",
        "expansion": "The expansion",
        "shuffled": "With each history shuffled",
    }
    cells = "".join(
        f"<tr><th>{label}</th><td>{rates[key]:.3f}</td></tr>" for key, label in rows.items()
    )
    share = rates["share_of_blocks"]
    scope = "" if share == 1 else f" The expansion is measured on {share:.1%} of its size."
    return f"""<h2>Order in time</h2>
<p>A model that counts what follows an item within three steps ranks all items{hidden}.</p>
<table><thead><tr><th></th><th>HR@10</th></tr></thead><tbody>{cells}</tbody></table>
<p class="note">Of up to {next_item.USERS:,} users.{scope}</p>"""


def _images(svgs: list[str], description: str) -> str:
    encoded = (base64.b64encode(svg.encode()).decode() for svg in svgs)
    tags = (f'<img alt="{description}" src="data:image/svg+xml;base64,{x}">' for x in encoded)
    return f'<div class="plots">{"".join(tags)}</div>'
