"""The commands that read measurements: `aoi fit` and `aoi trace`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from experiments.cli.model_commands import Form, Format, Penalties, Plot, Quantile, Tail

_Decimal = Annotated[str | None, Option(help="The decimal mark, if ambiguous: point or comma.", metavar="MARK")]
_Encoding = Annotated[str | None, Option(help="A legacy code page, such as cp1251.", metavar="NAME")]
_Where = Annotated[
    str | None, Option(help="""The rows to read, such as 'metric == "rtt" and size < 100'.""", metavar="CONDITION")
]


def fit(
    file: Annotated[Path, Argument(help="Output of ping or fping, a table, or bare numbers; - for standard input.")],
    column: Annotated[str | None, Option(help="The delays: a name, number from 1, or formula.", metavar="NAME")] = None,
    order: Annotated[
        int | None, Option(help="The most phases to use. By default 50, more for nearly constant delays.", metavar="N")
    ] = None,
    method: Annotated[str, Option(help="em (maximum likelihood) or moments (moment matching).", metavar="NAME")] = "em",
    out: Annotated[Path | None, Option(help="Save the fit, for --service or --arrivals.", metavar="FILE.json")] = None,
    form: Form = Format.table,
    plot: Plot = None,
    decimal: _Decimal = None,
    encoding: _Encoding = None,
    weights: Annotated[str | None, Option(help="The column of counts, in a histogram.", metavar="COLUMN")] = None,
    host: Annotated[str | None, Option(help="Which host, if ping's output has several.", metavar="NAME")] = None,
    where: _Where = None,
) -> None:
    """Fit a phase-type distribution to measured delays.

    Example: aoi fit ping.txt --out link.json --plot link.png
    """
    import pandas as pd

    import analytic
    from experiments.cli.terminal import Output, print_table
    from experiments.measurements.delays import fit_report, read_delays
    from experiments.storage import check_replaceable, save_fit

    output = Output(form, plot)
    if out:
        if out.suffix.lower() != ".json":
            raise ValueError(f"end the name {out.name!r} with .json, by which --service knows a fit")
        check_replaceable(out, "fit")
    delays = read_delays(file, column, decimal, encoding, host, where, weights)
    fitted = analytic.fit(delays.samples, order, method, weights=delays.weights)
    report = fit_report(fitted, delays)
    if form == "table":
        lines = [(name, "unknown" if value is None else value) for name, value in report.items()]
        lines += [("branch", part) for part in repr(fitted).split(" + ")]
        print_table(pd.DataFrame(lines, columns=["measure", "value"]))
    else:
        print_table(pd.DataFrame([report]), form)
    if out:
        save_fit(out, fitted, report)
    output.draw(fitted, samples=delays.samples, weights=delays.weights, unit=delays.unit)


def trace(
    file: Annotated[Path, Argument(help="A table with a row for each packet; - for standard input.")],
    receiver: Annotated[Path | None, Argument(help="The receiver's log, if FILE is only the sender's.")] = None,
    generated: Annotated[
        str | None, Option(help="Generation times: a column, or a formula of columns.", metavar="NAME")
    ] = None,
    received: Annotated[str | None, Option(help="Reception times, likewise; empty if lost.", metavar="NAME")] = None,
    source: Annotated[str | None, Option(help="The column that identifies the source.", metavar="NAME")] = None,
    tail: Tail = None,
    quantile: Quantile = None,
    penalty: Penalties = None,
    form: Form = Format.table,
    plot: Plot = None,
    decimal: _Decimal = None,
    encoding: _Encoding = None,
    sequence: Annotated[str | None, Option(help="The column on which two logs are joined.", metavar="NAME")] = None,
    where: _Where = None,
) -> None:
    """Measure the age from a log of generation and reception times.

    Example: aoi trace log.csv --generated sent --received seen --source device --tail 500

    Example: aoi trace log.csv --generated 'sec + nanosec / 1e9' --where 'topic == "gps"'
    """
    from experiments.cli.terminal import Output
    from experiments.measurements import logs

    output = Output(form, plot, tail, quantile, penalty)
    log = logs.trace(
        file,
        generated,
        received,
        source,
        decimal=decimal,
        encoding=encoding,
        receiver=receiver,
        sequence=sequence,
        where=where,
    )
    output.show(list(log.sources.values()), log.summary)
    output.draw(log)
