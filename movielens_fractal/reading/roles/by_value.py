"""The roles of a table with no header, told from what its columns hold."""

import itertools

from movielens_fractal.config.columns import ROLES
from movielens_fractal.errors import Error
from movielens_fractal.reading.roles import by_name, cell_kinds
from movielens_fractal.reading.roles.cell_kinds import Cells, is_moment, is_small, mostly
from movielens_fractal.reading.roles.remedies import SAY_WHICH, Positions, option, refuse
from movielens_fractal.reading.table import FIRST_ROWS, Table

_LISTS = "If a line is a user and their items, use columns='user,items'"


def positions_of(table: Table, taken: Positions, given: dict, notes: list[str]) -> Positions:
    cells = table.sample
    free = [
        at for at, own in enumerate(cells) if cell_kinds.present(own) and at not in taken.values()
    ]
    if len(free) > 2 and _is_index(table, free):
        free = free[1:]
    plain = [at for at in free if not _is_words(cells[at])]
    if sum(not _is_stars(cells[at]) and not mostly(is_moment, cells[at]) for at in plain) > 1:
        free = plain
    undated = [
        at
        for at in free
        if not mostly(lambda x: cell_kinds.is_date(x) or cell_kinds.is_clock(x), cells[at])
    ]
    times = [at for at in free if at not in undated or _is_no_id(table, at, undated)]
    others = [at for at in free if at not in times]
    positions = dict(taken)
    if wanted := [role for role in ("user", "item") if role not in taken]:
        ids = _ids(table, others, len(wanted), times)
        hints = [cell_kinds.role_of_ids(cells[at]) for at in ids]
        against = hints[0] != hints[-1] and (hints[0] == "item" or hints[-1] == "user")
        positions |= zip(wanted, ids[::-1] if against else ids, strict=True)
    rest = [at for at in others if at not in positions.values()]
    if "rating" not in given and (rating := _rating(table, rest, positions, times)) is not None:
        positions["rating"] = rating
    swapped = positions | {"user": positions["item"], "item": positions["user"]}
    swapped |= {} if "timestamp" in given else _first(times)
    roles = {at: role for role, at in positions.items()}
    order = ", ".join(roles.get(at, "-") for at in range(max(roles) + 1))
    notes.append(
        f"no header, so the columns are read as {order}; "
        f"if users and items are the other way round, pass {option(table, swapped)}"
    )
    return positions


def _is_index(table: Table, free: list[int]) -> bool:
    """Tells the numbers of the rows from users who have one row each, and then need that column."""
    if table.names and by_name.is_index(table.names[free[0]]):
        return True
    rest = [table.sample[at] for at in free[1:] if not mostly(is_moment, table.sample[at])]
    rated = (
        len(rest) == 2
        and len(rest[1]) > 20
        and mostly(lambda x: cell_kinds.number(x) <= 5, rest[1])
    )
    return cell_kinds.counts_rows(table.sample[free[0]][:FIRST_ROWS]) and not rated


def _first(times: list[int]) -> Positions:
    return {"timestamp": times[0]} if times else {}


def _is_no_id(table: Table, at: int, free: list[int]) -> bool:
    """Tells a time. In the first two places, a number like one may just as well be an id."""
    cells = table.sample[at]
    if not mostly(is_moment, cells):
        return False
    later = [x for x in free[2:] if not mostly(is_moment, table.sample[x])]
    if at not in free[:2] or not later:
        return at not in free[:2]
    if not (later := [x for x in later if not _is_stars(table.sample[x])]):
        return False  # there is no other id
    hours = {cell_kinds.number(cell) % 3600 for cell in cell_kinds.present(cells)}
    if (
        len(set(cells)) > 0.5 * len(cells)
        or len(hours) == 1
        or mostly(cell_kinds.is_digits_of_date, cells)
    ):
        return True
    if mostly(is_small, table.sample[later[0]]):
        return False  # ids that repeat, and then a rating
    other = next(x for x in free[:2] if x != at)
    readings = [
        {"user": free[0], "item": free[1]},
        {"user": other, "item": later[0], "timestamp": at},
    ]
    refuse(table, f"column {at + 1} ({cells[0]!r}) may hold ids or times", readings)


def _is_words(cells: Cells) -> bool:
    """Tells text that names no user or item: a flag, or prose that never comes twice."""
    if len(cells) < 30 or mostly(lambda x: cell_kinds.is_number(x) or cell_kinds.is_date(x), cells):
        return False
    return len(set(cells)) <= 2 or (not _repeats(cells) and mostly(lambda x: " " in x, cells))


def _is_stars(cells: Cells) -> bool:
    """Tells what is surely no id, or surely could be a rating."""
    return cell_kinds.has_fractions(cells) or mostly(
        lambda cell: 0 <= cell_kinds.number(cell) <= 10, cells
    )


def _repeats(*columns: Cells) -> int:
    return len(columns[0]) - len(set(zip(*columns, strict=True)))


def _ids(table: Table, others: list[int], count: int, times: list[int]) -> list[int]:
    """Returns the first columns that can be ids, if no later one has as good a claim."""
    cells = table.sample
    if len(others) < count:
        raise Error(
            f"{table.label} has no two columns of ids. Is this a file of ratings? {SAY_WHICH}."
        )
    if count == 1:
        return others[:1]
    ids, rest = others[:2], others[2:]
    rival = next((at for at in rest if not _is_stars(cells[at])), None)
    for at, other in (ids[::-1], ids):
        if rival is not None and _is_misplaced_rating(cells[at], cells[other], cells[rival]):
            if not cell_kinds.has_fractions(cells[at]) and mostly(is_small, cells[rival]):
                orders = [*ids, rival], [other, rival, at]
                readings = [dict(zip(ROLES, x, strict=False)) | _first(times) for x in orders]
                refuse(table, f"column {at + 1} or {rival + 1} may be the rating", readings)
            ids, rest = [other, rival], [x for x in rest if x != rival]
            break
    if fractions := [
        at for at in ids if cell_kinds.has_fractions(cells[at]) and mostly(is_small, cells[at])
    ]:
        doubt = f"column {fractions[0] + 1} has fractions, which ids seldom have"
        refuse(
            table,
            f"{doubt}. Is this a file of ratings? If so, they may be ids after all",
            [dict(zip(ROLES, ids, strict=False)) | _first(times)],
        )
    for at in rest:
        odd_time = not times and at == rest[-1] and mostly(cell_kinds.is_large, cells[at])
        if not odd_time and not _describes(cells[at], [cells[x] for x in ids]):
            doubt = f"with no header, what column {at + 1} holds ({cells[at][0]!r}) cannot be told"
            pairs = itertools.combinations([*ids, at], 2)
            readings = [{"user": user, "item": item} | _first(times) for user, item in pairs]
            refuse(table, f"{doubt}. Is this a file of ratings? {_LISTS}", readings)
    return ids


def _is_misplaced_rating(cells: Cells, partner: Cells, rival: Cells) -> bool:
    """A user and an item seldom come together twice; a user and a rating do."""
    likelier = _repeats(partner, cells) > 0.1 * len(cells) + 4 * _repeats(partner, rival)
    likelier &= len(set(cells)) < len(set(partner))
    return _is_stars(cells) and (likelier or cell_kinds.has_fractions(cells))


def _describes(cells: Cells, ids: list[Cells]) -> bool:
    """Tells a rating, a measure, a count, a kind of event, prose, or a fact about an id."""
    return (
        mostly(lambda cell: is_small(cell) or " " in cell, cells)
        or cell_kinds.has_fractions(cells)
        or _is_count(cells, ids)
        or len(set(cells)) <= 10 < len(cells) / 3
        or any(_repeats(own, cells) == _repeats(own) > 0 for own in ids)
    )


def _is_count(cells: Cells, ids: list[Cells]) -> bool:
    """Tells numbers that are far shorter than the ids, of which each pair comes once."""
    shortest = min(len(cell) for own in ids for cell in cell_kinds.present(own))
    short = mostly(lambda cell: cell.isdigit() and len(cell) <= min(shortest - 3, 5), cells)
    return short and not _repeats(*ids)


def _rating(table: Table, rest: list[int], positions: Positions, times: list[int]) -> int | None:
    small = [at for at in rest if mostly(is_small, table.sample[at])]
    stars = [
        at for at in small if mostly(lambda x: cell_kinds.number(x) * 10 % 1 == 0, table.sample[at])
    ]
    if len(stars) > 1:
        time = _first(times)
        doubt = "there is no header, and several columns may be the rating"
        refuse(
            table,
            f"{doubt}. {_LISTS}",
            [positions | {"rating": at} | time for at in stars],
        )
    found = stars or (small if len(small) == 1 else [])  # two measures may be a place on a map
    usual = not times or times[0] > max(positions.values())
    return found[0] if found and (usual or len(set(table.sample[found[0]])) > 1) else None
