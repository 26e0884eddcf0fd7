PYTHON ?= python3
VENV ?= .venv
TESTS ?=
MARKS ?= not slow and not slowest
BIN := $(VENV)/bin

.PHONY: demo test test-all lint bench

demo: $(VENV)/installed
	$(BIN)/python examples/eight_schools.py

test: $(VENV)/installed
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadgroup -m "$(MARKS)" $(TESTS)

test-all: MARKS =
test-all: test

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed
	$(BIN)/python -m benchmarks

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
