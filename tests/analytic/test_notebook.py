import pytest
from scipy import stats

from analytic import Network, Queue, best_policy, empirical, erlang, exponential, lognormal, solve
from analytic.results import facts_table
from simulate import run

QUEUE = Queue(exponential(1), exponential(1), preempt=1)


@pytest.mark.parametrize(
    ("build", "mean", "variance"),
    [
        (lambda: erlang(2, 4), "2", "1"),
        (lambda: empirical([1, 3]), "2", "1"),
        (lambda: lognormal(2, 3), "2", "12"),
        (lambda: Queue(exponential(1), stats.Uniform(a=0, b=6)).service, "3", "3"),
        (lambda: solve(QUEUE).aoi, "2", "2"),
        (lambda: solve(Network([0.5])).aoi, "2", "2"),
    ],
)
def test_a_distribution_shows_its_moments(build, mean, variance):
    assert f"<th>mean</th><td>{mean}</td></tr><tr><th>variance</th><td>{variance}</td>" in build()._repr_html_()


def test_estimates_show_their_intervals():
    aoi = run(QUEUE, seed=1).aoi
    assert f"<td>{aoi.mean()}</td>" in aoi._repr_html_() and f"<td>{aoi.mean()}</td>" in aoi.mean()._repr_html_()
    assert f"<th>1</th><td>{aoi.sf(2)}</td>" in aoi.sf([1, 2])._repr_html_()


def test_the_best_policy_shows_its_value():
    assert "<th>mean AoI</th><td>1.5</td>" in best_policy(Network([1, 1]))._repr_html_()


def test_text_stays_text():
    assert "<b>" not in facts_table("<b>", {"<b>": "<b>"})
