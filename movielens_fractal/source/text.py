"""From the bytes of a text file, however it was saved, to UTF-8 with plain line ends."""

import codecs
import re

from movielens_fractal.errors import Error

MAX_LINE_BYTES = 1 << 17  # also the longest field of the standard `csv` module

_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WINDOWS = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


def normalize(content: bytes, encoding: str | None, label: str, notes: list[str]) -> bytes:
    """Returns `content` as UTF-8 whose lines end in a line feed."""
    content = _to_utf8(content, encoding, label, notes)
    while content.startswith(codecs.BOM_UTF8):
        content = content[len(codecs.BOM_UTF8) :]
    content = content.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (at := content.find(b"\0")) >= 0:
        raise Error(f"{label}, line {line_at(content, at)}: a NUL byte; it is damaged, or not text")
    if not content or content.isspace():
        raise Error(f"{label} is empty")
    start = 0
    while len(content) - start > MAX_LINE_BYTES:
        end = content.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            line = line_at(content, start)
            raise Error(f"{label}, line {line}: longer than the limit of {MAX_LINE_BYTES:,} bytes")
        start = end + 1
    return content


def line_at(content: bytes, offset: int) -> int:
    """Returns the number of the line that holds a byte."""
    return content.count(b"\n", 0, offset) + 1


def _to_utf8(content: bytes, encoding: str | None, label: str, notes: list[str]) -> bytes:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding := marked or encoding or _unmarked_utf16(content[:4096]):
        try:
            return content.decode(encoding).encode()
        except UnicodeError as error:
            before = content[: getattr(error, "start", 0)].decode(encoding, "replace")
            line = before.count("\n") + 1
            raise Error(f"{label}, line {line}: cut off, damaged or not {encoding}") from None
    if content.isascii():
        return content
    try:
        content.decode()
    except UnicodeDecodeError:
        return _from_legacy(content, notes).encode()
    return content


def _from_legacy(content: bytes, notes: list[str]) -> str:
    """Takes a byte as one character, so ids stay distinct even if the code page is another."""
    mixed = content.decode(errors="surrogateescape")
    strays = len(content) - len(mixed.encode(errors="ignore"))
    if len(content) - len(mixed) > strays:  # UTF-8 for the most part, as when files were joined
        notes.append(f"UTF-8, but for {strays:,} byte(s) that are read as Windows-1252")
        return re.sub("[\udc80-\udcff]", lambda stray: _WINDOWS[ord(stray[0]) & 255], mixed)
    notes.append("not UTF-8, so read as Windows-1252; encoding= names another code page")
    return codecs.charmap_decode(content, "strict", dict(enumerate(_WINDOWS)))[0]


def _unmarked_utf16(head: bytes) -> str | None:
    """Tells UTF-16 by the zero bytes of its digits and separators, all on one side."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
