"""Users as `tf.train.Example` messages, and the TFRecord framing around them.

These are the ordinary formats, written by compiled loops: TFDS's serializer takes 150 µs a user,
twenty times as long as it takes to generate one.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.foundations.arrays import Bytes, Int64s, Integer, Words
from movielens_fractal.foundations.compiler import allocating, inline, inner, kernel

HEAD, _TAIL = 12, 4  # a frame: the length and its checksum, the record, its checksum
_FIRST, _SECOND, _THIRD = 0x0A, 0x12, 0x1A  # the tags of length-delimited fields
_BYTES_LIST, _FLOAT_LIST, _INT64_LIST = _FIRST, _SECOND, _THIRD


def _crc_tables() -> Words:
    """Row k holds the CRC-32C of each byte followed by k zeros."""
    tables = [np.arange(256, dtype=np.uint32)]
    for _ in range(8):
        crc = tables[-1]
        for _ in range(8):
            crc = (crc >> 1) ^ ((crc & 1) * u32(0x82F63B78))
        tables.append(crc)
    return np.array(tables[1:])


_CRC = _crc_tables()


@inner
def _masked_crc(data: Bytes) -> int:
    crc, whole = u32(0xFFFFFFFF), len(data) // 8 * 8
    for word in data[:whole].view(np.uint64):
        mixed, crc = word ^ np.uint64(crc), u32(0)
        for k in range(8):
            crc = u32(crc ^ _CRC[7 - k, np.uint8(mixed >> np.uint64(8 * k))])
    for byte in data[whole:]:
        crc = u32((crc >> u32(8)) ^ _CRC[0, np.uint8(crc ^ byte)])
    value = np.int64(u32(~crc))
    return int((((value >> 15) | (value << 17)) + 0xA282EAD8) & 0xFFFFFFFF)


@inline
def _varint_size(value: Integer) -> int:
    size = 1
    for bits in range(7, 64, 7):  # a negative number is written as its 64 bits
        size += int(np.uint64(value) >> np.uint64(bits) != 0)
    return size


@inline
def _field_size(size: Integer) -> int:
    return int(1 + _varint_size(size) + size)


@inline
def _put_varint(out: Bytes, at: int, value: Integer) -> int:
    rest = np.uint64(value)
    while rest >= np.uint64(0x80):
        out[np.uint64(at)] = rest | np.uint64(0x80)
        at, rest = at + 1, rest >> np.uint64(7)
    out[np.uint64(at)] = rest
    return at + 1


@inner
def _put_field(out: Bytes, at: int, tag: int, size: int) -> int:
    out[at] = tag
    return _put_varint(out, at + 1, size)


@inline
def _put_fixed(out: Bytes, at: int, value: Integer, width: int) -> int:
    for k in range(width):
        out[np.uint64(at + k)] = value >> (8 * k)
    return at + width


@inner
def _nested_sizes(name: Bytes, kind: int, payload: int) -> tuple[int, int, int]:
    """Returns the sizes of a packed list, of its Feature, and of its entry in the feature map."""
    values = _field_size(payload) if payload or kind == _BYTES_LIST else 0
    feature = _field_size(values)
    return values, feature, _field_size(len(name)) + _field_size(feature)


@inner
def _open_feature(out: Bytes, at: int, name: Bytes, kind: int, payload: int) -> int:
    """Writes all of a feature that comes before its values."""
    values, feature, entry = _nested_sizes(name, kind, payload)
    at = _put_field(out, _put_field(out, at, _FIRST, entry), _FIRST, len(name))
    for letter in name:
        out[at], at = letter, at + 1
    at = _put_field(out, _put_field(out, at, _SECOND, feature), kind, values)
    return _put_field(out, at, _FIRST, payload) if values else at


def serialize(features: dict[str, tuple[Int64s, np.ndarray]], framed: bool) -> tuple[Bytes, Int64s]:
    """Returns records end to end, and the size of each. A feature is an indptr and its values."""
    lists = [_list(name, *feature) for name, feature in features.items()]
    bodies = np.zeros(len(lists[0].payloads), np.int64)
    for values in lists:
        _measure(values, bodies)
    out, sizes, cursors = _open_records(bodies, framed)
    for values in lists:
        _write(values, cursors, out)
    if framed:
        _close_frames(sizes, cursors, out)
    return out, sizes


class _List(NamedTuple):
    name: Bytes
    kind: int
    indptr: Int64s
    values: np.ndarray  # integers; of floats, their bits
    payloads: Int64s  # the bytes of each record's values


def _list(name: str, indptr: Int64s, values: np.ndarray) -> _List:
    kind = _INT64_LIST
    if values.dtype == np.float64:  # as bytes, since a list of floats has 32 bits
        kind, indptr, values = _BYTES_LIST, 2 * indptr, values.view(np.int32)
    elif values.dtype == np.float32:
        kind, values = _FLOAT_LIST, values.view(np.int32)
    letters = np.frombuffer(name.encode(), np.uint8)
    return _List(letters, kind, indptr, values, np.empty(len(indptr) - 1, np.int64))


@kernel
def _measure(of: _List, bodies: Int64s) -> None:
    for k in range(len(bodies)):
        values, size = of.values[of.indptr[k] : of.indptr[k + 1]], 0
        if of.kind == _INT64_LIST:
            for t in range(len(values)):
                size += _varint_size(values[t])
        of.payloads[k] = size if of.kind == _INT64_LIST else 4 * len(values)
        bodies[k] += _field_size(_nested_sizes(of.name, of.kind, of.payloads[k])[2])


@allocating
def _open_records(bodies: Int64s, framed: bool) -> tuple[Bytes, Int64s, Int64s]:
    """Returns records with all that comes before their features; their sizes; where those go."""
    sizes, cursors = np.empty_like(bodies), np.empty_like(bodies)
    for k in range(len(bodies)):
        sizes[k] = _field_size(bodies[k]) + framed * (HEAD + _TAIL)
    out, start = np.empty(sizes.sum(), np.uint8), 0
    for k in range(len(bodies)):
        if framed:
            at = _put_fixed(out, start, _field_size(bodies[k]), 8)
            _put_fixed(out, at, _masked_crc(out[start:at]), 4)
        cursors[k] = _put_field(out, start + framed * HEAD, _FIRST, bodies[k])
        start += sizes[k]
    return out, sizes, cursors


@kernel
def _write(of: _List, cursors: Int64s, out: Bytes) -> None:
    for k in range(len(cursors)):
        at = _open_feature(out, cursors[k], of.name, of.kind, of.payloads[k])
        for value in of.values[of.indptr[k] : of.indptr[k + 1]]:
            at = (
                _put_varint(out, at, value)
                if of.kind == _INT64_LIST
                else _put_fixed(out, at, value, 4)
            )
        cursors[k] = at


@allocating
def _close_frames(sizes: Int64s, ends: Int64s, out: Bytes) -> None:
    for k in range(len(ends)):
        _put_fixed(out, ends[k], _masked_crc(out[ends[k] - sizes[k] + HEAD + _TAIL : ends[k]]), 4)


@allocating
def _is_intact(data: Bytes) -> bool:
    """Tells whether some bytes end with the checksum of the others."""
    return bool(_masked_crc(data[:-_TAIL]) == data[-_TAIL:].view(np.uint32)[0])


def _checked(content: bytes) -> bytes:
    if len(content) < _TAIL or not _is_intact(np.frombuffer(content, np.uint8)):
        raise ValueError("a record's checksum is wrong")
    return content[:-_TAIL]


def frame_size(head: bytes) -> int:
    """Returns the length of the frame that starts so."""
    return HEAD + int.from_bytes(_checked(head), "little") + _TAIL


def unframed(frame: bytes) -> bytes:
    return _checked(frame[HEAD:])
