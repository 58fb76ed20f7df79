"""Reading a recipe's source as it was read when the recipe was made."""

import contextlib
import dataclasses
import re

from movielens_fractal.config import Config, is_named
from movielens_fractal.config.columns import ROLES
from movielens_fractal.errors import Error
from movielens_fractal.reading.events import Reading
from movielens_fractal.source import prepare
from movielens_fractal.source.matrix import Source


def as_recorded(
    config: Config, digest: str, recorded: Reading, workspace: prepare.Workspace
) -> Source:
    """Returns the source with this digest: as it is read today, or else by the recorded columns."""
    if is_named(config.source):
        prepare.fingerprint(config.source)  # a missing file is no matter of reading
    try:
        today = prepare.prepare(config, workspace)
        if today.digest == digest:
            return today
        cause = f"It now gives {_summary(today.reading)}, and the digest {today.digest[:12]}."
    except Error as error:
        if not recorded.columns or str(config.source) in prepare.BUILT_IN:
            raise
        cause = f"It is now refused: {error}"
    for quotes in (config.quotes, True) if recorded.columns else ():
        with contextlib.suppress(Error):
            columns = {role: _column(recorded.columns.get(role)) for role in ROLES}
            source = prepare.prepare(
                dataclasses.replace(config, columns=columns, quotes=quotes), workspace
            )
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
    roles = ", ".join(f"{role} from {column}" for role, column in reading.columns.items())
    return f"{reading.rows:,} rows" + (f" with {roles}" if roles else "")
