"""The examples in the README and the docs run, their links lead somewhere, and the reference is complete."""

import doctest
import re
import shutil
from pathlib import Path

import pytest
import typer.main

import analytic
import experiments
import simulate
from experiments.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(pycon|sh)\n(.*?)^```", re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_examples(aoi, page):
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    for number, (kind, code) in enumerate(BLOCK.findall(page.read_text())):
        if kind == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                aoi(line.removeprefix("aoi "))
        else:
            example = doctest.DocTestParser().get_doctest(code, names, f"{page.name}, block {number}", None, 0)
            assert doctest.DocTestRunner().run(example, clear_globs=False).failed == 0
            names = example.globs


@pytest.mark.parametrize("page", [*PAGES, ROOT / "results" / "README.md"], ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
        assert (page.parent / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / path).read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_names_everything_public():
    commands = typer.main.get_command(app).commands.values()
    options = {option for command in commands for param in command.params for option in param.opts if option[0] == "-"}
    words = set(re.findall(r"[\w-]+", (ROOT / "docs" / "reference.md").read_text()))
    assert {*analytic.__all__, *simulate.__all__, *experiments.__all__, *options} - words == set()
