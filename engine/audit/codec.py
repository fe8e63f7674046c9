"""Encode results as JSON plus raw arrays; decoding builds the engine's dataclasses only."""

import dataclasses
import hashlib
import json
import sys
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import numpy as np
from pydantic import BaseModel

_DTYPES = ("<f8", "<i8", "|b1")
_PACKAGE = "readout.engine."


def encode(value: object) -> bytes:
    """The bytes that ``decode`` turns back into an equal value."""
    blobs: list[bytes] = []

    def refuse(other: object) -> Any:
        raise TypeError(f"A {type(other).__name__} cannot be stored.")

    def keep(blob: bytes) -> int:
        blobs.append(blob)
        return len(blob)

    return b"".join([json.dumps(_tree(value, keep, refuse)).encode(), b"\n", *blobs])


def fingerprint(value: object, stand_in: Callable[[object], str | None] = lambda _: None) -> str:
    """The SHA-256 of a value's content; ``stand_in`` may name things that have none to encode."""

    def digest(blob: bytes) -> str:
        return hashlib.sha256(blob).hexdigest()

    def describe(other: object) -> Any:
        if isinstance(other, BaseModel):
            # All of its state: a key that is stated overrides, even at its default value.
            state = other.__getstate__() | {
                "__pydantic_fields_set__": sorted(other.model_fields_set)
            }
            return ["model", _name(type(other)), _tree(state, digest, describe)]
        if isinstance(other, PurePath):
            return ["path", other.as_posix()]
        if (name := stand_in(other)) is not None:
            return ["named", name]
        if callable(other) and "<" not in (qualified := _name(other)):
            return ["code", qualified]
        raise TypeError(f"A {type(other).__name__} cannot be part of a cache key.")

    return digest(json.dumps(_tree(value, digest, describe)).encode())


def decode(payload: bytes) -> Any:
    """The value that ``encode`` was given."""
    at = payload.index(b"\n") + 1
    head = payload[:at]

    def take(size: int) -> memoryview:
        nonlocal at
        at += size
        return memoryview(payload)[at - size : at]

    def build(node: Any) -> Any:
        match node:
            case ["tuple", items]:
                return tuple(map(build, items))
            case ["list", items]:
                return list(map(build, items))
            case ["dict", items]:
                return {build(key): build(item) for key, item in items}
            case ["bytes", size]:
                return bytes(take(size))
            case ["array", dtype, shape, size] if dtype in _DTYPES:
                return np.frombuffer(take(size), dtype).reshape(shape).copy()
            case ["object", name, fields]:
                return _dataclass(name)(**{key: build(item) for key, item in fields.items()})
            case list() | dict():
                raise ValueError("unknown node")
        return node

    return build(json.loads(head))


def _tree(value: object, blob: Callable[[bytes], object], other: Callable[[object], Any]) -> Any:
    def walk(item: object) -> Any:
        if isinstance(item, np.generic):
            item = item.item()
        if item is None or isinstance(item, str | int | float):
            return item
        if isinstance(item, tuple | list):
            return [type(item).__name__, [walk(part) for part in item]]
        if isinstance(item, dict):
            return ["dict", [[walk(key), walk(part)] for key, part in item.items()]]
        if isinstance(item, bytes):
            return ["bytes", blob(item)]
        if isinstance(item, np.ndarray) and item.dtype.str in _DTYPES:
            return ["array", item.dtype.str, item.shape, blob(item.tobytes())]
        if dataclasses.is_dataclass(item) and not isinstance(item, type):
            fields = {
                field.name: walk(getattr(item, field.name)) for field in dataclasses.fields(item)
            }
            return ["object", _name(type(item)), fields]
        return other(item)

    return walk(value)


def _name(code: Any) -> str:
    return f"{code.__module__}:{code.__qualname__}"


def _dataclass(name: str) -> Any:
    module, _, attribute = name.partition(":")
    found = getattr(sys.modules.get(module), attribute, None)
    if not (
        isinstance(found, type)
        and dataclasses.is_dataclass(found)
        and found.__module__.startswith(_PACKAGE)
    ):
        raise ValueError(f"{name} is no result type")
    return found
