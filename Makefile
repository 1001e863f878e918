PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint semantic benchmark

demo: $(VENV)/has-base
	$(BIN)/pse-dask demo

test: lint
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Adds PyTorch, and with it the semantic preset's tests. Those compare with transformers.
semantic: $(VENV)/has-semantic
	$(INSTALL) transformers

benchmark: $(VENV)/has-benchmark
	$(BIN)/python -m workflows.benchmark $(PSE_DASK_DATA)/ecssd

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	touch $@
