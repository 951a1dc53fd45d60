"""The commands on one model: `aoi solve`, `simulate`, `optimize` and `best`.

The options for printing and plotting results are declared here, and `aoi fit` and `aoi trace` share them.
"""

import functools
import inspect
import math
import re
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from analytic.models.base import Model, Source
    from analytic.solvers.solution import Solution
    from experiments.specs.templates import Template


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


Tail = Annotated[list[float] | None, Option(help="Add the violation probability P(· > X). Repeatable.", metavar="X")]
Quantile = Annotated[list[float] | None, Option(help="Add this quantile. Repeatable.", metavar="Q")]
Form = Annotated[Format, Option("--format", help="How to print the results.")]
Plot = Annotated[Path | None, Option(help="Save a plot: .png, .pdf or .svg.", metavar="FILE")]
Penalties = Annotated[
    list[str] | None,
    Option("--penalty", help="Add the mean of a formula in the age x, such as 'x**2'. Repeatable.", metavar="FORMULA"),
]
_OneSource = Annotated[str | None, Option(help="Only this source: a number, or all for their mixture.", metavar="K")]
_Packets = Annotated[
    float | None,
    Option(help="The run length: a queue's arrivals or a hybrid system's events. By default a million.", metavar="N"),
]
_Slots = Annotated[float | None, Option(help="The run length of a network or a slotted system.", metavar="N")]


def _field(text: str, metavar: str) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="A queue, in place of MODEL", show_default=False)


def _template(
    model: Annotated[
        str | None,
        Argument(
            help="A spec, 'Queue(...)' or 'Network(...)' as in Python; 'FILE.py:function(parameter=value)' that "
            "returns a model of any kind; or a TOML file of the model's fields.",
            metavar="MODEL",
            show_default=False,
        ),
    ] = None,
    arrivals: Annotated[
        list[str] | None, _field("Interarrival times, such as 'exponential(rate=1)'. Repeat for more sources.", "SPEC")
    ] = None,
    service: Annotated[
        str | None, _field("Service times, such as 'erlang(mean=1, order=4)', or a file from aoi fit.", "SPEC")
    ] = None,
    capacity: Annotated[
        str | None, _field("The system capacity, including the packet in service, or inf. By default 1.", "N")
    ] = None,
    preempt: Annotated[str | None, _field("The probability that an arrival preempts service.", "P")] = None,
    replace: Annotated[
        str | None, _field("The probability that an arrival to a full queue replaces the newest waiting packet.", "R")
    ] = None,
    loss: Annotated[str | None, _field("The probability that a served packet is lost.", "E")] = None,
    policy: Annotated[
        str | None, _field("'FILE.py:name(limit=0.5)', or self_preempt, priority, freshest, elapsed_threshold.", "SPEC")
    ] = None,
    deadline: Annotated[str | None, _field("The waiting time after which a packet is discarded.", "T")] = None,
) -> "Template":
    """The model, from MODEL or from a queue's fields one by one. The parameters are the commands' model options."""
    fields = {name: value for name, value in locals().items() if value is not None and name != "model"}

    from experiments.specs.templates import Template, read_model

    if model is not None and fields:
        raise ValueError(f"give either MODEL or the queue's options, not both; put {next(iter(fields))} into the model")
    if model is None and not (arrivals and service):
        raise ValueError("give a MODEL, such as 'Network(success=[0.9, 0.3])', or both --arrivals and --service")
    return Template(fields) if model is None else read_model(model)


def _takes_model(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's first parameter by the options of `_template`, whose result is passed in its place."""
    shared = inspect.signature(_template).parameters
    _, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def run(**options: Any) -> None:
        template = _template(**{name: options.pop(name) for name in shared})
        command(template, **options)

    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (*shared.values(), *own)]
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


@_takes_model
def solve(
    template: "Template",
    tail: Tail = None,
    quantile: Quantile = None,
    penalty: Penalties = None,
    source: _OneSource = None,
    form: Form = Format.table,
    plot: Plot = None,
    method: Annotated[str, Option(help="chain, or mfq for the paper's algorithm.", metavar="NAME")] = "chain",
) -> None:
    """Compute the exact distributions of a model's age and peak age.

    Example: aoi solve 'Queue(exponential(rate=2), erlang(mean=1, order=2), servers=2)' --tail 5 --quantile 0.99
    """
    import analytic
    from analytic.errors import InfiniteAge
    from experiments.cli.terminal import Output

    model = template.build()
    sources = _sources(model, source)
    output = Output(form, plot, tail, quantile, penalty)
    results: list[Solution] = []
    for asked in sources:
        try:
            results.append(results[0].for_source(asked) if results else analytic.solve(model, method, asked))
        except InfiniteAge as error:
            raise InfiniteAge(f"source {asked}: {error}" if len(sources) > 1 else error) from None
    output.show(results)
    output.draw(results)


@_takes_model
def simulate(
    template: "Template",
    tail: Tail = None,
    quantile: Quantile = None,
    penalty: Penalties = None,
    source: _OneSource = None,
    form: Form = Format.table,
    plot: Plot = None,
    packets: _Packets = None,
    slots: _Slots = None,
    seed: Annotated[int | None, Option(help="The random seed. By default drawn and shown.", metavar="N")] = None,
    engine: Annotated[str, Option(help="auto, simpy or compiled.", metavar="NAME")] = "auto",
    precision: Annotated[
        float | None,
        Option(help="Run until the mean AoI (of --source, or 0) has this relative precision.", metavar="FRACTION"),
    ] = None,
    max_packets: Annotated[
        float, Option(help="The longest run for --precision, in packets or slots.", metavar="N")
    ] = 100_000_000,
    log: Annotated[Path | None, Option(help="Write the served packets as a log for aoi trace.", metavar="FILE")] = None,
) -> None:
    """Estimate a model's ages by simulation, with 95 % confidence intervals.

    Example: aoi simulate 'Network(success=[0.9, 0.3], policy=whittle)' --penalty 'x**2' --seed 1
    """
    from experiments.cli.terminal import Output, progress_bar
    from simulate.run import run, run_length

    model = template.build()
    sources = _sources(model, source)
    output = Output(form, plot, tail, quantile, penalty)
    length: dict[str, Any] = {model.unit: run_length(model, packets, slots, default=1_000_000)}
    if log:
        from experiments.measurements.logs import log_writer
    with log_writer(log) if log else nullcontext() as writer, progress_bar("simulating") as advance:
        sample = run(
            model,
            **length,
            seed=seed,
            engine=engine,
            source=sources[0],
            precision=precision,
            max_packets=max_packets,  # type: ignore[arg-type]  # a float, so that 1e9 can be written
            log=writer,
            progress=advance,
        )
    results = [sample.for_source(source) for source in sources]
    measured = f"{sample.slots:,} slots" if sample.slots else f"{sample.packets:,} packets"
    output.show(results, f"{measured}, seed {sample.seed}, {sample.engine} engine; 95 % intervals")
    output.draw(results)


@_takes_model
def optimize(
    template: "Template",
    over: Annotated[
        str,
        Option(
            help="p, r, another field, a parameter of a policy or a distribution, or a variable in a spec.",
            metavar="NAME=LOW:HIGH",
        ),
    ],
    objective: Annotated[
        str, Option(help="mean, peak, tail:X for P(age > X), quantile:Q or penalty:FORMULA; or peak-tail:X and so on.")
    ] = "mean",
    source: Annotated[str, Option(help="Whose age to minimise: a number, or all.", metavar="K")] = "0",
    packets: _Packets = None,
    slots: _Slots = None,
    seed: Annotated[int, Option(help="The seed of the search; the final run uses N + 1.", metavar="N")] = 0,
    form: Form = Format.table,
) -> None:
    """Find the parameter value with the lowest age.

    Example: aoi optimize 'Queue(exponential(rate=2), erlang(mean=1, order=2))' --over p=0:1
    """
    from analytic.results import COLUMNS, bounds
    from experiments import optimization
    from experiments.cli.terminal import Output, progress_bar
    from experiments.specs.penalties import parse_objective

    name, low, high = _parse_range(over)
    template.vary(name)
    target, chosen_source = parse_objective(objective), _parse_source(source)
    with progress_bar("searching") as advance:
        found = optimization.optimize(
            lambda x: template.build({name: x}),
            low,
            high,
            target,
            source=chosen_source,
            whole=template.is_integer(name),
            packets=packets,
            slots=slots,
            seed=seed,
            progress=advance,
        )
    title = f"Best {name} = {found.best:.{8 if found.method == 'exact' else 4}g}"
    if found.best in (low, high):
        title += ", at the end of the range"
    if found.method == "simulate":
        title += "; its value is from an independent run"
    column = f"{name} " if name in ("method", *COLUMNS) else name  # the space keeps the column names distinct
    row = (chosen_source, target.quantity, target.statistic, target.at, *bounds(found.value))
    Output(form).show_row({"method": found.method, column: found.best}, row, title)


@_takes_model
def best(
    template: "Template",
    penalty: Annotated[
        str | None, Option(help="Minimise the mean of this formula in the age x, such as 'x**2'.", metavar="FORMULA")
    ] = None,
    budget: Annotated[
        list[str] | None,
        Option(help="An upper limit on the mean of a slotted system's measure. Repeatable.", metavar="MEASURE=LIMIT"),
    ] = None,
    form: Form = Format.table,
    plot: Plot = None,
) -> None:
    """Compute the optimal policy's mean age, and plot its decisions.

    Example: aoi best 'Network(success=[0.9, 0.3])' --plot decisions.png
    """
    import analytic
    from analytic.errors import OnlyBounded
    from analytic.results import bounds, penalty_statistic
    from experiments.cli.terminal import Output
    from experiments.specs.penalties import Penalty

    model = template.build()
    function = None if penalty is None else Penalty(penalty)
    output = Output(form, plot)
    key = (model.reported_sources[-1], "aoi", penalty_statistic(function) if function else "mean", math.nan)
    try:
        found = analytic.best_policy(model, function, budget=_parse_budget(budget or []))
    except OnlyBounded as error:
        warnings.warn(f"{error}{'; no map is drawn' if plot else ''}", stacklevel=1)
        row = (*key, *bounds(error.bound))
        output.show_row({"method": "bound"}, row, "A lower bound: no policy does better, and the best may do worse")
    else:
        output.show_row({"method": "best"}, (*key, *bounds(found)), "The best policy, with its numerical error")
        output.draw(found)


def _parse_budget(texts: list[str]) -> dict[str, float]:
    from experiments.specs.expressions import at_key, evaluate, parse

    limits: dict[str, float] = {}
    for text in texts:
        name, _, limit = (part.strip() for part in text.rpartition("="))
        if not name:
            raise ValueError(f"write --budget as MEASURE=LIMIT, such as sending=0.3, not {text!r:.60}")
        if name in limits:
            raise ValueError(f"--budget is given twice for {name}")
        with at_key("--budget"):
            limits[name] = evaluate(parse(limit), {})
    return limits


def _parse_source(text: str) -> "Source":
    if text.strip().lower() == "all":
        return "all"
    if not text.strip().isdecimal():
        raise ValueError(f"--source must be a source's number, from 0, or all; got {text!r:.60}")
    return int(text)


def _sources(model: "Model", asked: str | None) -> "tuple[Source, ...]":
    return model.reported_sources if asked is None else (_parse_source(asked),)


def _parse_range(text: str) -> tuple[str, float, float]:
    from experiments.specs.expressions import at_key, evaluate, parse

    if not (found := re.fullmatch(r"\s*(?P<name>\w+)\s*=(?P<low>[^:]+):(?P<high>[^:]+)", text)):
        raise ValueError(f"write --over as NAME=LOW:HIGH, such as p=0:1, not {text!r:.60}")
    with at_key("--over"):
        return found["name"], evaluate(parse(found["low"]), {}), evaluate(parse(found["high"]), {})
