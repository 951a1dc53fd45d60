"""Type names for arrays, and equality by value for immutable objects that hold arrays."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Both are Any inside, because NumPy's stubs misjudge the type of `bincount` and of mixed arithmetic.
Floats = NDArray[Any]
Integers = NDArray[Any]


class EqualByKey(ABC):
    """An object that compares and hashes by its key. Objects with equal keys give equal results."""

    @abstractmethod
    def key(self) -> tuple[Any, ...]:
        """All that defines the object: numbers, text, bytes, tuples, and a user's functions or classes."""

    def __eq__(self, other: object) -> bool:
        return self.key() == other.key() if isinstance(other, EqualByKey) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.key())


def content(value: Any) -> Any:
    """A hashable form of a value, which is the same for values that are built from equal parts."""
    if isinstance(value, EqualByKey):
        return value.key()
    if isinstance(value, (np.ndarray, np.generic)):
        return content(value.tolist()) if value.size < 64 else (value.shape, value.dtype.str, value.tobytes())
    if isinstance(value, (list, tuple)):
        return tuple(map(content, value))
    if isinstance(value, Mapping):
        return tuple((name, content(value[name])) for name in sorted(value, key=repr))
    if isinstance(value, functools.partial):
        return content((value.func, value.args, value.keywords))
    return value if isinstance(value, Hashable) else id(value)
