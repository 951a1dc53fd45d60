"""Data structures for the compiled queue engines, and the Numba extension that makes them fast.

Linked lists, a binary heap and a tournament tree are kept in preallocated arrays, so compiled code never allocates.

The event loop is written as many small functions, its *steps*. Numba passes an array to a function as seven machine
words, and tests each index for a negative sign. With the two dozen arrays of a queue in every step, that would make the
loop slower and its compilation several times as long. So steps are inlined, and `addresses` turns arrays into pointers.
"""

import operator
from types import ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model

from analytic.jit import Function, compiled, source_digest

Records = np.ndarray  # with a structured dtype
Record = Any  # one element of such an array

# Decorates a step: a function that is inlined where it is called. None allocates, so Numba need not count references.
step = register_jitable(forceinline=True, _nrt=False, error_model="numpy")


def entry(function: Function, *modules: ModuleType) -> Function:
    """Compile a function that Python calls, and that calls the steps of those modules.

    Numba's cache notices edits only to the function's own file, so a hash of the other files goes into the cached name.
    """
    function.__qualname__ += "_" + source_digest(__name__, *(module.__name__ for module in modules))
    return compiled(function, _nrt=False, error_model="numpy")


class _Pointer(types.Type):
    """Numba's type for the address of a contiguous array. It takes one index, from 0, and checks no bounds."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Pointer({dtype})")


@register_model(_Pointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pointer: _Pointer) -> None:
        super().__init__(manager, pointer, manager.lookup(pointer.dtype).get_data_type().as_pointer())


@intrinsic
def addresses(_: Any, arrays: Any) -> Any:
    """In compiled code, a named tuple's members as a plain tuple, with each array replaced by a pointer to its data."""
    result = types.Tuple([_Pointer(member.dtype) if isinstance(member, types.Array) else member for member in arrays])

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
        pointer = arguments[0]
        return pointer.dtype(pointer, types.int64) if isinstance(pointer, _Pointer) else None


@infer_global(operator.setitem)
class _Set(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        pointer = arguments[0]
        return types.none(pointer, types.int64, pointer.dtype) if isinstance(pointer, _Pointer) else None


@lower_builtin(operator.getitem, _Pointer, types.int64)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer, index = arguments
    return context.unpack_value(builder, signature.return_type, builder.gep(pointer, [index]))


@lower_builtin(operator.setitem, _Pointer, types.int64, types.Any)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    pointer, index, value = arguments
    context.pack_value(builder, signature.args[2], value, builder.gep(pointer, [index]))


def record(**fields: type) -> np.dtype:
    """A structured dtype with these fields."""
    return np.dtype(list(fields.items()), align=True)


# A node of a circular doubly linked list. Several lists share one array of nodes. Each has a sentinel node, which is
# not a member: the first member comes after it, and the last before it.
LINK = record(before=int, after=int)

# An entry of the binary heap of service completions. The least `time` is on top, and a tie goes to the least `order`.
COMPLETION = record(time=float, order=int, packet=int)

# A node of a tournament tree. Node n holds the winner of nodes 2n and 2n + 1, so node 1 has the source due first.
_TREE_NODE = record(due=float, source=int)


def empty_lists(nodes: int) -> Records:
    """Nodes that each link to themselves, so that any of them can be the sentinel of an empty list."""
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
def append(links: Records, sentinel: int, node: int) -> None:
    insert_after(links, links[sentinel].before, node)


@step
def unlink(links: Records, node: int) -> None:
    before, after = links[node].before, links[node].after
    links[before].after = after
    links[after].before = before


@step
def heap_push(heap: Records, positions: np.ndarray, size: int, time: float, order: int, packet: int) -> None:
    """Add a completion to a heap of that size. `positions` has the index of each packet in the heap."""
    _put(heap, positions, _sift_up(heap, positions, size, time, order), time, order, packet)


@step
def heap_remove(heap: Records, positions: np.ndarray, size: int, packet: int) -> None:
    """Remove any packet's completion from a heap of that size."""
    size -= 1
    last = heap[size]
    if size and last.packet != packet:
        position = _sift_up(heap, positions, positions[packet], last.time, last.order)
        position = _sift_down(heap, positions, size, position, last.time, last.order)
        _put(heap, positions, position, last.time, last.order, last.packet)
    last.time = np.inf  # so that the top of an empty heap is never due


@step
def _sift_up(heap: Records, positions: np.ndarray, position: int, time: float, order: int) -> int:
    """Move the gap at `position` up to where a completion with this key belongs, and return that position."""
    while position > 0:
        parent = heap[(position - 1) >> 1]
        if _precedes(parent, time, order):
            break
        _put(heap, positions, position, parent.time, parent.order, parent.packet)
        position = (position - 1) >> 1
    return position


@step
def _sift_down(heap: Records, positions: np.ndarray, size: int, position: int, time: float, order: int) -> int:
    """Move the gap at `position` down to where a completion with this key belongs, and return that position."""
    while 2 * position + 1 < size:
        child = 2 * position + 1
        if child + 1 < size:
            child += _precedes(heap[child + 1], heap[child].time, heap[child].order)
        first = heap[child]
        if not _precedes(first, time, order):
            break
        _put(heap, positions, position, first.time, first.order, first.packet)
        position = child
    return position


@step
def _precedes(completion: Record, time: float, order: int) -> bool:
    return (completion.time < time) | ((completion.time == time) & (completion.order < order))


@step
def _put(heap: Records, positions: np.ndarray, position: int, time: float, order: int, packet: int) -> None:
    completion = heap[position]
    completion.time = time
    completion.order = order
    completion.packet = packet
    positions[packet] = position


def tournament(dues: list[float]) -> Records:
    """A tournament tree of sources that are due at these times. The second half of the array holds its leaves."""
    leaves = 1 << (len(dues) - 1).bit_length()
    nodes = [(np.inf, 0)] * leaves + [(due, source) for source, due in enumerate(dues)]
    nodes += [(np.inf, 0)] * (2 * leaves - len(nodes))
    for node in range(leaves - 1, 0, -1):
        nodes[node] = min(nodes[2 * node], nodes[2 * node + 1])
    return np.array(nodes, _TREE_NODE)


@step
def replay(nodes: Records, leaves: int, source: int, due: float) -> None:
    """Give a source a new time, and update the winners from its leaf to the root. A tie goes to the lower number."""
    node = leaves + source
    while True:
        nodes[node].due = due
        nodes[node].source = source
        if node == 1:
            return
        sibling = nodes[node ^ 1]
        loses = (sibling.due < due) | ((sibling.due == due) & (sibling.source < source))
        source = sibling.source if loses else source
        due = min(due, sibling.due)
        node >>= 1
