"""The records of a checkpoint, and finding the sound ones among damage.

A record is a head, `count` keys, their float64 values, and a CRC-32 of the three. Everything is little-endian. A
*short* head is the count alone, for one value per int64 position. A *long* head starts with a mark, and also gives the
number of outputs and three running totals.
"""

import math
import re
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

WORD = struct.Struct("<I")
#: Of a key's entry or a value.
NUMBER_BYTES = 8

_MARK = b"\xff\xff\xff\xff"
_LONG_HEAD = struct.Struct("<4sIIQQQ")
# Where a record might start: at a mark, or at a count that a position below 2^40 follows.
_START = re.compile(re.escape(_MARK) + rb"|(?!\0{4}).{9}\0{3}", re.DOTALL)


class Record(NamedTuple):
    keys: bytes = b""
    values: bytes = b""
    rows: int = 0
    outputs: int = 1
    #: The rows given to the function so far.
    calls: int = 0
    #: The values whose loss the user has been told of.
    reported: int = 0
    #: The rows in all earlier records, which tells how many of them are lost. A short head lacks it.
    before: int | None = None


class Damage(NamedTuple):
    size: int

    def rows(self, row_bytes: int, usual_rows: float, is_short: bool) -> int:
        """How many rows it held, if its records were about as long as the sound ones."""
        frame = (WORD if is_short else _LONG_HEAD).size + WORD.size
        count = max(round(self.size / (frame + usual_rows * row_bytes)), 1)
        return max(math.ceil((self.size - count * frame) / row_bytes), 0)


def short(record: Record) -> bytes:
    return _sealed(WORD.pack(record.rows), record)


def long(record: Record) -> bytes:
    head = _LONG_HEAD.pack(_MARK, record.rows, record.outputs, record.calls, record.reported, record.before)
    return _sealed(head, record)


def scan(content: bytes, start: int, key_bytes: int) -> Iterator[Record | Damage]:
    """The sound records from `start` on, and the stretches between them."""
    sound_end = start
    while match := _START.search(content, start):
        start = match.start()
        found = _parse(content, start, key_bytes)
        if found is None:
            start += 1
            continue
        if start > sound_end:
            yield Damage(start - sound_end)
        record, sound_end = found
        yield record
        start = sound_end
    if sound_end < len(content):
        yield Damage(len(content) - sound_end)


def _sealed(head: bytes, record: Record) -> bytes:
    body = head + record.keys + record.values
    return body + WORD.pack(zlib.crc32(body))


def _parse(content: bytes, start: int, key_bytes: int) -> tuple[Record, int] | None:
    """The record at `start` and where it ends, if it is sound."""
    if content.startswith(_MARK, start) and start + _LONG_HEAD.size <= len(content):
        head = Record(b"", b"", *_LONG_HEAD.unpack_from(content, start)[1:])
        keys = start + _LONG_HEAD.size
    else:
        head = Record(rows=WORD.unpack_from(content, start)[0])
        keys = start + WORD.size
    values = keys + head.rows * key_bytes
    seal = values + head.rows * head.outputs * NUMBER_BYTES
    end = seal + WORD.size
    if end > len(content) or content[seal:end] != WORD.pack(zlib.crc32(memoryview(content)[start:seal])):
        return None
    return head._replace(keys=content[keys:values], values=content[values:seal]), end
