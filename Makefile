PYTHON ?= python3
BIN := .venv/bin
# A CSV of time,discount_factor. Without one, the demo uses an illustrative curve.
CURVE ?= $(wildcard ../shared/market/eur-2016-09-30/discount.csv)

.PHONY: demo test lint bench

demo: .venv/installed
	$(BIN)/python examples/demo.py $(if $(CURVE),"$(CURVE)")

test: .venv/installed-test
	$(BIN)/python -m pytest

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/installed-test
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/memory.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
