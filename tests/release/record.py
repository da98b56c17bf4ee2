"""Record what a release promises: its public surface, its answers, and pickles of its objects.

Run it once for each release, with that release installed, and commit the folder that it writes:

    python tests/release/record.py <commit>
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import operator
import pickle
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxlac as jl
from jaxlac import costs, demand, plot
from jaxlac.__main__ import main

MODULES = (jl, costs, demand, plot)


def signatures():
    """The parameters of every public function, class and method, as (name, kind, default)."""
    found = {}
    for name, value in _public():
        if inspect.isclass(value):
            methods = inspect.getmembers(value, inspect.isfunction)
            found |= {f"{name}.{k}": _parameters(v) for k, v in methods if not k.startswith("_")}
            if "__init__" in dict(methods) and not issubclass(value, enum.Enum):
                found[name] = _parameters(value)
        elif callable(value):
            found[name] = _parameters(value)
    return found


def facts():
    """Every other promise, one to a line: names, attributes, bases, statuses and flags."""
    found = [f"Status.{status.name} = {status.value}" for status in jl.Status]
    for name, value in _public():
        found.append(name)
        if inspect.isclass(value):
            fields = getattr(value, "__dataclass_fields__", ())
            own = [k for k in (*fields, *vars(value)) if not k.startswith("_")]
            bases = [base for base in value.__mro__ if base.__module__ == "builtins"]
            found += [f"{name}.{attribute}" for attribute in own]
            found += [f"{name} is a {base.__name__}" for base in bases if base is not object]
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(["--help"])
    flags = re.findall(r"^  (--[\w-]+) [^()]*\(default:\s+(\w+)\)", text.getvalue(), re.MULTILINE)
    return sorted({*found, *(f"{flag} defaults to {default}" for flag, default in flags)})


def _public():
    return [(f"{m.__name__}.{name}", getattr(m, name)) for m in MODULES for name in m.__all__]


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def objects():
    """One of each public object. Functions inside them come from Python itself."""
    key, yields = jax.random.key(0), np.random.default_rng(0).uniform(0.3, 1, (40, 3))
    demands = [
        demand.Exponential([0.1, 0.2, 0.4]),
        demand.Normal(np.array([4.0, 5.0, 6.0]), 2),
        demand.LogNormal(jnp.array([1.0, 1.5, 2.0]), 0.5),
        demand.Uniform(1, [8, 9, 10]),
        demand.Empirical(10 * yields[:5]),
        demand.Discrete([4, 1, 9], [0.5, 0.25, 0.25]),
        demand.Poisson([3, 4, 5]),
        demand.Gamma(2, [1, 2, 3]),
    ]
    each_cost = [
        costs.Quadratic([3, 2, 1], 2.0),
        costs.Linear([-3, -1, -2]),
        costs.Power(0.25, 4, [-3, -1, -2]),
        costs.Reciprocal([1, 2, 3], pole=9, side="below"),
        costs.Logarithmic([1, 2, 3], 0.5),
        costs.Entropy([1, 0, 2], 0.5),
        costs.Newsvendor(20, 5, demands[0]),
        costs.Custom(costs.Quadratic(), operator.pos),
        costs.PiecewiseLinear([1.0], [[-3, -1, -2], 2]),
        costs.Metered(costs.Linear([3, 1, 2]), [1, -1, 0], 0.9, 0.8, approximate=True),
    ]
    constraints = jl.Constraints(0, [2, 3, 4], [0.5, 1, 2], np.array([1.0, 3.0, 6.0]), 5)
    problem = jl.TwoStage([4, 3, 2], each_cost[6], jl.Constraints(upper=30), 0.5, "jax")
    plain = jl.TwoStage([4, 3, 2], each_cost[6])
    policy = jl.Policy(jnp.full(3, 5.0), operator.mul)
    scenarios = jl.Scenarios(yields, features=yields[:, :1], data={"rate": yields / 4})
    options = {"key": key, "steps": 5, "progress": False}
    fit = jl.train(plain, yields, **options)
    storage = jl.Storage(-1, [1, 2, 3], stock_upper=4, start=1, retention=0.9)
    return {
        **{type(x).__name__: x for x in (*demands, *each_cost, constraints, policy, scenarios)},
        "a sum of costs": each_cost[0] + each_cost[1] + abs,
        "TwoStage": problem,
        "TwoStage of a callable": jl.TwoStage(1.0, abs),
        "PerScenario": jl.PerScenario(costs.Quadratic),
        "NonSeparable": jl.NonSeparable(sum),
        "Solution": jl.solve(each_cost[0], constraints),
        "Solution with a history": jl.minimize(
            lambda y: jnp.sum((y - 1) ** 2), np.zeros(3), constraints, max_steps=9, history=True
        ),
        "Storage": storage,
        "a cyclic Storage": jl.Storage(-1, 1, 0, 2, inflow=[0.5, 0, -0.25], cyclic=True),
        "Solution of a store": jl.solve(each_cost[0], storage, stock_cost=each_cost[1]),
        "Fit": fit,
        "BestPlan": jl.best_plan(plain, yields),
        "Report": plain.report(fit.alpha, yields),
        "Fit of a policy": jl.train(plain, scenarios, start=policy, **options),
        "Evaluation": jl.evaluate(
            plain, fit.alpha, yields, key=key, baseline=[5, 5, 5], replications=2
        ),
        "Status": jl.Status.UNBOUNDED,
        "InfeasibleError": jl.InfeasibleError("the set is empty"),
        "SolverError": jl.SolverError("there is no minimum", jl.Status.UNBOUNDED),
        "functions": [v for _, v in _public() if inspect.isfunction(v)],
    }


def answers():
    """What programs get: an optimum and its gradients for each kind of cost, and a plan."""
    rng = np.random.default_rng(0)
    a, mix, alpha = rng.uniform(1, 3, (3, 5))
    each_cost = {
        "Quadratic": lambda a: costs.Quadratic(a, mix),
        "Linear": lambda a: costs.Linear(-a),
        "PiecewiseLinear": lambda a: costs.PiecewiseLinear([a / 2, a], [-mix - 1, -mix, 1]),
        "Power": lambda a: costs.Power(0.25, 4, -5 * a),
        "Reciprocal": costs.Reciprocal,
        "Logarithmic": lambda a: costs.Logarithmic(a, 0.5),
        "Entropy": costs.Entropy,
        "Normal": lambda a: costs.Newsvendor(9, 1, demand.Normal(a, 1)),
        "Gamma": lambda a: costs.Newsvendor(9, 1, demand.Gamma(2, a)),
        "Poisson": lambda a: costs.Newsvendor(9, 1, demand.Poisson(a)),
        "Discrete": lambda a: costs.Newsvendor(a, 1, demand.Discrete([1, 3], [0.5, 0.5])),
        "a callable": lambda a: lambda y: jnp.abs(y - a) + mix * jnp.exp(-y),
        "a sum": lambda a: costs.Linear(-a) + (lambda y: mix * y**2 / 4),
    }
    solvers = {k: lambda a, c, f=f: jl.solve(f(a), c) for k, f in each_cost.items()}
    solvers["integer"] = lambda a, c: jl.solve(costs.Quadratic(a), c, integer=True)
    solvers["minimize"] = lambda a, c: jl.minimize(
        lambda y: jnp.sum(jnp.diff(y) ** 2) + jnp.sum((y - 2 * a) ** 2), np.zeros(5), c
    )

    def optimum(solver):
        def loss(a, alpha):
            solution = solver(a, jl.ascending(alpha, 2.5))
            return solution.value + mix @ solution.y, (solution.y, solution.value, solution.prices)

        return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(a, alpha)

    def projection(z, weights):
        return jl.project(z, jl.ascending(alpha, equality=True), weights=weights)

    def store(**ending):
        def loss(a, retention):
            storage = jl.Storage(-1, 1, 0, alpha, inflow=0.1, retention=retention, **ending)
            reserve = costs.PiecewiseLinear([0.5], [-1, 0])
            found = jl.solve(costs.Quadratic(2 - a, mix), storage, stock_cost=reserve)
            return found.value + mix @ found.y, (found.y, found.stock, found.value, found.prices)

        return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(a, 0.9)

    plant, yields = jl.TwoStage(mix, each_cost["Normal"](a)), rng.uniform(0.3, 1, (40, 5))
    fit = jl.train(plant, yields, key=jax.random.key(0), tol=1e-10, progress=False)
    found = {name: optimum(solver) for name, solver in solvers.items()}
    found["project"] = projection(a, mix), jax.jacrev(projection, (0, 1))(a, mix)
    found["a store"], found["a cycle"] = store(start=1.0), store(cyclic=True)
    found["expected_cost"] = jax.value_and_grad(plant.expected_cost)(alpha, yields)
    found["train"] = plant.expected_cost(fit.alpha, yields), fit.converged
    return {
        name: np.hstack([np.ravel(x) for x in jax.tree.leaves(arrays)]).tolist()
        for name, arrays in found.items()
    }


def contents(x):
    """All that an object holds, as plain data."""
    if isinstance(x, jax.Array | np.ndarray):
        weak = "weak " * getattr(x, "weak_type", False)
        return f"{weak}{x.dtype} {np.asarray(x).tolist()}"
    if isinstance(x, Exception):
        return {"type": type(x).__name__, "args": contents(x.args), **contents(vars(x))}
    if isinstance(x, jax.tree_util.Partial):
        return contents(x.func)
    if dataclasses.is_dataclass(x) and not inspect.isclass(x):
        fields = {f.name: getattr(x, f.name) for f in dataclasses.fields(x)}
        return {"type": type(x).__name__, **contents(fields)}
    if isinstance(x, dict) or hasattr(x, "_asdict"):
        return {k: contents(v) for k, v in (x if isinstance(x, dict) else x._asdict()).items()}
    if isinstance(x, list | tuple):
        return [contents(item) for item in x]
    return x.__name__ if callable(x) else repr(x)


def _write(path, data):
    """JSON with one entry to a line."""
    if isinstance(data, dict):
        lines, ends = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in data.items()], "{}"
    else:
        lines, ends = map(json.dumps, data), "[]"
    path.write_text("\n".join([ends[0], ",\n".join(lines), ends[1], ""]), encoding="utf-8")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(__file__).with_name(sys.argv[1])
    folder.mkdir()
    stored = objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored, protocol=4))
    _write(folder / "contents.json", contents(stored))
    _write(folder / "signatures.json", signatures())
    _write(folder / "facts.json", facts())
    _write(folder / "answers.json", answers())
