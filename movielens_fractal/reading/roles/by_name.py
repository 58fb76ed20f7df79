"""What a column's name says of its role."""

import re
from collections.abc import Sequence

from movielens_fractal.config.columns import ColumnRoles
from movielens_fractal.errors import Error, no_column

# For each role, the usual names from the surest to the least sure, without case or punctuation.
# A new name goes in a new last tier, so that no file comes to be read by another column.
_TIERS = {
    "user": (
        "userid",
        "uid useridx userindex customerid reviewerid visitorid memberid clientid accountid",
        "user users username customer reviewer visitor member",
        "custid playerid listenerid steamid profilename usersha1 useridhash",
        "sessionid session playlistid",
    ),
    "item": (
        "itemid",
        "iid itemidx itemindex movieid filmid productid bookid songid trackid artistid articleid "
        "businessid animeid gameid videoid sku asin isbn",
        "item items movie film product book song track artist article",
        "parentasin itemids gmapid recipeid venueid locationid poiid newsid workid appid beerid "
        "jokeid contentid stockcode",
        "sequenceitemids aid products productids movies tracks trackids basket",
    ),
    "rating": (
        "rating",
        "ratings userrating bookrating movierating",
        "score stars overall",
        "sequenceratings",
    ),
    "timestamp": (
        "timestamp",
        "timestamps timestampms unixtimestamp unixtime unixreviewtime ts tstamp datetime eventtime",
        "time date createdat ratedat ratingdate ratingtime reviewdate eventdate sequencetimestamps",
    ),
}
SURE_TIME, KNOWN_TIME, TIME_WORD, NO_HINT = 1, 2, 3, 4  # the last tier of each degree of trust

CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_CALENDAR_WORDS = {"yr": "year", "mon": "month", "hr": "hour", "min": "minute", "sec": "second"}
_UNNAMED = re.compile(r"(|v|x|c|f|col|column|var|field|unnamed)\d+")
_INDEX = re.compile(r"|index|indexlevel\d|level\d|rowid|unnamed")
_TIME_WORDS = {
    "time",
    "timestamp",
    "ts",
    "date",
    "datetime",
    "dt",
    "dat",
    "at",
    "when",
    "epoch",
    "unix",
}
_NOT_TIME_WORDS = {"id", "no", "number", "code", "key", "hash", "isbn", "phone", "duration", "size"}
_PROSE_WORDS = {"text", "review", "summary", "body", "comment", "description", "content"}
_ATTRIBUTE = re.compile("releas|publi|birth|dob|signup|regist|join|launch|expir|upload|since")
_RESPONSE = re.compile("click|clk|label|like|target|purchas|buy|bought|conver|watch|respon|^y$")
_NO_RESPONSE = re.compile("dislik|unlik|bot|fraud|spam|invalid|skip|^not?(?!e)|^isnot")
_LIST_WORDS = {"tag", "tags", "genre", "genres", "category", "categories", "topic", "topics"}
_LIST_WORDS |= {"ids", "labels", "list", "feat"}
_MEASURE = re.compile(
    "pri[cxs]|pre[cçi]|cost|amount|total|value|weight|size|length|width|height|score|rating|stars|"
    "rate|ratio|share|discount|duration|dwell|income|lat|lon"
)
_CODE_WORDS = {"id", "no", "number", "code", "key", "version", "ver", "build", "cookie", "section"}


def plain(name: str) -> str:
    """Drops case, punctuation and a type suffix such as RecBole's ":token"."""
    return re.sub(r"[\W_]", "", name.partition(":")[0].casefold())


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name.partition(":")[0])]


def all_of(*roles: str, tiers: int | None = None) -> set[str]:
    """Returns the usual names of some roles, or only those of the surest tiers."""
    return {name for role in roles for known in _TIERS[role][:tiers] for name in known.split()}


def matching(wanted: str, header: Sequence[str]) -> list[int]:
    """Returns the columns that are called just so, or else those that are but for case or marks."""
    exact = [at for at, name in enumerate(header) if name == wanted]
    return exact or [at for at, name in enumerate(header) if plain(name) == plain(wanted) != ""]


def position(wanted: str, header: Sequence[str], label: str) -> int:
    """Returns the one column that a name means. `label` names the table in an error."""
    if not (places := matching(wanted, header)):
        raise no_column(label, wanted, header)
    if len(places) > 1:
        spellings = " and ".join(repr(header[at]) for at in places)
        raise Error(f"{label} has several columns {wanted!r}: {spellings}. Rename one.")
    return places[0]


def tier(role: str, name: str) -> int | None:
    return next((k for k, known in enumerate(_TIERS[role]) if plain(name) in known.split()), None)


def time_tier(name: str) -> int:
    known = tier("timestamp", name)
    return (TIME_WORD if _TIME_WORDS & set(_words(name)) else NO_HINT) if known is None else known


def calendar_part(name: str) -> tuple[str, str] | None:
    """Returns "date" and "month" for date_month, or for MonthOfDate."""
    words = [_CALENDAR_WORDS.get(word, word) for word in _words(name) if word != "of"]
    if len(parts := [word for word in words if word in CALENDAR]) != 1:
        return None
    return " ".join(word for word in words if word != parts[0]), parts[0]


def mentions_time(name: str) -> bool:
    return bool(re.search("time|order$|seq|step|position", plain(name))) and not denies_time(name)


def suggests_order(name: str) -> bool:
    """Tells a count of a user's orders, steps or days."""
    counted = "(order|visit|event|seq|sequence|step|day|week)(number|num|no|nr|index|idx)"
    return bool(re.fullmatch(f"{counted}|seq|sequence|step|day|week", plain(name)))


def suggests_response(name: str) -> bool:
    """Tells a flag whose 1 says that the user took to the item."""
    return bool(_RESPONSE.search(plain(name))) and not _NO_RESPONSE.search(plain(name))


def suggests_list(name: str) -> bool:
    return bool(_LIST_WORDS & set(_words(name)))


def suggests_measure(name: str) -> bool:
    return bool(_MEASURE.search(plain(name))) and not suggests_list(name)


def suggests_code(name: str) -> bool:
    """Tells a column whose numbers stand for names, as versions do."""
    return bool(_CODE_WORDS & set(_words(name)[-1:]))


def suggests_days(name: str) -> bool:
    """Tells a count of days, as against a day of the week."""
    counts = "(?<!holi)(?<!birth)day|^(d|dt|doy|period|jour|dia)$|^date|date$"
    return bool(re.search(counts, plain(name))) and "week" not in plain(name)


def suggests_several(name: str) -> bool:
    return bool(re.search("(items|ids|products|movies|tracks|basket|list|sequence)$", plain(name)))


def denies_time(name: str) -> bool:
    """Tells whether large numbers under this name are something else, as under order_id."""
    return bool(_NOT_TIME_WORDS & set(_words(name)[-1:])) or plain(name).endswith("id")


def suggests_attribute(name: str) -> bool:
    """Tells whether a date under this name is likely the item's or the user's."""
    return bool(_ATTRIBUTE.search(plain(name)))


def suggests_prose(name: str) -> bool:
    return bool(_PROSE_WORDS & set(_words(name)[-1:]))


def suggests_title(name: str) -> bool:
    return suggests_prose(name) or _words(name)[-1:] in (["title"], ["name"])


def is_index(name: str) -> bool:
    return bool(_INDEX.fullmatch(plain(name)))


def say_nothing(header: Sequence[str]) -> bool:
    """Tells a header that a tool made up, such as 0, 1, 2 or _c0, _c1, _c2."""
    return all(_UNNAMED.fullmatch(plain(name)) or is_index(name) for name in header)


def candidates(role: str, header: Sequence[str], chosen: ColumnRoles | None) -> list[int]:
    """Returns the columns whose names fit a role best."""
    if isinstance(wanted := dict(chosen or ()).get(role), str):
        return matching(wanted, header)
    tiers = [tier(role, name) for name in header]
    best = min((x for x in tiers if x is not None), default=-1)
    return [at for at, found in enumerate(tiers) if found == best]


def roles_named(fields: Sequence[str], chosen: ColumnRoles | None) -> int:
    """Returns how many of the user and the item a line names, as a header would."""
    return sum(bool(candidates(role, fields, chosen)) for role in ("user", "item"))
