"""A study's definition, and `define`, which reads it from the settings of a TOML file or a dictionary.

The grid has two kinds of variable. An *axis* is a list of values, and the points of the grid are the Cartesian product
of the axes. A *formula* is computed from other variables, and adds no points.
"""

import graphlib
import itertools
import keyword
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from analytic import validation
from analytic.models.base import Model
from analytic.results import COLUMNS, QUANTITIES, penalty_statistic
from analytic.results import Penalty as PenaltyFunction
from experiments.specs import expressions
from experiments.specs.expressions import at_key, normal_name
from experiments.specs.penalties import Penalty
from experiments.specs.templates import Template
from simulate.run import ENGINES, MAX_PACKETS

SIMULATE, BEST = "simulate", "best"
SOLVERS = {"exact": "chain", "mfq": "mfq"}  # each exact method of a study, and its name in `solve`
_METHODS = (*SOLVERS, SIMULATE, BEST)
_MAX_RUNS = 200_000

MODEL = "queue"  # the table's column of the models' names, whatever their kind
DIFFERENCES = ["difference", "difference_low", "difference_high"]
_RESERVED = {MODEL, "method", "note", *COLUMNS, *DIFFERENCES, *expressions.CONSTANTS}
_SECTIONS = ("queues", "networks", "models")

# The validator of each key that holds one value, and of the elements of each key that holds a list.
_SCALAR_KEYS: dict[str, Callable[[Any], Any]] = {
    "seed": partial(validation.integer, "seed", least=0),
    "packets": partial(validation.integer, "packets", least=1, most=MAX_PACKETS),
    "slots": partial(validation.integer, "slots", least=1, most=MAX_PACKETS),
    "replications": partial(validation.integer, "replications", least=1, most=_MAX_RUNS),
    "engine": partial(validation.one_of, "engine", known=ENGINES),
}
_LIST_KEYS: dict[str, Callable[[Any], Any]] = {
    "methods": partial(validation.one_of, "method", known=_METHODS),
    "quantities": partial(validation.one_of, "quantity", known=QUANTITIES),
    "tail": partial(validation.non_negative, "tail"),
    "quantile": partial(validation.probability, "quantile"),
    "penalty": lambda given: given if callable(given) else Penalty(given),
}

Point = dict[str, float]  # the value of every variable of the grid
Setting = tuple[float, ...]  # the values of only those variables that one model uses


@dataclass(frozen=True)
class Request:
    """The statistics to compute at each point, and the seed, length and engine of the simulations."""

    seed: int = 0
    packets: int = 100_000
    engine: str = "auto"
    tail: Sequence[float] = ()
    quantile: Sequence[float] = ()
    quantities: Sequence[str] = QUANTITIES
    second_moment: bool = False
    slots: int = 100_000
    penalty: Sequence[PenaltyFunction] = ()


@dataclass(frozen=True)
class Grid:
    """The points at which a study evaluates its models.

    Variables keep the user's spelling here, while specs use Python's normal form of a name, in which µ becomes μ.

    Attributes:
        points: The value of every variable at each point.
        formulas: For each formula, the axes on which it depends.
    """

    points: Sequence[Point]
    formulas: Mapping[str, Collection[str]] = field(default_factory=dict)

    @property
    def variables(self) -> list[str]:
        return list(self.points[0])

    @property
    def axes(self) -> list[str]:
        return [name for name in self.variables if name not in self.formulas]

    def named(self, names_in_specs: Collection[str]) -> list[str]:
        """The variables to which specs refer by these normalised names."""
        return [name for name in self.variables if normal_name(name) in names_in_specs]

    def underlying_axes(self, variables: Iterable[str]) -> list[str]:
        """The axes on which any of the variables depends, directly or through formulas."""
        used = {axis for name in variables for axis in self.formulas.get(name, [name])}
        return [axis for axis in self.axes if axis in used]


@dataclass(frozen=True)
class Study:
    """Named models, a grid of points, and what to compute at each point.

    Attributes:
        baseline: The name of the model with which the others are compared.
        budget: The upper limit on each measure, as a formula of the grid's variables. It constrains the method "best",
            and the ranking leaves out points that exceed it.
        units: The units of the models' run lengths: "packets", "slots" or both.
    """

    models: Mapping[str, Template]
    grid: Grid
    methods: Sequence[str] = ("exact", SIMULATE)
    replications: int = 1
    baseline: str | None = None
    request: Request = field(default_factory=Request)
    budget: Mapping[str, expressions.Expression] = field(default_factory=dict)
    units: Collection[str] = ()

    def variables_of(self, name: str) -> list[str]:
        """The grid's variables that this model or the budget uses."""
        return self.grid.named(self.models[name].variables.union(*map(expressions.variables_in, self.budget.values())))

    def axes_of(self, name: str) -> list[str]:
        """The axes on which this model or the budget depends."""
        return self.grid.underlying_axes(self.variables_of(name))

    def settings_of(self, name: str) -> list[Setting]:
        """The model's setting at each point of the grid. Points with equal settings give the same model."""
        used = self.variables_of(name)
        return [tuple(point[variable] for variable in used) for point in self.grid.points]

    def points_of(self, name: str) -> dict[Setting, Point]:
        """One point for each distinct setting."""
        return dict(zip(self.settings_of(name), self.grid.points, strict=True))

    def budget_at(self, point: Point) -> dict[str, float]:
        return {
            measure: validation.number(f"the limit on {measure}", expressions.evaluate(limit, point))
            for measure, limit in self.budget.items()
        }


def product(**axes: Sequence[float] | np.ndarray) -> list[Point]:
    """The Cartesian product of the axes, with values rounded as those of a range are."""
    return _combinations({name: _rounded(axis) for name, axis in axes.items()})


def point_text(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in point.items())


def define(settings: Mapping[str, Any], folder: Path) -> Study:
    """Build a study, checking all that can be checked before any work starts. Files are relative to `folder`."""
    values = _checked_values(settings)
    methods = values.pop("methods", Study.methods)
    replications = values.pop("replications", Study.replications)
    sections = _sections(settings)
    models = {name: _template(section, name, fields, folder) for name, (section, fields) in sections.items()}
    runs = len(models) * sum(replications if method == SIMULATE else 1 for method in methods)
    grid = _read_grid(_table("grid", settings["grid"]) if settings.get("grid") else {}, runs)
    baseline = next(iter(models)) if len(models) > 1 else None
    if "baseline" in settings:
        with at_key("baseline"):
            baseline = validation.one_of("model", settings["baseline"], models)
    study = Study(models, grid, methods, replications, baseline, Request(**values))
    if "budget" in settings:
        with at_key("budget"):
            study = _with_budget(study, settings["budget"])
    units = set()
    for name, (section, _) in sections.items():
        with at_key(f"{section}.{name}"):
            units.add(_first_valid_model(study, name).unit)
            if section == "networks" and set(study.request.quantities) <= {"delay", "wait"}:
                raise ValueError("a network has no delay or wait; add aoi, peak or packets to quantities")
    study = replace(study, units=sorted(units))
    _check_all_is_used(study, settings)
    return study


def _checked_values(settings: Mapping[str, Any]) -> dict[str, Any]:
    values = {}
    for key, value in settings.items():
        validation.one_of("key", key, [*_SCALAR_KEYS, *_LIST_KEYS, "baseline", "budget", "grid", *_SECTIONS])
        with at_key(key):
            if key in _SCALAR_KEYS:
                values[key] = _SCALAR_KEYS[key](value)
            elif key in _LIST_KEYS:
                values[key] = tuple(dict.fromkeys(map(_LIST_KEYS[key], _as_list(value))))
                if not values[key] and key in ("methods", "quantities"):
                    raise ValueError("the list is empty")
    penalties = values.get("penalty", ())
    if len(set(map(penalty_statistic, penalties))) < len(penalties):
        raise ValueError("penalty: two functions have the same name, so their rows could not be told apart")
    return values


def _table(key: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or not value:
        raise ValueError(
            f"{key} must be a table with at least one entry, under a heading such as [queues.NAME] or [grid]"
        )
    return value


def _sections(settings: Mapping[str, Any]) -> dict[str, tuple[str, Any]]:
    """The section and the fields of each model, by its name."""
    found: dict[str, tuple[str, Any]] = {}
    for section in [key for key in settings if key in _SECTIONS] or ["queues"]:
        for name, fields in _table(section, settings.get(section)).items():
            if str(name) in found:
                nouns = found[str(name)][0].removesuffix("s"), section.removesuffix("s")
                raise ValueError(f"{section}.{name}: a {nouns[0]} and a {nouns[1]} have that name; rename one")
            found[str(name)] = section, fields
    return found


def _template(section: str, name: str, fields: Any, folder: Path) -> Template:
    with at_key(f"{section}.{name}"):
        if section == "models" and not isinstance(fields, Mapping):
            fields = {"model": fields}
        _table("a model", fields)
        if section == "models" and "model" not in fields:
            raise ValueError('model must be given, as in model = "FILE.py:function(parameter=value)"')
        if section == "networks" and not fields.keys() & {"success", "model"}:
            raise ValueError("success must be given: a list with an entry for each source")
        if section == "queues" and "success" in fields:
            raise ValueError(f"success is a field of a network; write the heading as [networks.{name}]")
        return Template(fields, folder)


def _with_budget(study: Study, given: Any) -> Study:
    """Also adds the measures to the requested quantities, since the ranking needs them."""
    if not isinstance(given, Mapping):
        raise ValueError("write an upper limit for each measure, as in budget = { sending = 0.3 }")
    budget = {str(measure): expressions.parse(str(limit)) for measure, limit in given.items()}
    quantities = tuple(dict.fromkeys([*study.request.quantities, "measure"]))
    study = replace(study, budget=budget, request=replace(study.request, quantities=quantities))
    for point in study.grid.points:
        study.budget_at(point)
    return study


def _first_valid_model(study: Study, name: str) -> Model:
    """A model that is invalid at some points fails only there. If it is invalid at all points, that is an error."""
    errors = []
    for point in study.points_of(name).values():
        try:
            with warnings.catch_warnings(action="ignore"):  # they become notes when the point is run
                model = study.models[name].build(point)
        except ValueError as error:
            errors.append(str(error))
        else:
            for measure in study.budget:
                if not (measures := getattr(model, "measures", None)):
                    raise ValueError(f"the budget limits {measure}, but this {model.noun} has no measures")
                validation.one_of("measure in the budget", measure, measures)
            return model
    raise ValueError(errors[0])


def _check_all_is_used(study: Study, settings: Mapping[str, Any]) -> None:
    """Refuse a top-level key that has slipped under [grid], and warn of unused axes and run lengths."""
    used = {variable for name in study.models for variable in (*study.variables_of(name), *study.axes_of(name))}
    for name in study.grid.variables:
        if name not in used and (name in _SCALAR_KEYS or name in _LIST_KEYS or name in ("baseline", "budget")):
            raise ValueError(f"{name} is under [grid], where it has no effect; move it above the first heading")
        if name not in used and name in study.grid.axes:
            warnings.warn(f"grid.{name} is used by no model", stacklevel=5)
    for unit in {"packets", "slots"}.intersection(settings).difference(study.units):
        (wanted,) = study.units
        warnings.warn(f"{unit} has no effect on these models; the length of their runs is {wanted}", stacklevel=5)


def _as_list(value: Any) -> list[Any]:
    """A single value counts as a list of one."""
    return list(value) if isinstance(value, (list, tuple, range, np.ndarray)) else [value]


def _read_grid(table: Mapping[str, Any], runs_per_point: int) -> Grid:
    """The grid of the [grid] table. Formulas may use one another, in any order."""
    spelled: dict[str, str] = {}
    axes: dict[str, list[float]] = {}
    formulas: dict[str, expressions.Expression] = {}
    for name, given in table.items():
        with at_key(f"grid.{name}"):
            if not str(name).isidentifier() or keyword.iskeyword(name) or normal_name(name) in _RESERVED:
                raise ValueError("that name is reserved or is no variable name; choose another")
            if (other := spelled.setdefault(normal_name(name), name)) != name:
                raise ValueError(f"in a spec that name is the same as {other}; choose another")
            if isinstance(given, str):
                formulas[name] = expressions.parse(given)
            else:
                axes[name] = _axis(given)
    if (runs := runs_per_point * math.prod(map(len, axes.values()))) > _MAX_RUNS:
        raise ValueError(
            f"the study has {runs:,} runs (points × models × methods and replications), past the limit of {_MAX_RUNS:,}"
        )

    inputs = {
        name: [spelled[used] for used in expressions.variables_in(formula) if used in spelled]
        for name, formula in formulas.items()
    }
    points = _combinations(axes)
    formula_axes: dict[str, set[str]] = {}
    for name in _topological_order(inputs):
        formula_axes[name] = {axis for used in inputs[name] for axis in formula_axes.get(used, [used])}
        with at_key(f"grid.{name}"):
            for point in points:
                point[name] = validation.number("the formula", expressions.evaluate(formulas[name], point))
                if math.isnan(point[name]):
                    raise ValueError("the formula gives NaN")
    return Grid([{name: point[name] for name in (*axes, *formulas)} for point in points], formula_axes)


def _topological_order(inputs: Mapping[str, list[str]]) -> list[str]:
    try:
        return [name for name in graphlib.TopologicalSorter(inputs).static_order() if name in inputs]
    except graphlib.CycleError as error:
        raise ValueError(f"grid: the formulas depend on each other in a cycle: {' → '.join(error.args[1])}") from None


def _combinations(axes: Mapping[str, Sequence[float]]) -> list[Point]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _rounded(values: Iterable[float]) -> list[float]:
    """Twelve digits are kept, so that a range gives 0.3 and not 0.30000000000000004."""
    return [value if isinstance(value, int) else float(f"{value:.12g}") for value in values]


def _axis(given: Any) -> list[float]:
    values = _range(given) if isinstance(given, Mapping) else _as_list(given)
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not values or any(math.isnan(validation.number("each value", value)) for value in values):
        raise ValueError("the list is empty or holds a NaN")
    return list(dict.fromkeys(values))


def _range(table: Mapping[str, Any]) -> list[float]:
    for key in table:
        validation.one_of("key", key, ("from", "to", "points", "log"))
    log = table.get("log", False)
    if not table.keys() >= {"from", "to", "points"} or not isinstance(log, bool):
        raise ValueError("write a range as { from = 0.1, to = 10, points = 11 }, with log = true if wanted")
    check = validation.positive if log else validation.number
    first, last = check("from", table["from"]), check("to", table["to"])
    if not math.isfinite(first + last):
        raise ValueError("a range needs finite ends")
    count = validation.integer("points", table["points"], 1, _MAX_RUNS)
    return _rounded(np.geomspace(first, last, count) if log else np.linspace(first, last, count))
