import dataclasses
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

from analytic import solve
from experiments.paper.reproduction import FIGURES
from experiments.paper.setting import Effort
from experiments.storage import VERSIONS
from experiments.studies import jobs


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    """Short compiled runs. Every picture is made, but only those of Figure 2 are rendered, which is the slow part."""
    render = Figure.savefig

    def render_one(figure, path, **options):
        render(figure, path, **options) if "fig2" in path.name else path.touch()

    monkeypatch.setattr(Effort, "packets", 20_000)
    monkeypatch.setattr(Figure, "savefig", render_one)


def test_a_quick_reproduction_agrees_and_writes_everything(aoi):
    assert "numerical checks agree" in aoi("reproduce --quick --engine compiled --workers 1").stdout
    out = Path("results")
    assert all((out / f"{name}.{suffix}").exists() for name in FIGURES for suffix in ("csv", "png", "pdf"))
    assert (out / "fig2.png").read_bytes().startswith(b"\x89PNG")
    assert "14.5312" in (out / "table1.tex").read_text() and "14.5312" in (out / "table1.md").read_text()
    readme = (out / "README.md").read_text()
    assert readme.count("closed form ") >= 20 and "DISAGREES" not in readme and "**does not hold**" not in readme
    fig9 = pd.read_csv(out / "fig9.csv").query("rate == 0.45 and `at` == 5 and method in ['mfq', 'formula']")
    assert sorted(fig9.value) == pytest.approx([0.0854278, 0.0858569, 0.0899468], abs=5e-8)

    aoi("reproduce --quick --only fig2 --seed 7 --workers 1")
    figures = json.loads((out / "manifest.json").read_text())["figures"]
    assert (figures["fig2"]["seed"], figures["fig6"]["seed"]) == (7, 1) and (out / "README.md").read_text() == readme


@pytest.mark.parametrize(("figure", "verdict"), [("table1", "E[Δ] of"), ("fig7", "solver against simulation")])
def test_a_planted_wrong_solver_gives_status_1(aoi, monkeypatch, figure, verdict):
    def swapped(queue, *how):
        return solve(dataclasses.replace(queue, preempt=1 - queue.preempt) if queue.capacity == 1 else queue, *how)

    monkeypatch.setattr(jobs, "solve", swapped)
    assert (
        f"DISAGREES: {verdict}"
        in aoi(f"reproduce --quick --only {figure} --engine compiled --workers 1", status=1).stdout
    )
    assert "**DISAGREES**" in Path("results/README.md").read_text()


@pytest.mark.parametrize("version", range(1, VERSIONS["reproduction"] + 1))
def test_a_manifest_of_each_version_keeps_its_verdicts(aoi, version):
    sample = Path(__file__).parent / "stored" / f"reproduction-{version}.json"
    shutil.copy(sample, "manifest.json")
    aoi("reproduce --quick --only fig2 --out . --workers 1")
    before, after = (json.loads(file.read_text())["figures"]["fig12"] for file in (sample, Path("manifest.json")))
    readme = Path("README.md").read_text().replace("\\*", "*")
    for old, new in zip(before.pop("verdicts"), after.pop("verdicts"), strict=True):
        assert old.pop("holds", None) in (None, new["finding"] in ("agrees", "holds"))
        assert old.pop("numerical", None) in (None, new["finding"] == "agrees")
        assert old.items() <= new.items() and old["evidence"] in readme
    assert before == after


def test_someone_elses_readme_is_kept(aoi):
    Path("README.md").write_text("mine")
    aoi("reproduce --quick --only fig2 --out .", status=2)
    assert Path("README.md").read_text() == "mine"
