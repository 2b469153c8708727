PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCH := $(BIN)/python -m experiments.benchmarks

.PHONY: demo test test-slow lint experiments bench bench-sweeps bench-gpu

demo: $(VENV)/.core
	$(BIN)/diffmix demo --out out/demo --overwrite

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -q -m slow -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

experiments: $(VENV)/.core
	$(BIN)/python -m experiments out/experiments

bench: $(VENV)/.bench .venv-stan/.ready .venv-summer/.ready
	$(BENCH).fits --stan .venv-stan/bin/python $(FITS)
	$(BENCH).solves --summer .venv-summer/bin/python
	$(BENCH).sweeps
	$(BENCH).scale
	$(BENCH).national

bench-sweeps: $(VENV)/.core
	$(BENCH).sweeps

bench-gpu: $(VENV)/.cuda
	$(BENCH).sweeps --device gpu

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "diffmix needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.cuda: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	@touch $@

# These two peers need versions that clash with diffmix's, so each has an environment of its own.
.venv-stan/.ready:
	$(PYTHON) -m venv .venv-stan
	.venv-stan/bin/python -m pip install -q pystan 'setuptools<80'
	@touch $@

.venv-summer/.ready:
	$(PYTHON) -m venv .venv-summer
	.venv-summer/bin/python -m pip install -q summerepi2
	@touch $@
