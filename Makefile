SHELL := bash
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := CMakeLists.txt $(shell find jaxlac -name '*.h' -o -name '*.cc')
# Beside an NVIDIA GPU, JAX is installed for the CUDA that suits it. GPU= installs none.
ifeq ($(origin GPU),undefined)
GPU := $(shell bash tools/cuda_extra.sh)
endif
COMMA := ,
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

.PHONY: generate fast-paths demo test test-slow test-all lint docs notebooks test-install test-kernel test-cross test-old-cpu test-cuda gpu-check gpu-rehearsal install-newest test-newest soak soak-cuda bench gpu-facts table1

demo: $(VENV)/.installed
	$(BIN)/python -m jaxlac $(ARGS)

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.with-test
	$(PYTEST) -m "slow and not exhaustive" $(ARGS)

test-all: test
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.with-lint $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Rewrites the C++ header of the constants that Python declares.
generate: | $(VENV)/.installed
	$(BIN)/python tools/constants.py

docs: $(VENV)/.with-docs
	$(BIN)/python docs/site/build.py
	@echo Open build/site/index.html

# ARGS=--save stores the new outputs.
notebooks: $(VENV)/.with-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py $(ARGS)

test-install: $(VENV)/.with-test
	PYTHON="$(abspath $(BIN))/python" bash tests/install.sh

# Part of `make test` on the newest JAX, which needs a newer Python, in an environment of its own.
NEWEST_PYTHON ?= python3.13
NEWEST = SKBUILD_CMAKE_DEFINE=JAXLAC_HOST_ONLY=ON $(MAKE) PYTHON="$(NEWEST_PYTHON)" VENV=build/newest
install-newest:
	$(NEWEST) build/newest/.with-test,build

# These tests trace, transform, lower or export each kind of program, which is what JAX changes.
NEWEST_TESTS ?= tests/{core,backends,release,test_docs.py,test_main.py,test_pickles.py} \
	tests/problem/test_large_integers.py tests/solvers/test_{ties,failed_gradients}.py \
	tests/solvers/{separable/test_status,storage/test_gradients,descent/test_minimize}.py \
	tests/solvers/test_cuts.py tests/two_stage/test_{train,pitfalls,best_plan}.py
test-newest:
	$(NEWEST) test ARGS="$(NEWEST_TESTS)"
	@build/newest/bin/python -c "import jax; print('That was JAX', jax.__version__)"

test-kernel: $(VENV)/.with-test
	PYTHON="$(abspath $(BIN))/python" bash tests/kernel.sh

test-cross: $(VENV)/.with-cross
	PYTHON="$(abspath $(BIN))/python" bash tests/cross.sh

# The tests of what the host computes, as on an x86-64 processor without AVX.
HOST_TESTS ?= tests/two_stage/test_{level_bundle,certificates,resources,termination}.py \
	tests/solvers/test_cuts.py tests/release
test-old-cpu: $(VENV)/.with-test
	OPENBLAS_CORETYPE=Nehalem JAXLAC_ISA=baseline XLA_FLAGS=--xla_cpu_max_isa=SSE4_2 \
		$(PYTEST) -m "not slow" $(HOST_TESTS)

# Checks and times the CUDA kernel on a real GPU, and writes a report.
gpu-check: $(VENV)/.with-test,build
	$(BIN)/python tools/gpu_check.py --out build/gpu-report $(ARGS)

# The same without a GPU, on the newest JAX, with the interpreter of PTX in its place.
gpu-rehearsal: build/cuda/.fetched
	$(NEWEST) gpu-check ARGS="--rehearse $(ARGS)"

# These need no GPU, but x86-64 Linux and GCC. SUITE chooses among the main suite's tests.
SUITE ?= tests/solvers/{separable,storage,metered,test_*.py,descent/test_minimize.py} tests/problem tests/test_demand.py tests/backends/cpu/test_cost_compiler.py
test-cuda: $(VENV)/.with-test build/cuda/.fetched
	$(PYTEST) tests/cuda
	$(PYTEST) --emulate -m "not slow and not exhaustive" $(SUITE)
	$(BIN)/python tests/soak.py --emulate --count 4000 --stores 0 --formulas 1 --rows 100 --lengths 30

soak-cuda: $(VENV)/.with-test build/cuda/.fetched
	$(PYTEST) --emulate -m "not slow" $(SUITE)
	$(BIN)/python tests/soak.py --emulate --count 100000 --stores 5000 --formulas 12 --rows 200 $(ARGS)

gpu-facts: $(VENV)/.with-test build/cuda/.fetched
	PYTHONPATH=tests $(BIN)/python -m benchmarks.gpu

# NVIDIA's compilers and headers, and XLA's GPU compiler: 1.2 GB, kept out of the environment.
build/cuda/.fetched: Makefile | $(VENV)/.with-test
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target build/cuda/12 \
		jax-cuda12-{pjrt,plugin}==$$version nvidia-cuda-{nvcc,nvrtc,runtime}-cu12==12.9.*
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target build/cuda/13 \
		nvidia-cuda-{nvrtc,runtime}==13.5.*
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target build/cuda/12-oldest nvidia-cuda-nvrtc-cu12==12.1.55
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target build/cuda/13-oldest nvidia-cuda-nvrtc==13.0.48
	touch $@

soak: $(VENV)/.with-test
	$(BIN)/python tests/soak.py $(ARGS)

bench: $(VENV)/.with-bench
	PYTHONPATH=tests $(BIN)/python -m benchmarks.run

fast-paths: $(VENV)/.with-bench
	PYTHONPATH=tests $(BIN)/python -m benchmarks.fast_paths $(ARGS)

table1: $(VENV)/.with-bench
	PYTHONPATH=tests $(BIN)/python -m benchmarks.table1

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The quickest install: no extras, and a kernel for this processor's best instruction set only.
$(VENV)/.installed: pyproject.toml $(KERNEL) | $(BIN)/python
	PIP_COMPILE=0 $(BIN)/python -m pip install --quiet --config-settings cmake.define.JAXLAC_HOST_ONLY=ON \
		--editable ".$(if $(GPU),[$(GPU)])"
	touch $@

# Installs the package with these extras, and again whenever the kernel's sources change.
$(VENV)/.with-%: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*$(addprefix $(COMMA),$(GPU))]"
	touch $@ $(VENV)/.installed $(addprefix $(VENV)/.with-,$(subst $(COMMA), ,$*))
