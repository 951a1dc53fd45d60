"""mdpsolver's side for a user's system: its transitions are listed in plain Python, from the start on."""

import time
from collections.abc import Callable
from typing import Any

State = tuple[int, ...]


def best_schedule(success: list[float], cap: int, tolerance: float) -> Any:
    """Seconds to list and to solve, the least mean age, and the number of states. The ages stop at `cap`."""
    import mdpsolver

    def transitions(ages: State, source: int) -> list[tuple[State, float]]:
        older = tuple([min(age + 1, cap) for age in ages])
        return [((*older[:source], 1, *older[source + 1 :]), success[source]), (older, 1 - success[source])]

    start = time.perf_counter()
    states, columns, probabilities = _listed((1,) * len(success), range(len(success)), transitions)
    rewards = [[-sum(ages) / len(ages)] * len(success) for ages in states]
    listed = time.perf_counter()
    model = mdpsolver.model()
    model.mdp(rewards=rewards, tranMatProbs=probabilities, tranMatColumns=columns)
    model.solve(algorithm="vi", tolerance=tolerance, criterion="average")  # its quickest here
    values = model.getValueVector()
    solved = time.perf_counter()

    # It returns relative values, and one more step of its equations gives the mean.
    ahead = max(
        sum(p * values[k] for k, p in zip(*row, strict=True)) for row in zip(columns[0], probabilities[0], strict=True)
    )
    return listed - start, solved - listed, values[0] - rewards[0][0] - ahead, len(states)


def _listed(start: State, actions: range, transitions: Callable[[State, int], list[tuple[State, float]]]) -> Any:
    states, numbers, columns, probabilities = [start], {start: 0}, [], []
    for state in states:
        outcomes = [transitions(state, action) for action in actions]
        for row in outcomes:
            for after, _ in row:
                if after not in numbers:
                    numbers[after] = len(states)
                    states.append(after)
        columns.append([[numbers[after] for after, _ in row] for row in outcomes])
        probabilities.append([[probability for _, probability in row] for row in outcomes])
    return states, columns, probabilities
