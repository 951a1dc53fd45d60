"""The counter-based random number generator SplitMix64, for the engines of networks and of slotted systems.

Any number of a stream is computed directly from its index, whereas NumPy's generators cannot jump to a slot cheaply. So
a slot's random numbers do not depend on which were used before, and two policies get common random numbers.
"""

from typing import Any

_INCREMENT, _FIRST_FACTOR, _SECOND_FACTOR = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB  # SplitMix64's
_MASK = 2**64 - 1


def splitmix(key: Any, index: Any) -> Any:
    """The 64-bit word at that index in the stream with the seed `key`.

    In Python, `index` is an int, and `key` an int or an array of uint64. In Numba both must be uint64: a signed
    argument would make the shifts signed, and give other numbers.
    """
    bits = (key + (index * _INCREMENT & _MASK)) & _MASK
    bits = (bits ^ bits >> 30) * _FIRST_FACTOR & _MASK
    bits = (bits ^ bits >> 27) * _SECOND_FACTOR & _MASK
    return bits ^ bits >> 31


def uniform(key: Any, index: Any) -> Any:
    """The same word as a uniform random number in [0, 1)."""
    return (splitmix(key, index) >> 11) * 2.0**-53
