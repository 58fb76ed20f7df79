"""Users as `tf.train.Example` messages, and the TFRecord framing around them.

These are the ordinary formats, written by compiled loops: TFDS's serializer takes 150 µs a user,
twenty times as long as it takes to generate one.
"""

import numpy as np
from numpy import uint32 as u32

from movielens_fractal.foundations.arrays import Bytes, Int64s, Integer, Words
from movielens_fractal.foundations.compiler import allocating, inline, inner

HEAD, _TAIL = 12, 4  # a frame: the length and its checksum, the record, its checksum
_FIRST, _SECOND, _THIRD = 0x0A, 0x12, 0x1A  # the tags of length-delimited fields
_FLOAT_LIST, _INT64_LIST = _SECOND, _THIRD
_USER_ID, _ITEM_IDS, _RATINGS, _TIMESTAMPS = (
    np.frombuffer(name, np.uint8) for name in (b"user_id", b"item_ids", b"ratings", b"timestamps")
)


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
def _varints_size(values: np.ndarray) -> int:
    size = 0
    for t in range(len(values)):
        size += _varint_size(values[t])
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
def _nested_sizes(name: Bytes, payload: int) -> tuple[int, int, int]:
    """Returns the sizes of a packed list, of its Feature, and of its entry in the feature map."""
    values = _field_size(payload) if payload else 0
    feature = _field_size(values)
    return values, feature, _field_size(len(name)) + _field_size(feature)


@inner
def _open_feature(out: Bytes, at: int, name: Bytes, kind: int, payload: int) -> int:
    """Writes all of a feature that comes before its values."""
    values, feature, entry = _nested_sizes(name, payload)
    at = _put_field(out, _put_field(out, at, _FIRST, entry), _FIRST, len(name))
    for letter in name:
        out[at], at = letter, at + 1
    at = _put_field(out, _put_field(out, at, _SECOND, feature), kind, values)
    return _put_field(out, at, _FIRST, payload) if payload else at


@allocating
def serialize(
    first_user: int,
    indptr: Int64s,
    items: np.ndarray,
    ratings: np.ndarray | None,
    times: Int64s | None,
    framed: bool,
) -> tuple[Bytes, Int64s]:
    """Returns the records of consecutive users, end to end, and the size of each.

    `ratings` holds the bits of float32 numbers as uint32.
    """
    count = len(indptr) - 1
    payloads, bodies = np.empty(count, np.int64), np.empty(count, np.int64)
    time_payloads, sizes = np.empty(count, np.int64), np.empty(count, np.int64)
    for k in range(count):
        own = items[indptr[k] : indptr[k + 1]]
        payload = _varints_size(own)
        body = _field_size(_nested_sizes(_ITEM_IDS, payload)[2])
        body += _field_size(_nested_sizes(_USER_ID, _varint_size(first_user + k))[2])
        if ratings is not None:
            body += _field_size(_nested_sizes(_RATINGS, 4 * len(own))[2])
        if times is not None:
            time_payloads[k] = _varints_size(times[indptr[k] : indptr[k + 1]])
            body += _field_size(_nested_sizes(_TIMESTAMPS, time_payloads[k])[2])
        payloads[k], bodies[k] = payload, body
        sizes[k] = _field_size(body) + framed * (HEAD + _TAIL)

    out, at = np.empty(sizes.sum(), np.uint8), int(np.int64(0))
    for k in range(count):
        if framed:
            at = _put_fixed(out, at, _field_size(bodies[k]), 8)
            at = _put_fixed(out, at, _masked_crc(out[at - 8 : at]), 4)
        start, at = at, _put_field(out, at, _FIRST, bodies[k])
        at = _open_feature(out, at, _ITEM_IDS, _INT64_LIST, payloads[k])
        for item in items[indptr[k] : indptr[k + 1]]:
            at = _put_varint(out, at, item)
        if ratings is not None:
            at = _open_feature(out, at, _RATINGS, _FLOAT_LIST, 4 * (indptr[k + 1] - indptr[k]))
            for rating in ratings[indptr[k] : indptr[k + 1]]:
                at = _put_fixed(out, at, rating, 4)
        if times is not None:
            at = _open_feature(out, at, _TIMESTAMPS, _INT64_LIST, time_payloads[k])
            for time in times[indptr[k] : indptr[k + 1]]:
                at = _put_varint(out, at, time)
        at = _open_feature(out, at, _USER_ID, _INT64_LIST, _varint_size(first_user + k))
        at = _put_varint(out, at, first_user + k)
        if framed:
            at = _put_fixed(out, at, _masked_crc(out[start:at]), 4)
    return out, sizes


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
