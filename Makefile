PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
WARM_UP := $(BIN)/python -c "import distl1.lowrank.methods; distl1.lowrank.methods.warm_up()"

# Without bytecode, each process that the tests start would compile all its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test early-kernels kubectl lint docs bench

demo: $(VENV)/has-core
	$(BIN)/distl1 demo

# The kernels are compiled once, not by every process that the tests start, and meanwhile the rest
# is installed. That may disturb the first attempt, so a second follows, which is quick if it did not.
test:
	$(MAKE) --no-print-directory --jobs=2 early-kernels $(VENV)/has-bytecode kubectl
	$(WARM_UP)
	$(BIN)/pytest -q -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

early-kernels: | $(BIN)/python
	$(WARM_UP) 2>/dev/null || true

# It builds the manifests. Without micromamba the tests take the one on the PATH, or skip.
kubectl: | $(BIN)/python
	test -e $(BIN)/kubectl || ! command -v micromamba >/dev/null || { \
	    micromamba create -qy -p $(abspath $(VENV))/kubectl -c conda-forge kubernetes-client && \
	    ln -s ../kubectl/bin/kubectl $(BIN)/kubectl; } || echo "kubectl could not be installed" >&2

$(VENV)/has-bytecode: $(VENV)/has-test
	$(BIN)/pytest --collect-only >/dev/null || true
	touch $@

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# This runs the tutorial, the how-to pages and the notebooks. While you write, reuse their outputs
# with ARGS="-D nb_execution_mode=cache".
docs: $(VENV)/has-docs
	$(WARM_UP)
	$(BIN)/sphinx-build --fail-on-warning --fresh-env $(ARGS) docs docs/_build/html

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/paper.py $(ARGS)

# A recent pip resolves much faster. Numba is all that the kernels need.
$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$@ -m pip install --quiet --no-compile --upgrade pip numba

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable $(if $(filter core,$*),.,".[$*]" --no-compile)
	touch $@
