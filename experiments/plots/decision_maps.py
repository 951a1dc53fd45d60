"""Who transmits under the best policy of a network."""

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

# A map in which each cell has the colour of the choice that is made there.


def regions(ax: Axes, x: Floats | Integers, y: Floats | Integers, choices: Floats, labels: Sequence[str]) -> None:
    """`choices[row, column]` is the number of a label, or NaN for a state that does not occur."""
    colours = ListedColormap([style.fill(k) for k in range(len(labels))])
    ax.pcolormesh(_edges(x), _edges(y), choices, cmap=colours, vmin=-0.5, vmax=len(labels) - 0.5, rasterized=True)
    ax.grid(False)


def legend(figure: Figure, labels: Sequence[str], marks: Sequence[Artist] = ()) -> None:
    patches = [Patch(color=style.fill(k), label=label) for k, label in enumerate(labels)]
    figure.legend(handles=[*patches, *marks], loc="outside upper center", ncols=2 if marks else 3, frameon=False)


def _edges(centres: Floats | Integers) -> Floats:
    half = np.diff(centres).min() / 2 if len(centres) > 1 else 0.5
    return np.concatenate([[centres[0] - half], (centres[1:] + centres[:-1]) / 2, [centres[-1] + half]])


# When the best policy of a queue preempts.

_CELLS = 200


def queue_map(best: Best) -> Figure:
    ages, times = (np.linspace(0, reach, _CELLS) for reach in best.reach)
    preempts = np.full((len(times), len(ages)), np.nan)
    for row, column in np.argwhere(times[:, None] <= ages):  # no packet is older than the monitor's
        state = State(source=0, serving=0, newest=-1, count=1, capacity=1, elapsed=times[row], age=ages[column])
        preempts[row, column] = best.policy(state).preempt > 0.5
    figure, (ax,) = style.panels(1, 1, size=(5.6, 3.8))
    labels = ["drop the arrival", "preempt"]
    regions(ax, ages, times, preempts, labels)
    ax.set(xlabel="age at the monitor", ylabel="time in service so far", xlim=(0, None), ylim=(0, None))
    legend(figure, labels)
    return figure


_MAX_AGES = 60  # along an axis; a longer one has cells of several ages


def network_map(best: Best) -> Figure:
    """Over the ages of sources 0 and 1. With more sources there is a panel for each of a few ages of the others."""
    network = cast(Network, best.model)
    count = len(network.success)
    across = _ages(best.reach[0])
    upward = _ages(best.reach[1]) if count > 1 else np.ones(1, int)
    others = np.unique(np.geomspace(1, max(min(best.reach[2:]) / 2, 1), 3).round().astype(int)) if count > 2 else [1]
    success = np.array([link.success.max() for link in network.links])

    def senders(*ages: int) -> tuple[int, ...]:
        slot = Slot(np.array(ages[:count]), np.zeros(count, int), network.given_weights, success, time=0)
        return tuple(np.flatnonzero(best.policy(slot).values > 0).tolist())

    maps = [[[senders(x, y, *[other] * count) for x in across] for y in upward] for other in others]
    choices = sorted({cell for rows in maps for row in rows for cell in row})
    labels = [_transmitting(choice) for choice in choices]
    figure, axes = style.panels(1, len(maps), size=(5.2, 4.2) if len(maps) == 1 else (3.6, 3.4), sharey=True)
    for ax, rows, other in zip(axes, maps, others, strict=True):
        regions(ax, across, upward, np.array([[choices.index(cell) for cell in row] for row in rows]), labels)
        ax.set_xlabel("age of source 0 (slots)")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        if count > 2:
            ax.set_title(f"{'source 2' if count == 3 else 'each other source'} at age {other}", fontsize=10)
    axes[0].set_ylabel("age of source 1 (slots)")
    axes[0].yaxis.set_visible(count > 1)
    figure.supxlabel(_conditions(network), fontsize=9)
    legend(figure, labels)
    return figure


def _ages(reach: float) -> Integers:
    return np.unique(np.linspace(1, max(reach, 2), _MAX_AGES).round().astype(int))


def _transmitting(sources: tuple[int, ...]) -> str:
    if len(sources) > 1:
        return f"sources {', '.join(map(str, sources))} transmit"
    return f"source {sources[0]} transmits" if sources else "none transmits"


def _conditions(network: Network) -> str:
    markov = any(len(link.success) > 1 for link in network.links)
    return "when every source has a new packet" + (" and its channel is at its best" if markov else "")


# The best action of a slotted system, drawn over its state.

_VISIBLE = 1e-6  # a coin with a smaller chance is not shown
_MAX_NOTES = 12


def slotted_system_map(best: Best) -> Figure:
    """A cell for each state, as far as the policy mostly goes. One with a coin toss has the likelier action."""
    system = best.model
    assert isinstance(system, SlottedSystem)
    names = names_in(system.start)
    if len(names) > 2:
        raise ValueError(f"the best action is drawn over one or two fields, but this state has {len(names)}")
    states = best.policy.keywords["fields"].T
    states = states[(np.abs(states) <= np.array(best.reach) + 1).all(axis=1)]
    chances = [_chances(system, numbers) for numbers in states.tolist()]
    labels = sorted({label for each in chances for label in each})

    points = np.pad(states, ((0, 0), (0, 2 - len(names))))
    (across, columns), (upward, rows) = (np.unique(values, return_inverse=True) for values in points.T)
    cells = np.full((len(upward), len(across)), np.nan)
    cells[rows, columns] = [labels.index(max(each, key=each.__getitem__)) for each in chances]
    figure, (ax,) = style.panels(1, 1, size=(5.6, 3.6 if len(names) == 2 else 1.3))
    regions(ax, across, upward, cells, labels)
    ax.set(xlabel=style.literal(names[0]), ylabel=style.literal(names[-1]))
    ax.yaxis.set_visible(len(names) == 2)
    for axis, values in (ax.xaxis, across), (ax.yaxis, upward):
        axis.set_major_locator(MaxNLocator("auto", integer=not (values % 1).any()))

    marks = []
    tosses = [(point, each) for point, each in zip(points, chances, strict=True) if len(each) > 1]
    for k, (point, each) in enumerate(tosses[:_MAX_NOTES]):
        text = ", ".join(f"{label} with chance {chance:.3g}" for label, chance in sorted(each.items()))
        marks += ax.plot(*point, "osD^v*"[k % 6], color="black", markerfacecolor="white", label=text)
    legend(figure, [f"action {label}" for label in labels], marks)
    return figure


def _chances(system: SlottedSystem, numbers: list[float]) -> dict[str, float]:
    """Of the policy's actions in the state with these numbers, by their labels."""
    state = with_numbers(system.start, (int(number) if number.is_integer() else number for number in numbers))
    outcomes = ScriptedDraws().outcomes(Calls(system).action, state)
    return {style.literal(action): chance for action, chance in outcomes if chance > _VISIBLE}


# The best policy of each kind of model, drawn over its states.


def decision_map(best: Best) -> Figure:
    if not math.isfinite(best.value):
        raise ValueError("every policy has an infinite value here, so there is no decision map")
    match best.model:
        case Queue():
            return queue_map(best)
        case Network():
            return network_map(best)
    return slotted_system_map(best)
