PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

# Without bytecode, each process that the tests start would compile all its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench

demo: $(VENV)/has-core
	$(BIN)/distl1 demo

# The kernels are compiled once beforehand, not by every process that the tests start.
test: $(VENV)/has-test
	$(BIN)/python -c "import distl1.methods; distl1.methods.warm_up()"
	$(BIN)/pytest -q -n 3 --dist loadfile $(ARGS)

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/paper.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable $(if $(filter core,$*),.,".[$*]" --no-compile)
	touch $@
