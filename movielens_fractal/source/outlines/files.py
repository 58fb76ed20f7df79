"""An outline's file: how to tell one from a log, and how to lay one out for the eye."""

import dataclasses
import json
import os
import re
from typing import Any

from movielens_fractal.config import Config
from movielens_fractal.config.outline import FORMAT_KEY, MAX_BYTES, parsing
from movielens_fractal.foundations import storage
from movielens_fractal.source import releases

_WIDTH = 100  # characters in a line of totals
_MARKS = ((FORMAT_KEY,), ("users", "items", "rare_items"))  # either set of keys gives one away


def inlined(config: Config) -> Config:
    """Returns a config that holds the outline itself, if its source is the file of one."""
    name = config.source
    if not isinstance(name, str) or name in (*releases.RELEASES, *releases.SYNTHETIC):
        return config
    if not holds_outline(name):
        return config
    return dataclasses.replace(config, source=parsing.from_bytes(_start_of_object(name), name))


def holds_outline(name: str) -> bool:
    """Tells whether a path names a file that is meant as an outline, though it may be faulty."""
    content = _start_of_object(name).replace(b"\0", b"")  # as UTF-16 has them
    return any(all(f'"{key}"'.encode() in content for key in keys) for keys in _MARKS)


def _start_of_object(name: str) -> bytes:
    """Returns a little more than an outline may have, of a file that starts as JSON or a comment.

    For anything else it returns nothing, and the reader of logs says what is wrong with that.
    """
    if name.startswith(("http://", "https://")):
        return b""
    try:
        path = storage.absolute(name)
        if not (os.path.isfile(path) if storage.is_local(path) else path.exists()):
            return b""
        with path.open("rb") as file:
            start = file.read(64)
            is_object = re.match(rb"[\0\s\xef\xbb\xbf\xfe\xff]*[{/#]", start)
            return bytes(start + file.read(MAX_BYTES)) if is_object else b""
    except storage.failures(ValueError):
        return b""


def laid_out(value: Any, indent: str = "") -> str:
    """Returns JSON with a line for each row of a table."""
    inner = indent + " "
    if isinstance(value, dict):
        lines = [f"{json.dumps(key)}: {laid_out(x, inner)}" for key, x in value.items()]
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        lines = [laid_out(x, inner) for x in value]
    elif isinstance(value, list) and len(json.dumps(value)) > _WIDTH and len(value) > 7:
        lines = [json.dumps(value[k : k + 14])[1:-1] for k in range(0, len(value), 14)]
    elif isinstance(value, list) and len(json.dumps(value)) > _WIDTH:
        lines = [json.dumps(x) for x in value]
    else:
        return json.dumps(value)
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    return f"{opening}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{closing}"
