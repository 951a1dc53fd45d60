"""The commands that run many models: `aoi study`, `reproduce` and `check`. Each returns whether a part failed."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_Workers = Annotated[int | None, Option(help="The number of local processes. By default one per core.", metavar="N")]
_MAX_RANKING_ROWS = 60


def study(
    file: Annotated[Path, Argument(help="The study, in TOML.")],
    out: Annotated[Path, Option(help="The folder for results. A stopped study resumes from it.", metavar="DIR")],
    workers: _Workers = None,
    scheduler: Annotated[
        str | None, Option(help="Run on this Dask scheduler, not on local processes.", metavar="ADDRESS")
    ] = None,
) -> bool:
    """Compare models over a grid of parameters, exactly and by simulation.

    Example: aoi study examples/threshold.toml --out threshold
    """
    from experiments.cli.terminal import print_message, print_table, progress_bar
    from experiments.studies.study import run_study

    try:
        with progress_bar("runs", counted=True) as advance:
            finished = run_study(file, out, workers, scheduler, advance)
    except KeyboardInterrupt:
        print_message("Stopped. Finished runs are kept, and the same command resumes.")
        raise
    rows = len(finished.ranking)
    extent = f" (the first {_MAX_RANKING_ROWS} of {rows:,} rows)" if rows > _MAX_RANKING_ROWS else ""
    print_table(finished.ranking.head(_MAX_RANKING_ROWS), title=f"Ranking{extent}")
    print_message(f"Wrote results.csv, manifest.json and report.html into {out}")
    if finished.failures:
        print_message(f"error: {finished.failures:,} of the results failed (see the note column); the rest are kept")
    return bool(finished.failures)


def reproduce(
    out: Annotated[Path, Option(help="The folder to write.", metavar="DIR")] = Path("results"),
    only: Annotated[
        str | None, Option(help="A comma-separated subset of table1, fig2, fig6 … fig12.", metavar="NAMES")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Short runs and coarse grids.")] = False,
    seed: Annotated[int, Option(help="The seed of the simulations.", metavar="N")] = 1,
    engine: Annotated[str, Option(help="simpy, or compiled for runs 30 times as long.", metavar="NAME")] = "simpy",
    workers: _Workers = None,
) -> bool:
    """Regenerate the paper's table and figures, and say whether solver and simulator agree.

    Example: aoi reproduce --quick --only table1,fig6 --out draft
    """
    from experiments.cli.terminal import progress_bar
    from experiments.paper.reproduction import Reproduction, headline

    plan = Reproduction(out, only, quick, seed, engine)
    with progress_bar("runs", counted=True) as advance:
        verdicts = plan.run(workers, advance)
    for verdict in verdicts:
        if not verdict.holds:
            print(verdict)
    print(headline(verdicts), f"See {out / 'README.md'}.")
    return any(verdict.numerical and not verdict.holds for verdict in verdicts)


def check(
    solver: Annotated[
        str | None, Option(help="Your solver: takes a Queue, returns a result or None.", metavar="FILE.py:FUNCTION")
    ] = None,
    save: Annotated[Path | None, Option(help="Store the solver's values as a baseline.", metavar="FILE")] = None,
    against: Annotated[Path | None, Option(help="Also compare with a stored baseline.", metavar="FILE")] = None,
    quick: Annotated[bool, Option("--quick", help="Run only a fifth of the test cases.")] = False,
    case: Annotated[int | None, Option(help="Run only this test case.", metavar="N")] = None,
    wider: Annotated[
        bool, Option("--wider", help="Also test your solver on networks, multi-server queues, hops and so on.")
    ] = False,
    workers: _Workers = None,
) -> bool:
    """Cross-check a solver against a second one, closed forms, invariants and simulation.

    Example: aoi check --solver mine.py:solve --against baseline.json
    """
    from experiments.checks.check import Check
    from experiments.cli.terminal import progress_bar

    plan = Check(solver, save, against, quick, case, wider)
    with progress_bar("models", counted=True) as advance:
        report = plan.run(workers, advance)
    print(*report.lines, sep="\n")
    return report.failed
