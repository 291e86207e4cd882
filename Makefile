PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo nightly-demo test test-oldest lint samples example

demo: .venv/installed
	$(BIN)/qnlog report sample_logs/noon-overload.csv

nightly-demo: .venv/installed
	$(BIN)/python sample_logs/make_days.py reports/nightly-demo
	$(BIN)/qnlog nightly --config reports/nightly-demo/qnlog.toml --date 2026-03-15 --catch-up 13 --quiet || [ $$? = 1 ]
	@echo "Index: reports/nightly-demo/reports/index.html"

# OpenBLAS's idle threads spin, and would take the cores from the other tests.
test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup

test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --editable '.[dev]' $$(sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)".*/\1==\2/p' pyproject.toml)
	.venv-oldest/bin/pytest -q -n 2 --dist loadgroup $(TESTS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

samples: .venv/installed-dev
	$(BIN)/python sample_logs/make_samples.py
	$(BIN)/python sample_logs/make_traces.py
	$(BIN)/python sample_logs/make_metrics.py

example: .venv/installed
	$(BIN)/qnlog report sample_logs/noon-overload.csv --out reports/example

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable '.[dev]'
	touch $@ .venv/installed
