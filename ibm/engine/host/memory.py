"""Arrays and structs that compiled code reaches by address, and that must therefore be kept alive."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.native.structs import Struct


class Memory:
    def __init__(self) -> None:
        self._arrays: list[NDArray[Any]] = []

    def keep(self, array: NDArray[Any]) -> NDArray[Any]:
        self._arrays.append(array)
        return array

    def ints(self, values: Any) -> NDArray[np.int64]:
        return self.keep(np.array(values, dtype=np.int64))

    def floats(self, values: Any) -> NDArray[np.float64]:
        return self.keep(np.array(values, dtype=np.float64, order="C"))

    def structs(self, kind: type[Struct], items: Sequence[dict[str, Any]]) -> NDArray[Any]:
        array = self.keep(np.zeros(max(len(items), 1), kind.dtype))
        for index, fields in enumerate(items):
            assign(array[index : index + 1], fields)
        return array


def assign(record: NDArray[Any], fields: dict[str, Any]) -> None:
    """An array stands for its address."""
    for name, item in fields.items():
        record[name] = item.ctypes.data if isinstance(item, np.ndarray) else item
