"""The best action of a slotted system, drawn over its state."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from analytic.model.slotted_system import SlottedSystem
from analytic.model.system_calls import Calls, names_in, with_numbers
from analytic.solvers.best.result import Best
from analytic.solvers.slotted_system.scripted_luck import ScriptedLuck
from experiments.plots import style
from experiments.plots.regions import legend, regions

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
    outcomes = ScriptedLuck().outcomes(Calls(system).action, state)
    return {style.literal(action): chance for action, chance in outcomes if chance > _VISIBLE}
