"""The compiled engine of a queue. For one seed it gives the same departures as `reference`, to the last bit.

A queue that follows Lindley's recursion is left to `lindley`. Any other is simulated event by event: `event_loop` does
the work, and Python supplies its random numbers and enlarges its arrays.

The loop is compiled once for all policies and disciplines, and calls them through `user_functions.call`. The last part
of this file is their calling conventions: how they get their arguments and hand back answers, in Python and in Numba.
"""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from analytic.arrays import Floats
from analytic.jit import Function
from analytic.models.memory import Rule
from analytic.rules import Packet, State, ask, rank
from simulate.queue import containers, event_loop, tables, traffic
from simulate.queue.containers import addresses, entry
from simulate.queue.lindley import RecursionEngine, follows_recursion
from simulate.queue.tables import BLOCK_USED, DEPARTURE, NO_EVENT, RUNNING, Tables, initial, with_more_packets
from simulate.queue.traffic import DEADLOCK_MESSAGE, Departures, Traffic
from simulate.user_functions import call
from simulate.user_functions.call import Convention, calls_of
from simulate.user_functions.errors import Trap


class EventEngine:
    """Runs `event_loop`. `expected` is the planned number of arrivals, which decides whether rules are compiled."""

    def __init__(self, traffic: Traffic, expected: int = 0) -> None:
        self._traffic = traffic
        block = traffic.empty_block()
        self._block_size = block.gap.shape[1]
        self._tables = initial(traffic, block)
        self._run = self._tables.run[0]
        rules = [traffic.rules(hop) for hop in range(len(traffic.limits))]
        self.memory = rules[0]["policy"].memory if "policy" in rules[0] else None
        conventions = [pair for hop, own in enumerate(rules) for pair in self._conventions(hop, own)]
        self.calls = calls_of(conventions, expected)
        self._supplies = [traffic.supply(source, block) for source in range(len(traffic.at_will))]
        for source in range(len(self._supplies)):
            self._refill(source)

    def _conventions(self, hop: int, rules: dict[str, Rule]) -> Iterator[tuple[np.void, Convention]]:
        arrays, row = self._tables, slice(hop, hop + 1)
        if policy := rules.get("policy"):
            decision = arrays.decisions[row].view(float)
            yield arrays.policies[hop], _policy_convention(policy, arrays.states[row], decision)
        if discipline := rules.get("discipline"):
            yield arrays.disciplines[hop], _discipline_convention(discipline, arrays.views[row], arrays.ranks[row])

    @property
    def now(self) -> float:
        return float(self._run["now"])

    @property
    def backlog(self) -> int:
        return sum(self._tables.hops["waiting"].tolist())

    def advance(self, arrivals: int) -> Departures:
        run = self._run
        self._begin(arrivals)
        while run["remaining"]:
            if not run["spare"]:
                self._tables = with_more_packets(self._tables)
            _advance(self._tables)
            if run["status"] == BLOCK_USED:
                self._refill(int(run["exhausted_source"]))
            elif run["status"] == NO_EVENT:
                raise ValueError(DEADLOCK_MESSAGE)
            run["status"] = RUNNING
        self._traffic.check_size(int(run["busy"]), self.backlog)
        departed = self._tables.departed[: run["departed"]]
        return Departures.of(departed, self._tables.generated, self._tables.dropped)

    def _begin(self, arrivals: int) -> None:
        """Reset the counts, and make room for every packet that could depart."""
        self._run["remaining"] = arrivals
        self._run["departed"] = 0
        self._tables.generated.fill(0)
        self._tables.dropped.fill(0)
        most = arrivals + self.backlog + int(self._run["busy"])
        if most > len(self._tables.departed):
            self._tables = self._tables._replace(departed=np.empty(most + most // 4, DEPARTURE))

    def _refill(self, source: int) -> None:
        """Draw the source's next block of random numbers."""
        self._tables.sources["cursor"][source] = source * self._block_size + self._supplies[source].refill()


def compiled_engine(traffic: Traffic, expected: int = 0) -> RecursionEngine | EventEngine:
    """The fastest engine that can simulate this queue."""
    return RecursionEngine(traffic) if follows_recursion(traffic) else EventEngine(traffic, expected)


def _run_loop(arrays: Tables) -> None:
    """The loop is inlined twice, so that a plain queue's copy is compiled with constants and loses its branches."""
    fields = addresses(arrays)[:-2]  # all but `hop_count` and `plain`
    if arrays.plain:
        event_loop.advance(Tables(*fields, 1, True))  # type: ignore[call-arg]
    else:
        event_loop.advance(Tables(*fields, arrays.hop_count, False))  # type: ignore[call-arg]


_advance = entry(_run_loop, call, traffic, containers, tables, event_loop)


# The calling conventions.


def _policy_convention(rule: Rule, state: np.ndarray, decision: Floats) -> Convention:
    """`state` has one record with the fields of a `State`, and `decision` gets the probabilities of a `Decision`."""
    policy, memories = rule
    write = struct.Struct(f"{len(decision)}d").pack_into  # several times as quick as an assignment
    buffer = decision.data

    def in_python() -> None:
        write(buffer, 0, *ask(policy, State._make(state.item()), memories))

    return Convention("policy", rule, (state,), (decision,), in_python, _policy_in_numba, may_round=True)


def _policy_in_numba(policy: Function) -> Function:
    def decide(given: Any, question: Any, memories: Any, answer: Any) -> None:
        seen, probabilities = question[0][0], answer[0]
        state = State(seen.source, seen.serving, seen.newest, seen.count, seen.capacity, seen.elapsed, seen.age)
        decision = policy(given, state, *memories)
        probabilities[0] = decision.preempt
        probabilities[1] = decision.replace
        probabilities[2] = decision.join
        probabilities[3] = decision.drop
        probabilities[4] = decision.refresh

    return decide


def _discipline_convention(rule: Rule, packet: np.ndarray, ranks: Floats) -> Convention:
    """`packet` has one record with the fields of a `Packet`, and `ranks` gets its rank."""
    discipline, memories = rule

    def in_python() -> None:
        ranks[0] = rank(discipline, Packet._make(packet.item()), memories)

    return Convention("discipline", rule, (packet,), (ranks,), in_python, _discipline_in_numba, may_round=False)


def _discipline_in_numba(discipline: Function) -> Function:
    def give_rank(given: Any, question: Any, memories: Any, answer: Any) -> None:
        seen, ranks = question[0][0], answer[0]
        ranks[0] = discipline(given, Packet(seen.source, seen.place, seen.waited, seen.age, seen.turn), *memories)
        if ranks[0] != ranks[0]:
            raise Trap("gave a rank that is NaN")

    return give_rank
