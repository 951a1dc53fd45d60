"""Decision maps: the state space of a model, coloured by the action that the optimal policy takes in each state."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from analytic import Network, Queue, State
from analytic.arrays import Floats, Integers
from analytic.models.slotted_system import Calls, SlottedSystem, names_in, with_numbers
from analytic.rules import Slot
from analytic.solvers.optimal import Best
from analytic.solvers.slotted_system.state_space import ScriptedDraws
from experiments.plots import style

_QUEUE_CELLS = 200  # along each axis
_MAX_AGES = 60  # cells along an axis of a network's map; on a longer axis, a cell covers several ages
_LEAST_PROBABILITY = 1e-6  # less likely actions are not shown
_MAX_MARKERS = 12  # of states in which the policy randomises


def decision_map(best: Best) -> Figure:
    if not math.isfinite(best.value):
        raise ValueError("every policy has an infinite value here, so there is no decision map")
    match best.model:
        case Queue():
            return _queue_map(best)
        case Network():
            return _network_map(best)
    return _slotted_system_map(best)


def _queue_map(best: Best) -> Figure:
    """Whether an arrival preempts, by the age at the monitor and the elapsed service time."""
    ages, times = (np.linspace(0, reach, _QUEUE_CELLS) for reach in best.reach)
    preempts = np.full((len(times), len(ages)), np.nan)
    for row, column in np.argwhere(times[:, None] <= ages):  # the packet in service is fresher than the monitor's
        state = State(source=0, serving=0, newest=-1, count=1, capacity=1, elapsed=times[row], age=ages[column])
        preempts[row, column] = best.policy(state).preempt > 0.5
    figure, (ax,) = style.panels(1, 1, size=(5.6, 3.8))
    labels = ["drop the arrival", "preempt"]
    _draw_regions(ax, ages, times, preempts, labels)
    ax.set(xlabel="age at the monitor", ylabel="elapsed service time", xlim=(0, None), ylim=(0, None))
    _legend(figure, labels)
    return figure


def _network_map(best: Best) -> Figure:
    """Which sources transmit, by the ages of sources 0 and 1. Each panel fixes the age of any further sources."""
    network = cast(Network, best.model)
    count = len(network.success)
    xs = _ages(best.reach[0])
    ys = _ages(best.reach[1]) if count > 1 else np.ones(1, int)
    others = np.unique(np.geomspace(1, max(min(best.reach[2:]) / 2, 1), 3).round().astype(int)) if count > 2 else [1]
    success = np.array([link.success.max() for link in network.links])

    def senders(*ages: int) -> tuple[int, ...]:
        slot = Slot(np.array(ages[:count]), np.zeros(count, int), network.given_weights, success, time=0)
        return tuple(np.flatnonzero(best.policy(slot).values > 0).tolist())

    maps = [[[senders(x, y, *[other] * count) for x in xs] for y in ys] for other in others]
    choices = sorted({cell for rows in maps for row in rows for cell in row})
    labels = [_transmitting(choice) for choice in choices]
    figure, axes = style.panels(1, len(maps), size=(5.2, 4.2) if len(maps) == 1 else (3.6, 3.4), sharey=True)
    for ax, rows, other in zip(axes, maps, others, strict=True):
        _draw_regions(ax, xs, ys, np.array([[choices.index(cell) for cell in row] for row in rows]), labels)
        ax.set_xlabel("age of source 0 (slots)")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        if count > 2:
            ax.set_title(f"{'source 2' if count == 3 else 'each other source'} at age {other}", fontsize=10)
    axes[0].set_ylabel("age of source 1 (slots)")
    axes[0].yaxis.set_visible(count > 1)
    figure.supxlabel(_assumptions(network), fontsize=9)
    _legend(figure, labels)
    return figure


def _ages(reach: float) -> Integers:
    return np.unique(np.linspace(1, max(reach, 2), _MAX_AGES).round().astype(int))


def _transmitting(sources: tuple[int, ...]) -> str:
    if len(sources) > 1:
        return f"sources {', '.join(map(str, sources))} transmit"
    return f"source {sources[0]} transmits" if sources else "none transmits"


def _assumptions(network: Network) -> str:
    markov = any(len(link.success) > 1 for link in network.links)
    return "when every source has a new packet" + (" and its channel is in its best state" if markov else "")


def _slotted_system_map(best: Best) -> Figure:
    """The action in each state, over the range in which the policy spends most of its time.

    Where the policy randomises, the cell has the colour of the likeliest action, and a marker gives the probabilities.
    """
    system = best.model
    assert isinstance(system, SlottedSystem)
    names = names_in(system.start)
    if len(names) > 2:
        raise ValueError(f"the best action is drawn over one or two fields, but this state has {len(names)}")
    states = best.policy.keywords["fields"].T
    states = states[(np.abs(states) <= np.array(best.reach) + 1).all(axis=1)]
    actions = [_action_distribution(system, numbers) for numbers in states.tolist()]
    labels = sorted({label for each in actions for label in each})

    points = np.pad(states, ((0, 0), (0, 2 - len(names))))
    (xs, columns), (ys, rows) = (np.unique(values, return_inverse=True) for values in points.T)
    cells = np.full((len(ys), len(xs)), np.nan)
    cells[rows, columns] = [labels.index(max(each, key=each.__getitem__)) for each in actions]
    figure, (ax,) = style.panels(1, 1, size=(5.6, 3.6 if len(names) == 2 else 1.3))
    _draw_regions(ax, xs, ys, cells, labels)
    ax.set(xlabel=style.literal(names[0]), ylabel=style.literal(names[-1]))
    ax.yaxis.set_visible(len(names) == 2)
    for axis, values in (ax.xaxis, xs), (ax.yaxis, ys):
        axis.set_major_locator(MaxNLocator("auto", integer=not (values % 1).any()))

    markers = []
    randomised = [(point, each) for point, each in zip(points, actions, strict=True) if len(each) > 1]
    for k, (point, each) in enumerate(randomised[:_MAX_MARKERS]):
        text = ", ".join(f"P({label}) = {p:.3g}" for label, p in sorted(each.items()))
        markers += ax.plot(*point, "osD^v*"[k % 6], color="black", markerfacecolor="white", label=text)
    _legend(figure, [f"action {label}" for label in labels], markers)
    return figure


def _action_distribution(system: SlottedSystem, numbers: list[float]) -> dict[str, float]:
    """The probability of each action, by its label, in the state whose fields are these numbers."""
    state = with_numbers(system.start, (int(number) if number.is_integer() else number for number in numbers))
    outcomes = ScriptedDraws().outcomes(Calls(system).action, state)
    return {style.literal(action): p for action, p in outcomes if p > _LEAST_PROBABILITY}


def _draw_regions(ax: Axes, x: Floats | Integers, y: Floats | Integers, choices: Floats, labels: Sequence[str]) -> None:
    """`choices[row, column]` is an index into `labels`, or NaN for a state that does not occur."""
    colours = ListedColormap([style.fill(k) for k in range(len(labels))])
    ax.pcolormesh(_edges(x), _edges(y), choices, cmap=colours, vmin=-0.5, vmax=len(labels) - 0.5, rasterized=True)
    ax.grid(False)


def _legend(figure: Figure, labels: Sequence[str], markers: Sequence[Artist] = ()) -> None:
    patches = [Patch(color=style.fill(k), label=label) for k, label in enumerate(labels)]
    figure.legend(handles=[*patches, *markers], loc="outside upper center", ncols=2 if markers else 3, frameon=False)


def _edges(centres: Floats | Integers) -> Floats:
    half = np.diff(centres).min() / 2 if len(centres) > 1 else 0.5
    return np.concatenate([[centres[0] - half], (centres[1:] + centres[:-1]) / 2, [centres[-1] + half]])
