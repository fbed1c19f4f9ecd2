"""Finished points on disk.

A store is a folder with one subfolder for each computation, named by its fingerprint. Each
run appends to a journal of its own there, so runs need no lock. A record is its length, its
CRC-32 and its body. Reading stops at the first damaged record; those points are computed again.
"""

import json
import math
import os
import shutil
import struct
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from ..files.access import PathLike, atomic_write, digest
from .points import Array, Coordinate, Field, Layout, Point

_MAGIC = b"tdlb journal 1\n"
_FRAME = struct.Struct("<QI")
# After its letter, a point has its layout's number and the lengths of its key and warnings.
_POINT = struct.Struct("<cIII")
# The system has each record at once. This bounds what a power cut can cost.
_SYNC_SECONDS = 5.0


class Journal:
    """The stored points of one computation."""

    def __init__(self, store: PathLike, fingerprint: str) -> None:
        self.store = Path(store).expanduser().absolute()
        if self.store.exists() and not self.store.is_dir():
            raise NotADirectoryError(f"the store {store} is a file; give the name of a folder")
        self.store.mkdir(parents=True, exist_ok=True)
        self.folder = self.store / fingerprint
        with suppress(OSError, UnicodeError):
            target = (self.store / f"{fingerprint}.alias").read_text("ascii")
            if target.isalnum() and not self.folder.exists():
                self.folder = self.store / target
        self._stream: FileIO | None = None
        self._layout: Layout | None = None
        self._layouts = 0
        self._inputs = 0
        self._synced = time.monotonic()

    def load(self) -> dict[str, Point]:
        """The points by key, less those computed from a file that has changed since."""
        points: dict[str, Point] = {}
        for file in sorted(self.folder.glob("*.journal")):
            found, inputs = _read(file)
            if all(os.path.isfile(path) and digest(path) == known for path, known in inputs):
                points |= found
        return points

    def add(self, key: str, point: Point, inputs: dict[str, str]) -> None:
        """Store a point. `inputs` holds the digests of all the files this run has read."""
        if len(inputs) > self._inputs:
            self._write(b"F" + json.dumps(list(inputs.items())[self._inputs :]).encode())
            self._inputs = len(inputs)
        if point.layout is not self._layout:
            self._write(b"L" + json.dumps(_encode(point.layout)).encode())
            self._layout, self._layouts = point.layout, self._layouts + 1
        name = key.encode()
        notices = json.dumps(point.notices).encode() if point.notices else b""
        head = _POINT.pack(b"P", self._layouts - 1, len(name), len(notices))
        self._write(b"".join([head, name, notices, *map(np.ndarray.tobytes, point.arrays)]))

    def alias(self, fingerprint: str) -> None:
        """Let another fingerprint lead to these points."""
        if fingerprint != self.folder.name and self.folder.exists():
            with atomic_write(self.store / f"{fingerprint}.alias", overwrite=True) as draft:
                draft.write_text(self.folder.name)

    def close(self) -> None:
        if self._stream is not None:
            with self._stream:
                os.fsync(self._stream.fileno())
            self._stream = None

    def discard(self) -> None:
        """Remove these points, and the store too unless it holds others."""
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):
            self.store.rmdir()

    def _write(self, body: bytes) -> None:
        record = _FRAME.pack(len(body), zlib.crc32(body)) + body
        if self._stream is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._stream = FileIO(self.folder / f"{uuid.uuid4().hex[:16]}.journal", "x")
            record = _MAGIC + record
        while (written := self._stream.write(record)) < len(record):
            record = record[written:]
        if (now := time.monotonic()) > self._synced + _SYNC_SECONDS:
            os.fsync(self._stream.fileno())
            self._synced = now


def _records(data: bytes) -> Iterator[memoryview]:
    view, at = memoryview(data), len(_MAGIC)
    while data.startswith(_MAGIC) and at + _FRAME.size < len(data):
        length, checksum = _FRAME.unpack_from(data, at)
        at += _FRAME.size + length
        body = view[at - length : at]
        if not length or at > len(data) or zlib.crc32(body) != checksum:
            return
        yield body


def _read(file: Path) -> tuple[dict[str, Point], list[tuple[str, str]]]:
    points, layouts, inputs = {}, [], []
    with suppress(ValueError, TypeError, LookupError, struct.error):
        for body in _records(file.read_bytes()):
            if body[:1] == b"F":
                inputs += [(str(path), known) for path, known in json.loads(bytes(body[1:]))]
            elif body[:1] == b"L":
                layouts.append(_decode(json.loads(bytes(body[1:]))))
            else:
                _, layout, key_length, notices_length = _POINT.unpack_from(body)
                middle = _POINT.size + key_length
                at = middle + notices_length
                notices = json.loads(bytes(body[middle:at])) if notices_length else ()
                arrays = []
                for field in layouts[layout].fields:
                    flat = np.frombuffer(body, field.dtype, math.prod(field.shape), at)
                    arrays.append(flat.reshape(field.shape))
                    at += flat.nbytes
                key = str(body[_POINT.size : middle], "utf-8")
                points[key] = Point(layouts[layout], arrays, tuple(map(tuple, notices)))
    return points, inputs


def _encode(layout: Layout) -> list[Any]:
    def coordinate(each: Coordinate) -> list[Any]:
        values = each.values
        return [each.dims, values.shape, values.dtype.str, values.tobytes().hex(), each.attrs]

    fields = [
        [
            f.name,
            f.dims,
            f.shape,
            f.dtype.str,
            {k: coordinate(c) for k, c in f.coords.items()},
            f.attrs,
        ]
        for f in layout.fields
    ]
    return [fields, layout.named, layout.attrs]


def _decode(stored: list[Any]) -> Layout:
    def coordinate(dims: Any, shape: Any, dtype: str, data: str, attrs: Any) -> Coordinate:
        values: Array = np.frombuffer(bytes.fromhex(data), dtype)
        return Coordinate(tuple(dims), values.reshape(shape).copy(), attrs)

    def field(name: Any, dims: Any, shape: Any, dtype: str, coords: Any, attrs: Any) -> Field:
        coords = {key: coordinate(*each) for key, each in coords.items()}
        return Field(name, tuple(dims), tuple(shape), np.dtype(dtype), coords, attrs)

    fields, named, attrs = stored
    return Layout(tuple(field(*each) for each in fields), named, attrs)
