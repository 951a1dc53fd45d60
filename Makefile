PYTHON ?= python3

.PHONY: reproduce test lint benchmark

reproduce: .venv/installed
	.venv/bin/aoi reproduce $(ARGS)

test: .venv-dev/installed
	.venv-dev/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.venv-dev/bin/lint-imports

benchmark: .venv/installed .venv-peers/installed
	.venv/bin/python -m benchmarks --peers .venv-peers/bin/python $(ARGS)

.venv/installed: WANTED = --editable .
.venv-dev/installed: WANTED = --editable ".[dev]"
# LINE pins an older pandas, so the peers live apart.
.venv-peers/installed: WANTED = --requirement benchmarks/peers.txt

%/installed: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet $(WANTED)
	touch $@
