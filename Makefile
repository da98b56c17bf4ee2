PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := CMakeLists.txt $(wildcard jaxlac/_backends/cpu/kernel/*)
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-all lint notebooks test-install test-kernel test-newest soak bench table1

demo: $(VENV)/.with-plot
	$(BIN)/python -m jaxlac $(ARGS)

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow" $(ARGS)

test-all: test
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.with-lint $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# ARGS=--save stores the new outputs.
notebooks: $(VENV)/.with-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py $(ARGS)

test-install: $(VENV)/.with-test
	PYTHON="$(abspath $(BIN))/python" bash tests/install.sh

# The same wheel on the oldest JAX and on the newest, which needs a newer Python.
NEWEST_PYTHON ?= python3.13
test-newest: $(VENV)/.with-test
	PYTHON="$(abspath $(BIN))/python" NEWEST_PYTHON="$(NEWEST_PYTHON)" bash tests/install.sh

test-kernel: $(VENV)/.with-test
	PYTHON="$(abspath $(BIN))/python" bash tests/kernel.sh

soak: $(VENV)/.with-test
	$(BIN)/python tests/soak.py $(ARGS)

bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks.run

table1: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks.table1

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs the package with one extra, and again whenever the kernel's sources change.
$(VENV)/.with-%: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
