#!/usr/bin/env bash
# Compiles the kernel for Arm, on macOS and on Linux, with Zig's Clang and each system's own headers.
# Nothing is linked, for which Zig would first build a C++ library. PYTHON must have the extra `cross`.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$(dirname "$PYTHON"):$PATH"
export ZIG_GLOBAL_CACHE_DIR=$PWD/build/cross/zig

# The arguments are Zig's target, and CMake's system and processor.
compile() {
  echo "== $1"
  local folder=$PWD/build/cross/$1
  mkdir -p "$folder"
  printf '#!/bin/sh\nexec "%s" -m ziglang c++ -target %s "$@"\n' "$PYTHON" "$1" >"$folder/c++"
  chmod +x "$folder/c++"
  cmake -S . -B "$folder" -G Ninja -DCMAKE_BUILD_TYPE=Release -DPython_EXECUTABLE="$PYTHON" \
    -DCMAKE_SYSTEM_NAME="$2" -DCMAKE_SYSTEM_PROCESSOR="$3" -DCMAKE_CXX_COMPILER="$folder/c++" \
    -DCMAKE_TRY_COMPILE_TARGET_TYPE=STATIC_LIBRARY -DCMAKE_CXX_FLAGS=-c >/dev/null
  objects=$(ninja -C "$folder" -t inputs jaxlac_kernel | grep '\.o$')
  xargs ninja -C "$folder" <<<"$objects"
}

compile aarch64-macos.11.0 Darwin arm64
compile aarch64-linux-gnu.2.28 Linux aarch64
