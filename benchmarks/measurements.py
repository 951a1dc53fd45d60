"""Benchmarks of `fit` against PhaseDist, and of `trace` against Polars."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from analytic import Queue, exponential, fit
from benchmarks.harness import Bench, fresh, middle, table
from benchmarks.timing import timed
from experiments import trace
from experiments.measurements.delays import read_delays
from experiments.measurements.logs import log_writer
from simulate import run


class _Cost(NamedTuple):
    seconds: float
    megabytes: float


def _against_phasedist(bench: Bench, folder: Path) -> Iterator[tuple[Any, ...]]:
    log = pd.read_csv(folder / "umts-updates.csv", sep=";")
    samples = {name: read_delays(folder / name).samples for name in ("ping-lora.txt", "ping-ipv6-timestamps.txt")}
    samples["umts-updates.csv"] = (log["S.Message.received.time.ms"] - log["S.Client.Detection.Time"]).to_numpy(float)
    for name, values in samples.items():
        for order in (3, 6):
            with warnings.catch_warnings(action="ignore"):
                ours, fitted = timed(partial(fit, values, order), 0.5)
            theirs, likelihood = bench.peer("phase_fits.phasedist_fit", values.tolist(), order, "general")
            yield (
                name,
                order,
                1000 * ours,
                1000 * theirs,
                theirs / ours,
                f"{fitted.log_likelihood:.2f}",
                f"{likelihood:.2f}",
            )


def _large_fits() -> Iterator[tuple[Any, ...]]:
    for count in (10**5, 10**6):
        setup = f"import numpy, analytic; analytic.fit([1, 2]); x = numpy.random.default_rng(1).lognormal(size={count})"
        yield f"fit {count:,} lognormal samples", *fresh(setup, "analytic.fit(x)")


def _against_polars(bench: Bench, rows: int = 10**7, rounds: int = 3) -> Iterator[tuple[Any, ...]]:
    """Each round is a fresh process for each side. Ours makes the full table, and Polars only the mean ages."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        with log_writer(path) as log:
            run(Queue([exponential(0.075)] * 8, exponential(1), capacity=100, loss=0.05), rows, 1, log=log)
        results = trace(path).table(5, 0.99)  # also compiles, so that the timed rounds do not
        ages = results.query("quantity == 'aoi' and statistic == 'mean'").value
        ours, theirs = [], []
        for _ in range(rounds):
            ours.append(_Cost(*fresh("from experiments import trace", f"trace({str(path)!r}).table(5, 0.99)")))
            seconds, megabytes, their_ages = bench.peer("polars_ages.mean_ages", str(path))
            np.testing.assert_allclose(ages, their_ages, rtol=1e-6)
            theirs.append(_Cost(seconds, megabytes))
    for label, field in (("seconds", "seconds"), ("peak memory (MB)", "megabytes")):
        mine, other = (np.array([getattr(cost, field) for cost in costs]) for costs in (ours, theirs))
        yield f"{rows:,} rows of 8 sources: {label}", np.median(mine), np.median(other), middle(mine / other)


def _with_formulas(rows: int = 10**6) -> Iterator[tuple[Any, ...]]:
    """The same ages from one column of nanoseconds, and from seconds and nanoseconds."""
    sent = 1_700_000_000 * 10**9 + np.random.default_rng(1).integers(1, 10**7, rows).cumsum()
    log = pd.DataFrame({"sent": sent, "sec": sent // 10**9, "nanosec": sent % 10**9, "received": sent + 10**6})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        log.to_csv(path, index=False)
        for generated in ("sent", "sec * 1e9 + nanosec"):
            call = f"trace({str(path)!r}, {generated!r})"
            yield f"trace {rows:,} rows, generated at {generated}", *fresh("from experiments import trace", call)


def main(bench: Bench) -> None:
    table(["work", "seconds", "peak memory (MB)"], [*_large_fits(), *_with_formulas()])
    table(["trace", "aoilab, full table", "Polars, mean ages", "ratio"], _against_polars(bench))
    if bench.data:
        head = ["file", "order", "aoilab (ms)", "PhaseDist (ms)", "times as fast", "log-likelihood", "PhaseDist's"]
        table(head, _against_phasedist(bench, bench.data))
    else:
        print("Without --data the comparison with PhaseDist is left out.\n")
