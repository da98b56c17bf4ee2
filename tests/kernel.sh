#!/usr/bin/env bash
# Runs the kernel's tests on each instruction set of this processor: as installed, and then built
# with the address and undefined-behaviour sanitisers. Needs CMake and GCC.
set -euo pipefail
cd "$(dirname "$0")/.."

cmake -S . -B build/sanitised -DJAXLAC_SANITIZE=ON -DPython_EXECUTABLE="$PYTHON" >/dev/null
cmake --build build/sanitised --parallel

for isa in avx512 avx2 baseline; do
  export JAXLAC_ISA=$isa
  if ! "$PYTHON" -c "from jaxlac._backends.native.bindings import library; exit(library.unavailable_reason() is not None)"; then
    [ $isa != baseline ] && echo "== $isa: not on this processor" && continue
    exit 1
  fi
  echo "== $isa"
  "$PYTHON" -m pytest -q -n auto tests/backends/cpu/test_{kernel,long_rows,cost_compiler,backward}.py tests/solvers/{storage/test_answers,test_cuts}.py
  echo "== $isa, sanitised"
  # Python is not built with the sanitiser, so its runtime goes first. Python itself leaks at exit.
  JAXLAC_KERNEL=$PWD/build/sanitised/libjaxlac_kernel.so ASAN_OPTIONS=detect_leaks=0 \
    LD_PRELOAD="$(c++ -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)" \
    "$PYTHON" -m pytest -q -n auto tests/backends/cpu/test_{kernel,long_rows,cost_compiler,backward}.py tests/solvers/{storage/test_answers,test_cuts}.py
done
