"""The verdicts on the paper's qualitative claims, from the stored data of its figures."""

import re
from pathlib import Path

import pandas as pd
import pytest

from experiments.paper.reproduction import FIGURES
from experiments.paper.verdicts import Finding, finding

RESULTS = Path(__file__).parents[3] / "results"


def claims(figure, change=lambda data: data):
    verdicts = FIGURES[figure].claims(change(pd.read_csv(RESULTS / f"{figure}.csv")))
    return [verdict for verdict in verdicts if not verdict.numerical]


@pytest.mark.parametrize(
    ("margins", "expected"),
    [
        ([0.2, 1e-6], Finding.HOLDS),
        ([0.2, -0.001, -0.002], Finding.NEARLY),
        ([0.2, 0.1, -0.05], Finding.IN_PART),
        ([0.2, -0.1, -0.05], Finding.FAILS),
    ],
)
def test_a_claim_fails_only_if_most_margins_are_negative_and_some_clearly_so(margins, expected):
    assert finding(margins) is expected


def test_figure_10_gives_the_size_of_its_exception():
    (verdict,) = (verdict for verdict in claims("fig10") if not verdict.holds)
    assert verdict.finding is Finding.NEARLY and "1/8 to 8" in verdict.chosen
    assert re.search(r"falls by 0\.099 %, from 2\.5117 .* to 2\.5092", verdict.evidence)


def test_figure_12_gives_both_readings():
    verdict = claims("fig12")[-1]
    assert verdict.finding is Finding.AMBIGUOUS
    assert re.search("higher mean AoI.* 3 of 4 .*rises more.* 1 of 4 ", verdict.evidence)


@pytest.mark.parametrize("figure", ["fig8", "fig9", "fig10", "fig11", "fig12"])
def test_every_verdict_follows_its_data_and_names_our_choices(figure):
    def distorted(data):
        return data.assign(value=data.value * (1 + data.index / len(data)))

    for verdict, other in zip(claims(figure), claims(figure, distorted), strict=True):
        assert verdict.chosen and verdict.finding is not Finding.FAILS and verdict.evidence != other.evidence


def test_a_claim_that_is_clearly_wrong_does_not_hold():
    names = {"M/PH/1/2": "M/PH/1/2*", "M/PH/1/2*": "M/PH/1/2"}
    assert claims("fig10", lambda data: data.replace({"queue": names}))[-1].finding is Finding.FAILS
