#!/usr/bin/env bash
# Installs the package outside the checkout, as users do, and runs the main job.
# PYTHON must have the `build` package.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH

# Runs the main job, and checks which back end it used.
demo() {
  "$1" -m jaxlac --grades 4 --scenarios 64 --steps 20 2>stderr | tee stdout || { cat stderr; exit 1; }
  grep -q "^back end: $2" stdout
  grep -q "saving" stdout
}

echo "== a wheel built from the sdist, on the oldest version of each dependency"
JAXLAC_REQUIRE_KERNEL=1 "$PYTHON" -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
read -ra oldest < <(sed -n 's/^dependencies = //p' "$root/pyproject.toml" | tr -d '[]",' | sed 's/>=/==/g')
"$PYTHON" -m venv oldest
oldest/bin/pip install --quiet --no-compile dist/*.whl "${oldest[@]}"
demo oldest/bin/python native
oldest/bin/python - <<'PROGRAM'
import jax, numpy as np, jaxlac as jl

options = {"key": jax.random.key(0), "progress": False}
for rng in map(np.random.default_rng, range(20)):
    cost = jl.costs.PiecewiseLinear([rng.uniform(5, 10, 12)], [-rng.uniform(10, 30, 12), 0])
    problem = jl.TwoStage(rng.uniform(1, 6, 12), cost, resources=(np.ones(12), 120))
    assert jl.train(problem, rng.uniform(0.3, 1, (64, 12)), **options).converged
problem, start = jl.TwoStage([1], jl.costs.Quadratic(4)), jl.Policy(np.zeros(1), lambda p, _: p)
assert abs(jl.train(problem, [[1]], start=start, **options).cost - 3.5) < 1e-3
PROGRAM
# The wheel holds every header that NVRTC will ask for.
digest="from jaxlac._backends.native.bindings.cuda import source; print(source.digest())"
[ "$(oldest/bin/python -c "$digest")" = "$(cd "$root" && "$PYTHON" -c "$digest")" ]

# Installs a source with the given compiler, and checks that the package runs without its kernel,
# and that its warning has the given words.
falls_back() {
  install=(oldest/bin/pip install --quiet --force-reinstall --no-deps --no-cache-dir "$2")
  env -u JAXLAC_REQUIRE_KERNEL CXX="$1" "${install[@]}"
  oldest/bin/python -c "import jaxlac as jl; print(jl.project([2, 0], jl.Constraints(0, total=1)))" >stdout 2>&1
  cat stdout
  grep -qF "$3" stdout
  grep -qF "[1. 0.]" stdout
}

echo "== without a compiler, from a git URL if this is a clone"
source=$(echo dist/*.tar.gz)
if git -C "$root" cat-file -e HEAD:./pyproject.toml 2>/dev/null; then source="git+file://$root"; fi
falls_back /no/such/compiler "$source" "Install a C++17 compiler"

echo "== with a compiler that passes CMake's checks, but cannot build the kernel"
cat >broken <<'SCRIPT'
#!/bin/sh
case "$*" in *kernel.cc*) echo "broken on purpose" >&2; exit 1 ;; esac
exec c++ "$@"
SCRIPT
chmod +x broken
falls_back "$work/broken" dist/*.tar.gz "failed to build, although there is a compiler ($work/broken)"

echo "== the same, where the kernel is required"
if JAXLAC_REQUIRE_KERNEL=1 CXX="$work/broken" "${install[@]}" >stdout 2>&1; then
  echo "the install should have failed"
  exit 1
fi
grep -q "broken on purpose" stdout
