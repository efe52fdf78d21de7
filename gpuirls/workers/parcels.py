"""Pickling a call, or its result, without its rows.

Each table and array is left out, and only its number travels. The other side puts its own in that place: a worker its
partitions, and the client the user's collections. So a fit comes back knowing its data, and no row comes with it.
"""

import io
import pickle
from collections.abc import Sequence
from typing import Any

import cloudpickle


class _Packer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, left_out: Sequence[object]) -> None:
        super().__init__(file)
        self._numbers = {id(value): number for number, value in enumerate(left_out)}

    def persistent_id(self, value: object) -> int | None:
        return self._numbers.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        """A fit's usual pickle drops its data and the user's functions, and here it can keep them."""
        if hasattr(type(value), "state_without_rows"):
            return object.__new__, (type(value),), value.state_without_rows(lambda rows: id(rows) in self._numbers)
        return super().reducer_override(value)


class _Unpacker(pickle.Unpickler):
    def __init__(self, parcel: bytes, own: Sequence[object]) -> None:
        super().__init__(io.BytesIO(parcel))
        self._own = own

    def persistent_load(self, number: int) -> object:
        return self._own[number]


def pack(value: object, left_out: Sequence[object]) -> bytes:
    _Packer(file := io.BytesIO(), left_out).dump(value)
    return file.getvalue()


def unpack(parcel: bytes, own: Sequence[object]) -> Any:
    """`own` has something for each that was left out."""
    return _Unpacker(parcel, own).load()
