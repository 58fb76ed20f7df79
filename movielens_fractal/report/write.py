"""The two files of a report."""

import importlib.util
import json

from etils import epath

from movielens_fractal.errors import Error
from movielens_fractal.expansion.plan import Plan
from movielens_fractal.foundations import storage
from movielens_fractal.report import facts


def destinations(out: str, overwrite: bool) -> tuple[epath.Path, epath.Path]:
    """Returns the page's path and the JSON's. Whatever would fail after the work fails here."""
    if importlib.util.find_spec("matplotlib") is None:
        raise Error('a report needs Matplotlib: install the extra "report"')
    html = storage.absolute(out)
    if html.suffix.lower() not in (".html", ".htm"):
        raise Error(f"--out must name an .html file, got {out}")
    paths = html, html.with_suffix(".json")
    for path in paths:
        if path.is_dir() or (path.exists() and not overwrite):
            raise Error(f"{path} exists; choose another --out, or pass --overwrite for a file")
    probe = html.parent / f"{storage.TEMPORARY}{html.name}"
    try:
        storage.write_text(probe, "")
        probe.unlink()
    except storage.failures() as error:
        raise Error(f"cannot write to {html.parent}: {storage.cause(error)}") from None
    return paths


def write(plan: Plan, html: epath.Path, data: epath.Path) -> None:
    from movielens_fractal.report import page  # imports Matplotlib, which is an extra

    gathered = facts.gather(plan)
    storage.write_text(data, json.dumps(gathered) + "\n")
    storage.write_text(html, page.render(gathered))
