PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
BENCH := $(BIN)/python -m experiments.benchmarks
ONE_CORE := taskset -c 0

.PHONY: demo test test-slow test-oldest lint docs guides experiments
.PHONY: bench bench-fits bench-more bench-sweeps bench-gpu

demo: $(VENV)/.core
	$(BIN)/diffmix demo --out out/demo --overwrite

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile $(TESTS)

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -q -m slow -n 2 --dist worksteal

test-oldest: $(VENV)/.dev
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip install -q --python .venv-oldest --resolution lowest-direct -e '.[test]'
	$(subst $(VENV),.venv-oldest,$(BIN))/python -m pytest -q -n 2 --dist loadfile

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

guides: $(VENV)/.core
	$(BIN)/python -m docs.tools.guides

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

experiments: $(VENV)/.core
	$(BIN)/python -m experiments out/experiments

bench: $(VENV)/.bench
	$(BENCH).waiting
	$(BENCH).fits --seeds 11
	$(ONE_CORE) $(BENCH).sweeps
	$(ONE_CORE) $(BENCH).national

bench-fits: $(VENV)/.bench
	$(BENCH).fits

bench-more: $(VENV)/.bench .venv-summer/.ready
	$(ONE_CORE) $(BENCH).solves --summer .venv-summer/bin/python
	$(BENCH).scale

bench-sweeps: $(VENV)/.bench
	$(ONE_CORE) $(BENCH).sweeps

bench-gpu: $(VENV)/.cuda
	$(BENCH).gpu

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "diffmix needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench $(VENV)/.cuda: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	@touch $@

# This peer needs versions that clash with diffmix's, so it has an environment of its own.
.venv-summer/.ready:
	$(PYTHON) -m venv .venv-summer
	.venv-summer/bin/python -m pip install -q summerepi2
	@touch $@
