# Every target sets up what it needs in $(VENV). PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile
# pip would take two minutes over the developers' packages.
INSTALL := $(BIN)/uv pip install --quiet --system-certs --compile-bytecode --python $(BIN)/python

.PHONY: demo test test-lowest test-slow test-examples lint docs bench bench-coverage notebooks

demo: $(VENV)/.installed
	$(BIN)/cutbayes demo

test: $(VENV)/.developer
	$(PYTEST)

# The oldest allowed version of every direct dependency. Give it a VENV of its own.
# PyMC 5 compiles slowly, so these tests use each library but fit few models. `LOWEST=` runs all.
LOWEST ?= tests/io tests/study --ignore tests/study/test_aggregates.py tests/sampling \
	tests/frequentist/test_point_estimates.py tests/simulation/test_execution.py \
	tests/reporting/test_forest.py tests/results/test_storage.py tests/modular/test_results.py
test-lowest: $(VENV)/.lowest
	$(PYTEST) -m "not slow" $(LOWEST)

test-slow: $(VENV)/.developer
	$(PYTEST) --dist worksteal -m slow

test-examples: $(VENV)/.developer
	$(PYTEST) --dist worksteal -m example

lint: $(VENV)/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A broken link between pages is an error.
docs: $(VENV)/.developer
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site

bench: $(VENV)/.developer
	$(BIN)/python -m benchmarks.jobs
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.devices
	$(BIN)/python -m benchmarks.simulator
	$(BIN)/python -m benchmarks.modular

bench-coverage: $(VENV)/.developer
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.ten_factors
	$(BIN)/python -m benchmarks.robust
	$(BIN)/python -m benchmarks.best_row

notebooks: $(VENV)/.developer
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/execute.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.developer: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable ".[test,lint,docs]"
	touch $@ $(VENV)/.installed

$(VENV)/.lowest: pyproject.toml | $(BIN)/uv
	$(INSTALL) --resolution lowest-direct --requirements pyproject.toml --extra test --editable .
	touch $@
