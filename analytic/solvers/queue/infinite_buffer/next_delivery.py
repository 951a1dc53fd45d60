"""The age in an infinite FCFS buffer, as the absorption time of a Markov chain.

A *good* packet is one of the tagged source that will not be lost. Under FCFS, the age at time x exceeds x exactly when
the first good packet to arrive after time 0 is delivered later than x. So that delivery time is distributed as the age
if the queue starts in its stationary distribution, and as the peak age if it starts at the arrival of a good packet.

The workload at time 0 counts as one long first service. The other packets that arrive before the good one share one
service distribution, so it is enough to count them. Only that count is truncated.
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
        return len(self.chain.exits) + len(self.chain.transitions.rates)


def by_chain(
    name: str, hidden: Floats, good: Stream, others: Sequence[Stream], work: Workload, level: int
) -> TruncatedQueue:
    """The time to the next good delivery from the workload `work`, as the distribution called `name`.

    A packet is blocked if `level` others are waiting. The states come in four groups. Before the good packet arrives,
    the server is busy (work ahead × arrival phase) or idle (arrival phase). Afterwards it clears the work ahead, and
    then serves that packet.
    """
    ahead = WorkAhead(work.transitions, work.exits, others[0].service if others else None, level)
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


class WorkAhead:
    """The work that a good packet would find: an initial workload, and then packets with one service distribution.

    A state is the number of waiting packets, up to `level`, and the server's phase, which is one of the initial
    workload or of `service`. The initial workload is phase-type, with the off-diagonal `rates` and the exit rates
    `exits`. Without a `service`, no packet ever waits.

    Attributes:
        states: The number of states.
        rates: The transition rates among them.
        emptying: The column of rates at which the server falls idle.
        longer: The transition matrix for a packet that finds the server busy.
        starting: The row of probabilities of the state after a packet finds it idle.
        full: 1 in the states in which a packet is blocked.
        first: 1 in the states in which the initial workload is being served.
    """

    def __init__(self, rates: Floats, exits: Floats, service: PhaseType | None, level: int) -> None:
        lengths, phases, entry = 1, len(exits), np.zeros(len(exits))
        if service is not None:
            rates = sparse.block_diag([sparse.coo_array(rates), off_diagonal(service.matrix)])
            lengths, exits, entry = level + 1, np.append(exits, service.exits), np.append(entry, service.alpha)
        self.states = lengths * len(exits)
        _check_states(self.states)
        empty, full = np.eye(1, lengths), np.eye(1, lengths, lengths - 1)[0]
        one_fewer = sparse.eye_array(lengths, k=-1)
        self.rates = kron(sparse.eye_array(lengths), rates) + kron(one_fewer, np.outer(exits, entry))
        self.emptying = kron(empty.T, exits[:, None])
        self.longer = kron(sparse.eye_array(lengths, k=1) + sparse.diags_array(full), sparse.eye_array(len(exits)))
        self.starting = kron(empty, entry[None, :])
        self.full = np.repeat(full, len(exits))
        self.first = np.tile(np.arange(len(exits)) < phases, lengths).astype(float)


def kron(first: Any, second: Any) -> Any:
    """The sparse Kronecker product of matrices that may be dense."""
    return sparse.kron(sparse.coo_array(first), sparse.coo_array(second), format="coo")


def _check_states(count: int) -> None:
    if count > _MAX_STATES:
        raise NoExactSolution(
            f"the unlimited queue needs {count:,} states for this answer, past the limit of {_MAX_STATES:,}; "
            "simulate the queue"
        )
