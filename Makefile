PYTHON ?= python3
BIN := .venv/bin
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.13
OLDEST_ENV ?= .venv-oldest
NEWEST_ENV ?= .venv-newest
UV ?= $(BIN)/uv
ADAPTERS := .venv-adapters
# The tests start many processes, and each would otherwise compile every library's source afresh.
unexport PYTHONDONTWRITEBYTECODE
# A quarter of XLA's time to compile goes to malloc. These let it keep what it frees; other C libraries ignore them.
test-package test-adapters test-all test-versions: export GLIBC_TUNABLES = \
	glibc.malloc.tcache_count=1024:glibc.malloc.mxfast=0:glibc.malloc.top_pad=67108864

.PHONY: demo test lint test-package test-adapters test-all test-versions docs outputs oldest-env newest-env benchmark

demo: .venv/installed
	$(BIN)/ginarjax demo

# Two at a time, since the linters, the site and sktime's own checks each keep only one core busy.
test: .venv/installed-dev
	$(MAKE) --no-print-directory --jobs 2 test-adapters lint docs test-package

test-package: .venv/installed-dev
	$(BIN)/pytest -n 2 -m "not exhaustive"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-adapters: $(ADAPTERS)/installed
	$(ADAPTERS)/bin/pytest --quiet -p no:cacheprovider tests/adapters

docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/docs
	cp build/docs/README.html build/docs/index.html

outputs: .venv/installed-dev $(ADAPTERS)/installed
	$(BIN)/python tests/manual.py
	$(ADAPTERS)/bin/python tests/manual.py docs/adapters.md

test-all: test
	$(BIN)/pytest -n 2 -m exhaustive

test-versions: oldest-env newest-env
	$(OLDEST_ENV)/bin/pytest -n 2 -m "not exhaustive"
	$(NEWEST_ENV)/bin/pytest -n 2 -m "not exhaustive"

# What users install is pinned to exactly its declared minimum. The test tools take any version that allows.
oldest-env: | $(UV)
	$(UV) venv --quiet --clear --seed --python $(OLDEST_PYTHON) $(OLDEST_ENV)
	$(UV) pip compile --quiet --python $(OLDEST_ENV) --resolution lowest-direct --no-deps \
		--extra dask --extra files --extra plot pyproject.toml --output-file $(OLDEST_ENV)/minimums.txt
	$(UV) pip install --quiet --python $(OLDEST_ENV) \
		--constraints $(OLDEST_ENV)/minimums.txt --editable '.[dev]'

newest-env: | $(UV)
	$(UV) venv --quiet --clear --seed --python $(NEWEST_PYTHON) $(NEWEST_ENV)
	$(UV) pip install --quiet --python $(NEWEST_ENV) --upgrade --editable '.[dev]'

benchmark: .venv/installed-dev
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

# statsforecast holds pandas below 3, and the other tests are to meet the newest.
$(ADAPTERS)/installed: pyproject.toml | $(UV)
	$(UV) venv --quiet --clear --python $(BIN)/python $(ADAPTERS)
	$(UV) pip install --quiet --python $(ADAPTERS) \
		--editable '.[plot,sktime,statsforecast]' hypothesis pytest pytest-xdist
	touch $@

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(UV)
	$(UV) pip install --quiet --python $(BIN)/python --editable '.[dev]'
	touch $@ .venv/installed
