"""Linked lists, a heap and a tournament in arrays that never grow, for compiled code."""

import hashlib
import inspect
import operator
import sys
from types import ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model

from analytic.jit import Function, compiled

# What lets the loop be written as small steps at no cost: inlining, and arrays passed as bare addresses.
#
# Numba hands a function seven words for each array, and tests each index for a negative sign. With the two dozen arrays
# of a queue in every step, that makes the loop slower and its compilation several times as long.

# A step is inlined where it is called. None allocates, so Numba need not count references.
step = register_jitable(forceinline=True, _nrt=False, error_model="numpy")


def entry(function: Function, *modules: ModuleType) -> Function:
    """Compile a function that calls the steps of those modules.

    Numba's cache sees changes to the function's own file alone, so the others' digest goes into the cached name.
    """
    source = "".join(map(inspect.getsource, [sys.modules[__name__], *modules]))
    function.__qualname__ += "_" + hashlib.sha256(source.encode()).hexdigest()[:16]
    return compiled(function, _nrt=False, error_model="numpy")


class _Rows(types.Type):
    """The address of a contiguous array. It has one index, from 0, and does not know its length."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Rows({dtype})")


@register_model(_Rows)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, rows: _Rows) -> None:
        super().__init__(manager, rows, manager.lookup(rows.dtype).get_data_type().as_pointer())


@intrinsic
def addresses(_: Any, arrays: Any) -> Any:
    """In compiled code, a named tuple's members as a plain tuple, with each array flat and cut down to its address."""
    result = types.Tuple([_Rows(member.dtype) if isinstance(member, types.Array) else member for member in arrays])

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        members = [builder.extract_value(arguments[0], index) for index in range(len(arrays))]
        for index, kind in enumerate(arrays):
            if isinstance(kind, types.Array):
                members[index] = context.make_array(kind)(context, builder, members[index]).data
        return context.make_tuple(builder, result, members)

    return result(arrays), emit


@infer_global(operator.getitem)
class _Get(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        rows = arguments[0]
        return rows.dtype(rows, types.int64) if isinstance(rows, _Rows) else None


@infer_global(operator.setitem)
class _Set(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        rows = arguments[0]
        return types.none(rows, types.int64, rows.dtype) if isinstance(rows, _Rows) else None


@lower_builtin(operator.getitem, _Rows, types.int64)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    rows, index = arguments
    return context.unpack_value(builder, signature.return_type, builder.gep(rows, [index]))


@lower_builtin(operator.setitem, _Rows, types.int64, types.Any)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    rows, index, value = arguments
    context.pack_value(builder, signature.args[2], value, builder.gep(rows, [index]))


Records = np.ndarray
Record = Any


def record(**fields: type) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


# Lists are rings that share an array of links. Each has one node that is no member, its `anchor`: after it comes the
# first member, and before it the last.
LINK = record(before=int, after=int)

# An end of service. The heap gives the least `time` first, and of equal times the least `order`.
ENDING = record(time=float, order=int, packet=int)

# Node 1 of a tournament holds the source that is due first, and node n the winner of nodes 2n and 2n + 1.
ENTRANT = record(due=float, source=int)


def empty_lists(nodes: int) -> Records:
    """SparseRates in which every node can anchor a list."""
    links = np.zeros(nodes, LINK)
    links["before"] = links["after"] = np.arange(nodes)
    return links


@step
def insert_after(links: Records, before: int, node: int) -> None:
    after = links[before].after
    links[node].before = before
    links[node].after = after
    links[before].after = node
    links[after].before = node


@step
def append(links: Records, anchor: int, node: int) -> None:
    insert_after(links, links[anchor].before, node)


@step
def unlink(links: Records, node: int) -> None:
    before, after = links[node].before, links[node].after
    links[before].after = after
    links[after].before = before


@step
def push(heap: Records, slots: np.ndarray, size: int, time: float, order: int, packet: int) -> None:
    """Add to a heap of that size. `slots` tells where each packet is in it."""
    _put(heap, slots, _rise(heap, slots, size, time, order), time, order, packet)


@step
def pull(heap: Records, slots: np.ndarray, size: int, packet: int) -> None:
    """Take a packet out of a heap of that size."""
    size -= 1
    last = heap[size]
    if size and last.packet != packet:
        slot = _rise(heap, slots, slots[packet], last.time, last.order)
        slot = _sink(heap, slots, size, slot, last.time, last.order)
        _put(heap, slots, slot, last.time, last.order, last.packet)
    last.time = np.inf  # so the top of an empty heap is never due


@step
def _rise(heap: Records, slots: np.ndarray, slot: int, time: float, order: int) -> int:
    """Move a hole up to where this ending belongs."""
    while slot > 0:
        parent = heap[(slot - 1) >> 1]
        if _precedes(parent, time, order):
            break
        _put(heap, slots, slot, parent.time, parent.order, parent.packet)
        slot = (slot - 1) >> 1
    return slot


@step
def _sink(heap: Records, slots: np.ndarray, size: int, slot: int, time: float, order: int) -> int:
    """Move a hole down to where this ending belongs."""
    while 2 * slot + 1 < size:
        child = 2 * slot + 1
        if child + 1 < size:
            child += _precedes(heap[child + 1], heap[child].time, heap[child].order)
        first = heap[child]
        if not _precedes(first, time, order):
            break
        _put(heap, slots, slot, first.time, first.order, first.packet)
        slot = child
    return slot


@step
def _precedes(ending: Record, time: float, order: int) -> bool:
    return (ending.time < time) | ((ending.time == time) & (ending.order < order))


@step
def _put(heap: Records, slots: np.ndarray, slot: int, time: float, order: int, packet: int) -> None:
    ending = heap[slot]
    ending.time = time
    ending.order = order
    ending.packet = packet
    slots[packet] = slot


def tournament(dues: list[float]) -> Records:
    leaves = 1 << (len(dues) - 1).bit_length()
    nodes = [(np.inf, 0)] * leaves + [(due, source) for source, due in enumerate(dues)]
    nodes += [(np.inf, 0)] * (2 * leaves - len(nodes))
    for node in range(leaves - 1, 0, -1):
        nodes[node] = min(nodes[2 * node], nodes[2 * node + 1])
    return np.array(nodes, ENTRANT)


@step
def replay(nodes: Records, leaves: int, source: int, due: float) -> None:
    """Give a source a new time, and play its matches again. Of equals the lower number wins."""
    node = leaves + source
    while True:
        nodes[node].due = due
        nodes[node].source = source
        if node == 1:
            return
        rival = nodes[node ^ 1]
        loses = (rival.due < due) | ((rival.due == due) & (rival.source < source))
        source = rival.source if loses else source
        due = min(due, rival.due)
        node >>= 1
