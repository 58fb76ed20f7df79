"""A text file, however it was saved, as chunks of whole lines in UTF-8 with plain line ends."""

import codecs
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from movielens_fractal.errors import Error
from movielens_fractal.reading import archives
from movielens_fractal.reading.limits import check_limits
from movielens_fractal.reading.table import FIRST_ROWS, SAMPLE_ROWS, spread

CHUNK_BYTES = 1 << 22
_MAX_LINE_BYTES = 1 << 24

_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_STRAY = re.compile("[\udc80-\udcff]")


class Chunk(NamedTuple):
    """Its content starts and ends with a line feed, so that every line has one on each side."""

    content: bytes
    line: int  # the number of its first line

    def line_at(self, offset: int) -> int:
        return self.line + self.content.count(b"\n", 0, offset) - 1


class Text:
    def __init__(self, file: archives.File, encoding: str | None, notes: list[str]) -> None:
        self.label, self._path = file.label, file.path
        start = archives.head(file)
        marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        self._encoding = marked or encoding or _unmarked_utf16(start)
        self._mend: Callable[[bytes], bytes] | None = None
        self.ends_line = True  # whether the last line has its end, once the chunks have been read
        self._lines = 0
        self._survey(notes)

    def _raw(self) -> Iterator[bytes]:
        with open(self._path, "rb") as file:
            while raw := file.read(CHUNK_BYTES):
                yield raw

    def _survey(self, notes: list[str]) -> None:
        """Counts the lines, and settles an encoding that nothing has named."""
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        feeds = returns = strays = saved = 0
        for raw in self._raw():
            if b"\n" in raw:
                feeds += raw.count(b"\n")
            else:
                returns += raw.count(b"\r")
            self._lines = feeds + returns
            check_limits(self.label, rows=self._lines - 1)
            if not self._encoding and not (raw.isascii() and not decoder.getstate()[0]):
                letters = decoder.decode(raw)
                valid = len(letters.encode(errors="ignore"))
                strays += len(letters.encode(errors="replace")) - valid
                saved += len(raw) - len(letters)
        if not (strays := strays + len(decoder.getstate()[0])):
            return
        # A byte is taken as one character, so ids stay distinct even if the code page is another.
        if saved > strays:  # UTF-8 for the most part, as when files were joined
            notes.append(f"UTF-8, but for {strays:,} byte(s) that are read as Windows-1252")
            self._mend = _from_mixed
        else:
            notes.append("not UTF-8, so read as Windows-1252; encoding= names another code page")
            self._mend = lambda raw: codecs.charmap_decode(raw, "strict", _WINDOWS)[0].encode()

    def chunks(self) -> Iterator[Chunk]:
        decoder = self._encoding and codecs.getincrementaldecoder(self._encoding)()
        rest, line = b"\n", 1
        for raw in _then_empty(self._raw()):
            try:
                content = rest + (decoder.decode(raw, not raw).encode() if decoder else raw)
            except UnicodeError as error:
                before = raw[: getattr(error, "start", 0)].decode(str(self._encoding), "replace")
                line += before.count("\n")
                raise Error(
                    f"{self.label}, line {line}: cut off, damaged or not {self._encoding}"
                ) from None
            if not raw:
                content = content.removesuffix(b"\x1a")  # the end-of-file mark of DOS
                self.ends_line = content.endswith((b"\n", b"\r"))
                content += b"" if content.endswith(b"\n") else b"\n"
            end = 1 + max(content.rfind(b"\n"), content.rfind(b"\r", 0, -1))
            chunk, rest = Chunk(self._plain(content[:end]), line), b"\n" + content[end:]
            if (at := chunk.content.find(b"\0")) >= 0:
                raise Error(
                    f"{self.label}, line {chunk.line_at(at)}: a NUL byte; it is damaged, or not "
                    "text. For another format, load it with pandas and pass the table as source=."
                )
            line = chunk.line_at(len(chunk.content))
            if len(rest) > _MAX_LINE_BYTES:
                self.refuse_length(line, _MAX_LINE_BYTES)
            if len(chunk.content) > 1:
                yield chunk

    def _plain(self, content: bytes) -> bytes:
        content = self._mend(content) if self._mend else content
        if b"\r" in content:
            content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\xef" in content:  # a byte-order mark, also where files were joined
            content = re.sub(rb"\n(?:\xef\xbb\xbf)+", b"\n", content)
        return content

    def refuse_length(self, line: int, limit: int) -> None:
        raise Error(f"{self.label}, line {line}: longer than the limit of {limit:,} bytes")

    def excerpts(self) -> str:
        """Returns the lines of a sample that come after the first ones, if the file is long."""
        wanted = 1 + np.array(spread(self._lines)[FIRST_ROWS:] if self._lines > SAMPLE_ROWS else [])
        found = []
        for chunk in self.chunks():
            own = wanted[(wanted >= chunk.line) & (wanted < chunk.line_at(len(chunk.content)))]
            if len(own):
                lines = chunk.content.split(b"\n")
                found += [lines[1 + number - chunk.line] + b"\n" for number in own]
        return b"".join(found).decode()

    def head(self, size: int = 1 << 20) -> str:
        """Returns the first lines, or nothing if the file is blank."""
        content = b""
        for chunk in self.chunks():
            if len(content := content + chunk.content[1:]) > size:
                content = content[: content.index(b"\n", size) + 1]
                break
        return content.decode() if content.strip() else ""


def _then_empty(pieces: Iterator[bytes]) -> Iterator[bytes]:
    yield from pieces
    yield b""


def _from_mixed(content: bytes) -> bytes:
    letters = content.decode(errors="surrogateescape")
    return _STRAY.sub(lambda stray: _WINDOWS[ord(stray[0]) & 255], letters).encode()


def _unmarked_utf16(head: bytes) -> str | None:
    """Tells UTF-16 by the zero bytes of its digits and separators, all on one side."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
