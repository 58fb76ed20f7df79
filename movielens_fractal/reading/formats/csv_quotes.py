"""Making a chunk of lines safe for a CSV parser: no stray quote, and no comment.

A quote that opens a field and does not close on its line is real if what follows it does not
look like rows, and stray if it does. A stray one is made part of its field. A quote that a
backslash escapes is doubled, as the parser wants it.
"""

import contextlib
import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from movielens_fractal.errors import Error
from movielens_fractal.reading.events import ReadOptions
from movielens_fractal.reading.formats.csv_dialect import Dialect
from movielens_fractal.reading.formats.csv_rows import COMMENT_MARKS
from movielens_fractal.reading.formats.lines import Chunk

_MAX_FIELD_BYTES, _MAX_ROW_BYTES = 1 << 20, 1 << 16
_MOST_LINES_OF_PROSE = 3  # in a table, so few may look like rows by chance
_INSIDE = rb'[^"]*(?:""[^"]*)*'


class Mended(NamedTuple):
    chunk: Chunk
    continued: list[tuple[int, int]]  # ranges of lines that go on with the row above them


class Mender:
    def __init__(
        self, dialect: Dialect, options: ReadOptions, label: str, notes: list[str]
    ) -> None:
        self._dialect, self._label, self._notes = dialect, label, notes
        self._quotes = quotes = options.quotes
        self._has_prose = bool(options.key) and not options.misread
        self._unescapes = quotes is not False and not options.misread
        self._mark = mark = dialect.separator.mark.encode()
        hexed = rb"\x%02x" % mark[0]
        pad = b"" if mark == b" " else b" *"
        comment = b"|".join(x.encode() for x in COMMENT_MARKS)
        opening = rb"|(?<=[\n%b])%b(\")" % (hexed, pad) if quotes is not False else b""
        self._trouble = re.compile(rb"(?<=\n)(?:%b)" % comment + opening)
        self._closed = re.compile(rb'"%b"(?!")' % _INSIDE)
        self._end = re.compile(rb"%b[\n%b]" % (pad, hexed))
        self._rest = re.compile(rb"[^\n%b]*" % hexed)
        field = rb'(?:"(?:[^"\n]|"")*"(?:[^"\n%b][^\n%b]*)?| *(?:[^" \n%b][^\n%b]*)?)' % (
            (hexed,) * 4
        )
        self._tidy = (rb"^%b(?:[\n%b]%b)*$" % (field, hexed, field)).decode()
        escaped = rb'[^"\\]*(?:\\.[^"\\]*)*'
        self._quoted = re.compile(
            rb'(?s)(?<=[\n%b])"(?:%b|(%b))"(?=[\n%b])' % (hexed, _INSIDE, escaped, hexed)
        )
        self._writer_quotes = self._noted = self._commented = False

    def mended(self, chunks: Iterator[Chunk]) -> Iterator[Mended]:
        """A field that is still open at the end of a chunk takes its row to the next."""
        chunk = next(chunks, None)
        while chunk is not None:
            chunk, following = self._unescaped(chunk), next(chunks, None)
            found, end = self._mend(chunk, following is None)
            yield found
            if following is not None and end < len(chunk.content):
                following = Chunk(
                    chunk.content[end - 1 : -1] + following.content, chunk.line_at(end)
                )
            chunk = following

    def _is_tidy(self, content: bytes) -> bool:
        if any(x[0].encode() in content and b"\n" + x.encode() in content for x in COMMENT_MARKS):
            return False
        if b'"' not in content or self._quotes is False:
            return True
        return pc.match_substring_regex(pa.scalar(content), self._tidy).as_py()

    def _unescaped(self, chunk: Chunk) -> Chunk:
        """Doubles the quotes of each field that closes only if backslashes escape them."""

        def doubled(field: re.Match[bytes]) -> bytes:
            if field[1] is None:
                return field[0]
            return b'"%b"' % re.sub(rb'\\(["\\])', rb"\1", field[1]).replace(b'"', b'""')

        if not self._unescapes or b'\\"' not in chunk.content:
            return chunk
        return Chunk(self._quoted.sub(doubled, chunk.content), chunk.line)

    def _mend(self, chunk: Chunk, last: bool) -> tuple[Mended, int]:
        content = chunk.content
        if self._is_tidy(content):
            return Mended(chunk, []), len(content)
        pieces: list[bytes] = []
        continued: list[tuple[int, int]] = []
        doubtful, at, line = None, 0, chunk.line - 1
        row_start, row_pieces = 1, 0
        while found := self._trouble.search(content, at):
            start = found.start(1) if found.lastindex else found.start()
            if feed := content.rfind(b"\n", at, start) + 1:
                pieces.append(content[at:feed])
                line += content.count(b"\n", at, feed)
                at, row_start, row_pieces = feed, feed, len(pieces)
            pieces.append(content[at : found.start()])
            if not found.lastindex:
                if self._starts_row(content, start):
                    pieces.append(content[start : (at := start + 1)])
                else:
                    at = content.index(b"\n", start)
                    self._note_comment(line)
                continue
            closed = self._closed.match(content, start)
            if not closed and not last and len(content) - start < _MAX_FIELD_BYTES:
                mended = Chunk(b"".join(pieces[:row_pieces]), chunk.line)
                return self._checked(Mended(mended, continued), doubtful), row_start
            lines = closed[0].count(b"\n") if closed else 0
            real = bool(closed) and not lines
            if closed and lines and self._end.match(content, closed.end()):
                real = self._quotes or not self._spans_rows(content, row_start, closed, line)
                doubtful = doubtful if real else doubtful or line
            if closed and real:
                self._writer_quotes |= bool(lines) or self._mark in closed[0] or b'""' in closed[0]
                continued += [(line + 1, line + 1 + lines)] * bool(lines)
                pieces.append(closed[0])
                at, line = closed.end(), line + lines
            else:
                at = self._stray(content, row_start, start, line)
                pieces.append(b'"%b"' % content[start:at].replace(b'"', b'""'))
        mended = Chunk(b"".join([*pieces, content[at:]]), chunk.line)
        return self._checked(Mended(mended, continued), doubtful), len(content)

    def _fields(self, line: bytes) -> list[str]:
        return line.decode().split(self._dialect.separator.mark)

    def _is_row(self, line: bytes) -> bool:
        return self._dialect.is_row(self._fields(line))

    def _starts_row(self, content: bytes, start: int) -> bool:
        """Tells a row whose first value starts with a comment's mark, as the title #1 Hits does."""
        text = content[start : content.index(b"\n", start)]
        if text[1:2] == b" " and not self._dialect.starts_with_prose:
            return False
        if b'"' not in text or self._quotes is False:
            return self._is_row(text)
        lines = io.StringIO(content[start : start + _MAX_ROW_BYTES].decode(errors="replace"))
        with contextlib.suppress(csv.Error):
            if self._dialect.is_row(next(csv.reader(lines, delimiter=self._mark.decode()))):
                return True
        return self._is_row(text)

    def _note_comment(self, line: int) -> None:
        """One among the rows may be a row that is damaged."""
        if line > self._dialect.first_line and not self._commented:
            self._notes.append(f"comments among the rows are skipped, as on line {line}")
            self._commented = True

    def _spans_rows(
        self, content: bytes, row_start: int, field: re.Match[bytes], line: int
    ) -> bool:
        end = content.index(b"\n", field.end())
        lines = [x for x in content[row_start:end].split(b"\n") if x.strip()]
        lines[1:] = [x for x in lines[1:] if not x.decode().startswith(COMMENT_MARKS)]
        rows = sum(map(self._is_row, lines[1:]))
        if 0 < rows == len(lines) - 1 and len(self._fields(lines[0])) >= len(self._dialect.numeric):
            if self._has_prose and rows <= _MOST_LINES_OF_PROSE:
                self._refuse_doubt(line)
            return True
        if rows > 1 and rows >= len(lines) / 2:
            self._refuse_doubt(line)
        return False

    def _checked(self, found: Mended, doubtful: int | None) -> Mended:
        """A writer that quotes its fields leaves no stray quote, but somebody may have."""
        if doubtful and self._writer_quotes:
            self._refuse_doubt(doubtful)
        return found

    def _refuse_doubt(self, line: int) -> None:
        raise Error(
            f"{self._label}, line {line}: a quote opens, and the lines before it closes look like "
            "rows. Pass quotes=True if they are one field, or quotes=False if every line is a row."
        )

    def _stray(self, content: bytes, row_start: int, start: int, line: int) -> int:
        """Returns where the field of a stray quote ends."""
        column, numeric = content.count(self._mark, row_start, start), self._dialect.numeric
        whole = len(self._fields(content[row_start : content.index(b"\n", start)])) >= len(numeric)
        spoils = any(numeric[column : column + 1]) and content[start + 1 : start + 2].isdigit()
        if self._quotes or not whole or spoils:
            raise Error(f"{self._label}, line {line}: a quote opens and does not close")
        if not self._noted:
            self._notes.append(f"a quote that does not close, as on line {line}, is read as text")
            self._noted = True
        rest = self._rest.match(content, start)
        assert rest is not None
        return rest.end()
