"""The time zones in dates: offsets such as +09:00, and names such as JST."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.reading.table import Column

_OFFSET = r"(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?"
_ZONE = rf"(?i:{_OFFSET}|Z|UTC|GMT)|[A-Z]{{3,5}}"
_AFTER_CLOCK = rf"(?P<clock>:\d\d(?i: ?[AP]M)?) ?(?P<zone>{_ZONE})(?: UTC)?\b"

# Hours ahead of UTC. IST, BST, AST and others mean several zones each, and are left out.
_AMERICAN = {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_HOURS: dict[str, float] = {"": 0, "Z": 0, "UTC": 0, "GMT": 0}
_HOURS |= _AMERICAN | {"AKST": -9, "AKDT": -8, "HST": -10}
_HOURS |= {"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2}
_HOURS |= {"JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "AWST": 8, "ACST": 9.5, "ACDT": 10.5}
_HOURS |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}


def taken_out(
    column: Column, texts: pa.ChunkedArray, notes: list[str]
) -> tuple[pa.ChunkedArray, np.ndarray | int]:
    """Returns dates without the zones after their clocks, and how far ahead those are."""
    names = pc.struct_field(pc.extract_regex(texts, _AFTER_CLOCK), "zone")
    if names.null_count == len(names):
        return texts, 0
    return pc.replace_substring_regex(texts, _AFTER_CLOCK, r"\1"), ahead(column, names, notes)


def ahead(column: Column, names: pa.ChunkedArray, notes: list[str]) -> np.ndarray:
    """Returns microseconds. One zone for all rows decides no order, and so may be unknown."""
    encoded = pc.utf8_upper(names.fill_null("")).combine_chunks().dictionary_encode()
    distinct, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    known = _HOURS | ({"CST": -6} if _AMERICAN.keys() & distinct else {})
    hours = np.array([known.get(name, _offset(name)) for name in distinct], float)
    if len(distinct) > 1:
        column.check(
            np.isnan(hours)[codes],
            "the zone of {} is unknown, or is the name of several. Save the times with offsets "
            "such as +05:30, or in UTC.",
        )
    elif np.isnan(hours).any():
        notes.append(
            f"the zone {distinct[0]} is unknown, or is the name of several, so the times are read "
            "as UTC. Their order is right; for their hours, save them with an offset such as -06:00"
        )
    if "" in distinct and hours.any():
        bare, zone = codes == distinct.index(""), distinct[np.flatnonzero(hours)[0]]
        notes.append(
            f"{bare.sum():,} time(s) have no zone or offset, as at {column.where(bare.argmax())}, "
            f"and are read as UTC among others in {zone}. If they are local, save all with offsets"
        )
    return np.rint(np.nan_to_num(hours) * 3600).astype(np.int64)[codes] * 10**6


def _offset(name: str) -> float:
    if not (found := re.fullmatch(_OFFSET, name)):
        return np.nan
    return (int(found[2]) + int(found[3] or 0) / 60) * (-1 if found[1] == "-" else 1)
