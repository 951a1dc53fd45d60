"""The time until the followed source's next good packet is delivered, as an absorbing chain.

A good packet is one that will not be lost. In a first-come-first-served queue the age at time x exceeds x just when
the first good packet after time 0 is delivered later than x. So this time is the age if it starts from the steady
state, and the peak if it starts from the arrival of a good packet.

The work present at the start is one long first service. The other packets that arrive before the good one have one
distribution of service, so it is enough to count them. Only that count is cut.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from analytic.arrays import Floats
from analytic.distributions.absorption import Absorption
from analytic.distributions.exact import ExactDistribution
from analytic.distributions.phase_type import PhaseType
from analytic.errors import NoExactSolution
from analytic.markov.chains import AbsorbingChain, off_diagonal
from analytic.markov.elimination import sparse_rates_of
from analytic.solvers.queue.infinite_buffer.workload import Stream, Workload

# The work that a good packet would find ahead: some first work, and a line of packets with one kind of service.

_MAX_STATES = 600_000


class TruncatedQueue(NamedTuple):
    """The solution at one truncation level.

    Attributes:
        times: Distributions by name, such as "aoi".
        probability: The truncation probability: that a packet is blocked because the queue is at the level.
        chain: The largest chain that was built for it.
    """

    times: Mapping[str, ExactDistribution]
    probability: float
    chain: AbsorbingChain

    @property
    def size(self) -> int:
        """The number of states and transitions, to which time and memory are taken to be proportional."""
        return len(self.chain.exits) + len(self.chain.moves.rates)


class WorkAhead:
    """A state is the length of the line, up to `cut`, and the server's phase: one of the first work, or of `service`.

    The first work has the rates `moves` and `exits`. Without a `service` there is never a line.

    Attributes:
        moves, emptying: The rates among the states, and the column of those at which the server falls idle.
        longer, starting: Where a packet leads that finds the server busy, and the row for one that finds it idle.
        full, first: 1 in the states in which a packet is turned away, and in those of the first work.
    """

    def __init__(self, rates: Floats, exits: Floats, service: PhaseType | None, level: int) -> None:
        lengths, phases, entry = 1, len(exits), np.zeros(len(exits))
        if service is not None:
            rates = sparse.block_diag([sparse.coo_array(rates), off_diagonal(service.matrix)])
            lengths, exits, entry = level + 1, np.append(exits, service.exits), np.append(entry, service.alpha)
        self.states = lengths * len(exits)
        _check_states(self.states)
        empty, full = np.eye(1, lengths), np.eye(1, lengths, lengths - 1)[0]
        self.rates = kron(sparse.eye_array(lengths), rates) + kron(
            sparse.eye_array(lengths, k=-1), np.outer(exits, entry)
        )
        self.emptying = kron(empty.T, exits[:, None])
        self.longer = kron(sparse.eye_array(lengths, k=1) + sparse.diags_array(full), sparse.eye_array(len(exits)))
        self.starting = kron(empty, entry[None, :])
        self.full = np.repeat(full, len(exits))
        self.first = np.tile(np.arange(len(exits)) < phases, lengths).astype(float)


def _check_states(count: int) -> None:
    if count > _MAX_STATES:
        raise NoExactSolution(
            f"the unlimited queue needs {count:,} states for this answer, past the limit of {_MAX_STATES:,}; "
            "simulate the queue"
        )


def kron(first: Any, second: Any) -> Any:
    """The sparse Kronecker product of matrices that may be dense."""
    return sparse.kron(sparse.coo_array(first), sparse.coo_array(second), format="coo")


def by_chain(
    name: str, hidden: Floats, good: Stream, others: Sequence[Stream], work: Workload, level: int
) -> TruncatedQueue:
    """The distribution under that name. A packet is left out if `cut` others are waiting.

    The states come in four groups. While the good packet is awaited: busy (work ahead × arrivals' phase) and idle
    (arrivals' phase). Once it has come: draining (work ahead) and serving it.
    """
    ahead = WorkAhead(work.moves, work.exits, others[0].service if others else None, level)
    _check_states(ahead.states * (len(hidden) + 1))
    same_work, same_phase = sparse.eye_array(ahead.states), sparse.eye_array(len(hidden))
    arriving = sum((stream.fire @ stream.resume for stream in others), np.zeros(hidden.shape))
    awaited = good.fire.sum(axis=1, keepdims=True)
    busy = kron(ahead.rates, same_phase) + kron(same_work, hidden) + kron(ahead.longer, arriving)
    starting, emptying = kron(ahead.starting, arriving), kron(ahead.emptying, same_phase)
    alpha, serving = good.service.alpha[None, :], off_diagonal(good.service.matrix)
    # fmt: off
    rates = sparse.block_array([
        [busy,     emptying, kron(same_work, awaited), None],
        [starting, hidden,   None,                     awaited * alpha],
        [None,     None,     ahead.rates,              kron(ahead.emptying, alpha)],
        [None,     None,     None,                     serving],
    ])
    # fmt: on
    exits, start, blocked = np.zeros((3, rates.shape[0]))
    exits[-good.service.order :] = good.service.exits
    start[: work.start.size] = work.start.ravel()
    start[busy.shape[0] :][: len(hidden)] = work.idle
    blocked[: busy.shape[0]] = np.kron(ahead.full, arriving.sum(axis=1))

    chain = AbsorbingChain(sparse_rates_of(rates), exits)
    return TruncatedQueue({name: Absorption(chain, start, exits)}, float(start @ chain.solve(blocked)), chain)
