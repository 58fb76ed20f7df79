"""Which column holds the user, the item, the rating and the timestamp."""

import re
from collections.abc import Sequence

from movielens_fractal.config import ROLES, Columns
from movielens_fractal.errors import Error, suggestion

# For each role, the usual names from the surest to the least sure, without case or punctuation.
_NAMES = {
    "user": (
        "userid",
        "uid useridx userindex customerid reviewerid visitorid memberid clientid accountid",
        "user users username customer reviewer visitor member",
    ),
    "item": (
        "itemid",
        "iid itemidx itemindex movieid filmid productid bookid songid trackid artistid articleid "
        "businessid animeid gameid videoid sku asin isbn",
        "item items movie film product book song track artist article",
    ),
    "rating": ("rating", "ratings userrating bookrating movierating", "score stars overall"),
    "timestamp": (
        "timestamp",
        "timestamps timestampms unixtimestamp unixtime unixreviewtime ts tstamp datetime eventtime",
        "time date createdat ratedat ratingdate ratingtime reviewdate eventdate",
    ),
}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+.*|.*[A-Za-z]{3}.*\d{4}.*|\d+-[A-Za-z]{3}-\d\d.*")
_REMEDY = "Say which is which with columns=, as in 'user,item,-,timestamp' or 'user=NAME,item=NAME'"


def is_number(value: str) -> bool:
    return bool(_NUMBER.fullmatch(value))


def _plain(name: str) -> str:
    """Drops case, punctuation and a type suffix such as RecBole's ":token"."""
    return re.sub(r"[\W_]", "", name.partition(":")[0].casefold())


def _candidates(role: str, header: Sequence[str], chosen: Columns | None) -> list[int]:
    """Returns the columns whose names fit a role best."""
    plain = [_plain(name) for name in header]
    if isinstance(wanted := dict(chosen or ()).get(role), str):
        exact = [at for at, name in enumerate(header) if name == wanted]
        return exact or [at for at, name in enumerate(plain) if name and name == _plain(wanted)]
    for tier in _NAMES[role]:
        if found := [at for at, name in enumerate(plain) if name in tier.split()]:
            return found
    return []


def roles_named(fields: Sequence[str], chosen: Columns | None) -> int:
    """Returns how many of the user and the item a line names, as a header would."""
    return sum(bool(_candidates(role, fields, chosen)) for role in ("user", "item"))


def by_name(header: Sequence[str], chosen: Columns | None, label: str) -> dict[str, int]:
    """Returns each role's column in a table with a header."""
    given = dict(chosen or ())
    positions = {role: at for role, at in given.items() if isinstance(at, int)}
    listed = ", ".join(map(repr, header[:12]))
    # What the user named goes first, so that no other role takes that column.
    for role in sorted(ROLES, key=lambda role: role not in given):
        if role in given and not isinstance(given[role], str):
            continue
        found = _candidates(role, header, chosen)
        if role not in given:
            found = [at for at in found if at not in positions.values()]
        if len(found) > 1:
            rivals = " or ".join(repr(header[at]) for at in found)
            raise Error(f"{label}: the {role} could be {rivals}. Pick with columns='{role}=NAME'.")
        if found:
            positions[role] = found[0]
        elif role in given:
            near = suggestion(given[role], header)
            raise Error(f"{label} has no column {given[role]!r}, only {listed}.{near}")
        elif role in ("user", "item"):
            raise Error(
                f"{label}: none of the columns {listed} is known to hold the {role}. "
                f"Is this a file of ratings? {_REMEDY}."
            )
    return _checked(positions, len(header), label)


def by_position(
    sample: Sequence[Sequence[str]], chosen: Columns | None, label: str, notes: list[str]
) -> dict[str, int]:
    """Returns each role's column in a table with no header, from `chosen` or MovieLens' order."""
    width = len(sample[0])
    given = dict(chosen or ())
    if names := [name for name in given.values() if isinstance(name, str)]:
        raise Error(f"{label} has no header with the column {names[0]!r}. {_REMEDY}.")
    positions = {role: at for role, at in given.items() if isinstance(at, int)}
    if "user" not in positions or "item" not in positions:
        guess = {"user": 0, "item": 1}
        for at in range(2, width):
            if values := [row[at] for row in sample if row[at]]:
                role = _role_of_values(values)
                if role is None or role in guess:
                    raise Error(
                        f"{label} has no header, and what column {at + 1} holds ({values[0]!r}) "
                        f"cannot be told. Is this a file of ratings? {_REMEDY}."
                    )
                guess[role] = at
        notes.append(
            f"no header, so the columns are read as {', '.join(guess)}; "
            "if they are not, pass columns=, as in 'item,user,rating,timestamp'"
        )
        positions |= {role: at for role, at in guess.items() if role not in given}
    return _checked(positions, width, label)


def _role_of_values(values: list[str]) -> str | None:
    """Goes by what most values look like; a bad one is then refused with its line."""
    numbers = [abs(float(value.replace(",", "."))) for value in values if is_number(value)]
    dates = sum(bool(_DATE.fullmatch(value)) for value in values)
    if sum(number <= 100 for number in numbers) > 0.9 * len(values):
        return "rating"
    if dates + sum(number >= 1e7 for number in numbers) > 0.9 * len(values):
        return "timestamp"
    return None


def _checked(positions: dict[str, int], width: int, label: str) -> dict[str, int]:
    if max(positions.values()) >= width:
        raise Error(f"{label} has {width} columns, fewer than are needed. {_REMEDY}.")
    if len(set(positions.values())) < len(positions):
        raise Error(f"{label}: one column has two roles. {_REMEDY}.")
    return {role: positions[role] for role in ROLES if role in positions}


def describe(
    positions: dict[str, int], header: Sequence[str] | None, notes: list[str]
) -> dict[str, str]:
    """Returns each role's column in words, and notes the columns that are not used."""
    if header is None:
        return {role: f"column {at + 1}" for role, at in positions.items()}
    if unused := [name for at, name in enumerate(header) if name and at not in positions.values()]:
        notes.append(f"columns not used: {', '.join(unused)}")
    return {role: header[at] for role, at in positions.items()}
