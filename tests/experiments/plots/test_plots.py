import math
from pathlib import Path

import numpy as np
import pytest

from analytic import AccuracyWarning, Network, Queue, best_policy, erlang, exponential, fit, solve
from experiments import plot, trace
from experiments.plots import style
from simulate import run

LINK = Queue(exponential(2), erlang(1, 2))


def labels(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_an_exact_result_is_its_cdf_and_tail(tmp_path):
    exact = solve(LINK)
    figure = plot(exact, tmp_path / "age.svg")
    cdf, tail = (ax.lines[0].get_xydata().T for ax in figure.axes)
    assert cdf[1] == pytest.approx(exact.aoi.cdf(cdf[0]))
    assert tail[1] == pytest.approx(exact.aoi.sf(tail[0]))
    assert labels(figure) == ["AoI", "peak AoI"]
    assert "<svg" in (tmp_path / "age.svg").read_text()


def test_results_side_by_side():
    exact, sample = solve(LINK), run(LINK, seed=1)
    figure = plot({"_old": exact, "_children": sample})
    assert labels(figure) == ["_old", "_children"]
    assert len(figure.axes[1].collections) == 1  # the band of the confidence interval
    assert labels(plot([exact, sample])) == ["1: source 0, exact", "2: source 0, estimated"]


def test_of_many_sources_the_first_and_all_are_drawn():
    exact = solve(Queue([exponential(0.1)] * 14, exponential(1)))
    figure = plot([exact.for_source(source) for source in (*range(14), "all")])
    assert labels(figure)[-2:] == ["source 10", "all sources"]
    assert figure.get_supxlabel() == "3 more are not drawn"


def test_a_starved_source_is_named():
    with pytest.warns(AccuracyWarning):
        sample = run(Queue([exponential(1)] * 2, exponential(1), loss=[0, 1]), seed=1)
    assert plot([sample, sample.for_source(1)]).get_supxlabel() == "no finite age: source 1"


def test_discrete_ages_are_steps():
    line = plot(solve(Network([0.5]))).axes[1].lines[0]
    assert line.get_drawstyle() == "steps-post"
    assert line.get_ydata() == pytest.approx(0.5 ** line.get_xdata(), rel=1e-4)


def test_the_map_of_two_equal_sources_is_split_along_the_diagonal():
    figure = plot(best_policy(Network([0.5, 0.5])))
    choices = figure.axes[0].collections[0].get_array()  # a row for each age of source 1
    assert labels(figure) == ["source 0 transmits", "source 1 transmits"]
    assert (choices[0, 3], choices[3, 0]) == (0, 1)


def test_with_exponential_service_the_map_preempts():
    choices = plot(best_policy(Queue(exponential(2), exponential(1)))).axes[0].collections[0].get_array()
    assert choices[10:100, :100].mean() == 1


def test_a_fit_and_a_trace(tmp_path):
    samples = np.random.default_rng(1).gamma(3, size=200)
    fitted = fit(samples, method="moments")
    assert labels(plot(fitted, samples=samples))[0] == "200 samples"
    steps = plot(fitted, samples=[3, 1, 2], weights=[0.5, 0.25, 0.25]).axes[0].lines[0]
    assert (steps.get_label(), list(steps.get_ydata())) == ("histogram", [0, 0.25, 0.5, 1])
    assert labels(plot(fitted))[-1] == f"fit of order {fitted.order}"
    Path(log := tmp_path / "log.csv").write_text("sent,received\n0,1\n2,3\n4,6\n")
    assert plot(trace(log)).axes[0].lines[0].get_ydata().tolist() == [1, 3, 1, 4]


@pytest.mark.parametrize("wrong", [LINK, [], [math.pi]])
def test_what_cannot_be_drawn(wrong):
    with pytest.raises(ValueError, match="plot takes"):
        plot(wrong)


def test_a_figure_shows_in_a_notebook():
    assert style.panels(1, 1)[0]._repr_png_()[1:4] == b"PNG"
