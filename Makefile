# Without make, as on Windows, where .venv/bin is .venv\Scripts:
#   python -m venv .venv
#   .venv/bin/python -m pip install -c constraints.txt -e ".[dev]"
# and then a target's commands from that folder, such as `fovbsm demo --out out/demo` or `pytest`.

PYTHON ?= python3
SPEECH ?= data/LibriSpeech/train-clean-100
TESTS ?= tests
BIN := .venv/bin

# Python compiles what it imports, which is far less than what is installed, and must keep it.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile -c constraints.txt
unexport PYTHONDONTWRITEBYTECODE

# A second run reuses what the first compiled. The workers fill the cores, so threads only cost time.
TEST_SETTINGS := JAX_COMPILATION_CACHE_DIR=$(CURDIR)/.venv/compiled OPENBLAS_NUM_THREADS=1

.PHONY: demo test lint pytest floors docs bench results

demo: .venv/ready
	$(BIN)/fovbsm demo --out out/demo

test: lint pytest

lint: .venv/ready-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: .venv/ready-dev
	$(TEST_SETTINGS) $(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# The tests with the lowest version of each dependency that pyproject.toml allows. Use Python 3.11.
floors: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/floors
	$(BIN)/uv pip compile --quiet --python .venv/floors --resolution lowest-direct --extra listening \
		pyproject.toml -o .venv/floors/pins.txt
	$(BIN)/uv pip install --quiet --python .venv/floors -c .venv/floors/pins.txt -e ".[dev]"
	.venv/floors/bin/pytest -q $(TESTS)

docs: .venv/ready-dev
	$(BIN)/mkdocs build --strict

bench: .venv/ready
	$(BIN)/python benchmarks/run.py

results: .venv/ready
	PATH="$(CURDIR)/$(BIN):$$PATH" benchmarks/results.sh "$(SPEECH)"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/ready: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/ready-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[dev]"
	touch $@ .venv/ready
