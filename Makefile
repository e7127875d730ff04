PYTHON ?= python3
SPEECH ?= data/LibriSpeech/train-clean-100
BIN := .venv/bin

.PHONY: demo test docs bench results

demo: .venv/ready
	$(BIN)/fovbsm demo --out out/demo

test: .venv/ready-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile

docs: .venv/ready-dev
	$(BIN)/mkdocs build --strict

bench: .venv/ready
	$(BIN)/python benchmarks/run.py

results: .venv/ready
	PATH="$(CURDIR)/$(BIN):$$PATH" benchmarks/results.sh "$(SPEECH)"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/ready: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/ready-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@ .venv/ready
