"""Reading a recipe's source as it was read when the recipe was made."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import Any

from movielens_fractal.config import TABLES, Config, is_named
from movielens_fractal.config.columns import ROLES
from movielens_fractal.config.outline import is_outline
from movielens_fractal.errors import Error
from movielens_fractal.reading.events import Faults, Reading
from movielens_fractal.source import inputs, prepare
from movielens_fractal.source.matrix import Digests, Source


def as_recorded(
    config: Config, digests: Digests, recorded: Reading, workspace: prepare.Workspace
) -> Source:
    """Returns the source with these digests: as it is read today, or else as it was then.

    If only its times or columns have changed, it is still returned, for the caller to refuse.
    """
    digest, today = digests.source, None
    if is_named(config.source) and not is_outline(config.source):
        inputs.fingerprint(config.source)  # a missing file is no matter of reading
    try:
        if (today := prepare.prepare(config, workspace)).digests == digests:
            return today
        cause = f"It now gives {_summary(today.reading)}, and the digest {today.digest[:12]}."
        cause = "It now has other columns, tables or times." if today.digest == digest else cause
    except Error as error:
        has_tables = any(getattr(config, field) is not None for field in TABLES)
        if (not recorded.columns or str(config.source) in inputs.BUILT_IN) and not has_tables:
            raise
        cause = f"It is now refused: {error}"
    nearest = today if today and today.digest == digest else None
    for source in _earlier_readings(config, Reading() if nearest else recorded, workspace):
        if source.digests == digests:
            source.reading.notes.append(
                f"read as its recipe recorded, {_summary(recorded)}, which may be a "
                f"misreading. {cause}"
            )
            return source
        nearest = nearest or (source if source.digest == digest else None)
    if nearest:
        return nearest
    raise Error(
        "the source is not the one that the recipe was made from, which had "
        f"{_summary(recorded)}, and the digest {digest[:12]}. {cause} If the file has changed, "
        "pass the original as source=. If it has not, the release that made the recipe misread "
        "it: the stored files still load, but make them again from the config."
    )


def _earlier_readings(
    config: Config, recorded: Reading, workspace: prepare.Workspace
) -> Iterator[Source]:
    """Yields the source with each release's faults, by any recorded columns and then without."""
    columns = {role: _column(recorded.columns.get(role)) for role in ROLES}
    as_then: list[dict[str, Any]] = [
        {"columns": columns, "quotes": quotes}
        for quotes in (config.quotes, True)
        if recorded.columns
    ]
    for faults, changes in itertools.product([*Faults][1:], [*as_then, {}]):
        with contextlib.suppress(Error):
            yield prepare.misread(dataclasses.replace(config, **changes), workspace, faults)


def _column(recorded: str | None) -> str | int | None:
    numbered = re.fullmatch(r"column (\d+)", recorded or "")
    return int(numbered[1]) - 1 if numbered else recorded


def _summary(reading: Reading) -> str:
    return f"{reading.rows:,} rows" + (f" with {reading.roles()}" if reading.columns else "")
