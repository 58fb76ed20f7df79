"""Reading a recipe's source as it was read when the recipe was made."""

import contextlib
import dataclasses
import re
from typing import Any

from movielens_fractal.config import Config, is_named
from movielens_fractal.config.columns import ROLES
from movielens_fractal.config.outline import is_outline
from movielens_fractal.errors import Error
from movielens_fractal.reading.events import Reading
from movielens_fractal.source import inputs, prepare
from movielens_fractal.source.matrix import Digests, Source


def as_recorded(
    config: Config, digests: Digests, recorded: Reading, workspace: prepare.Workspace
) -> Source:
    """Returns the source with this digest: as it is read today, or else by the recorded columns."""
    digest = digests.source
    if is_named(config.source) and not is_outline(config.source):
        inputs.fingerprint(config.source)  # a missing file is no matter of reading
    try:
        today = prepare.prepare(config, workspace)
        if today.digest == digest:
            return today
        cause = f"It now gives {_summary(today.reading)}, and the digest {today.digest[:12]}."
    except Error as error:
        if not recorded.columns or str(config.source) in inputs.BUILT_IN:
            raise
        cause = f"It is now refused: {error}"
    columns = {role: _column(recorded.columns.get(role)) for role in ROLES}
    as_then: list[dict[str, Any]] = [
        {"columns": columns, "quotes": quotes} for quotes in (config.quotes, True)
    ]
    for changes in [*as_then, {}] if recorded.columns else ():
        with contextlib.suppress(Error):
            source = prepare.misread(dataclasses.replace(config, **changes), workspace)
            if source.digest == digest:
                source.reading.notes.append(
                    f"read as its recipe recorded, {_summary(recorded)}, which may be a "
                    f"misreading. {cause}"
                )
                return source
    raise Error(
        "the source is not the one that the recipe was made from, which had "
        f"{_summary(recorded)}, and the digest {digest[:12]}. {cause} If the file has changed, "
        "pass the original as source=. If it has not, the release that made the recipe misread "
        "it: the stored files still load, but make them again from the config."
    )


def _column(recorded: str | None) -> str | int | None:
    numbered = re.fullmatch(r"column (\d+)", recorded or "")
    return int(numbered[1]) - 1 if numbered else recorded


def _summary(reading: Reading) -> str:
    return f"{reading.rows:,} rows" + (f" with {reading.roles()}" if reading.columns else "")
