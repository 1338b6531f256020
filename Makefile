PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint docs bench notebooks bytecode

demo: .venv/installed bytecode
	$(BIN)/mcfarm run examples/book/job.toml --workers 2 --out results

test: .venv/installed-test bytecode
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

test-slow: .venv/installed-test .venv/installed-test-slow bytecode
	$(BIN)/python -m pytest -m slow --numprocesses 2

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A broken link, a missing page or a docstring that cannot be read is an error.
docs: .venv/installed-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/docs
	@echo Open build/docs/index.html

bench: .venv/installed-test .venv/peers/installed .venv/released/installed bytecode
	$(BIN)/python benchmarks/run.py $(ONLY)

notebooks: .venv/installed-test-slow bytecode
	$(BIN)/python tools/run_notebooks.py

# pip does this for any install but an editable one. Without it, each process starts a second later
# wherever PYTHONDONTWRITEBYTECODE is set.
bytecode: .venv/installed
	$(BIN)/python -m compileall -q mcfarm

# The peers pin other versions of numba and NumPy, so they get an environment of their own.
.venv/peers/installed: | .venv/installed
	$(PYTHON) -m venv .venv/peers
	.venv/peers/bin/python -m pip install --quiet financepy open-source-risk-engine
	touch $@

# The first release is the baseline of the bank's book.
.venv/released/installed: | .venv/installed
	$(PYTHON) -m venv .venv/released
	git archive --output .venv/released/source.tar 84b104e
	.venv/released/bin/python -m pip install --quiet .venv/released/source.tar
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
