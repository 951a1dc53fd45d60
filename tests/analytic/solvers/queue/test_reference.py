"""Both solvers against values from an independent solver, the hard ones computed with 60 digits."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import analytic
from analytic import AccuracyWarning, NoExactSolution, Queue, policies, solve

CASES = json.loads((Path(__file__).parents[3] / "reference" / "exact.json").read_text())


def build(case):
    fields = dict(case["queue"])
    fields["arrivals"] = [eval(text, vars(analytic)) for text in fields["arrivals"]]
    fields["service"] = eval(fields["service"], vars(analytic))
    if "policy" in fields:
        fields["policy"] = getattr(policies, fields["policy"])
    return Queue(**fields)


def compare(solution, case, moments, tails):
    for name in ("aoi", "peak"):
        found, known = getattr(solution, name), case[name]
        assert_allclose([found.mean(), found.moment(2)], [known["mean"], known["second_moment"]], rtol=moments)
        x, tail = np.transpose(known["tail"])
        assert_allclose(found.sf(x), tail, rtol=tails)


@pytest.mark.parametrize("case", CASES)
def test_chain(case):
    compare(solve(build(case), source=case["source"]), case, 1e-10, 1e-8)


@pytest.mark.parametrize("case", [case for case in CASES if case["group"] == "paper"])
def test_mfq(case):
    compare(solve(build(case), "mfq"), case, 1e-8, 1e-8)


@pytest.mark.parametrize("case", [case for case in CASES if case["group"] == "hard"])
def test_mfq_has_six_digits_or_names_chain(case):
    try:
        with warnings.catch_warnings(action="error"):
            compare(solve(build(case), "mfq"), case, 1e-6, 1e-6)
    except (AccuracyWarning, NoExactSolution) as error:
        assert "chain" in str(error)


@pytest.mark.parametrize("case", CASES)
def test_curves_are_those_of_a_distribution(case):
    aoi = solve(build(case), source=case["source"]).aoi
    x = aoi.mean() * np.array([-1, 0, *np.geomspace(1e-9, 1e6, 120), 1e250, np.inf])
    cdf, sf = aoi.cdf(x), aoi.sf(x)
    assert cdf[1] == 0 and sf[-2] == 0 and (np.diff(cdf) >= 0).all() and (aoi.pdf(x) >= 0).all()
    assert_allclose(cdf + sf, 1, rtol=1e-15)
    assert_allclose([aoi.sf(point) for point in x[::9]], sf[::9], rtol=1e-12)
    assert aoi.sf(aoi.isf(1e-12)) == pytest.approx(1e-12, rel=1e-9, abs=0)
    assert_allclose(aoi.cdf(aoi.ppf([1e-12, 0.5, 0.99])), [1e-12, 0.5, 0.99], rtol=1e-9)
