"""Stores behind a meter, for other solvers: a mixed-integer programme, and a convex one."""

import numpy as np
from optional import cp


def tariff(breakpoints, slopes, reading):
    """In CVXPY, a convex tariff that is 0 at 0, and the limits that its infinite slopes set."""
    lines, rules = [], []
    ends, slopes = (
        [np.broadcast_to(np.asarray(x, float), reading.shape) for x in given]
        for given in ([-np.inf, *breakpoints, np.inf], slopes)
    )
    finite = [i for i, x in enumerate(slopes) if np.isfinite(x).all()]
    for i in finite:
        # The line through the point of its piece that is nearest to 0.
        point = np.clip(0, ends[i], ends[i + 1])
        covered = (np.clip(point, *ends[k : k + 2]) - np.clip(0, *ends[k : k + 2]) for k in finite)
        height = sum(slopes[k] * x for k, x in zip(finite, covered, strict=True))
        lines.append(height + cp.multiply(slopes[i], reading - point))
    rules += [reading >= ends[finite[0]]] * (finite[0] > 0)
    rules += [reading <= ends[finite[-1] + 1]] * (finite[-1] < len(slopes) - 1)
    return cp.maximum(*lines) if len(lines) > 1 else lines[0], rules


def battery(n, rate=1.0, size=2.0, start=0.5, retention=1.0, either=True):
    """What is stored and released, the stock, and the rules. With `either`, never both at once."""
    stored, released = cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)
    stock, charges = cp.Variable(n + 1), cp.Variable(n, boolean=True)
    rules = [stock[1:] == retention * stock[:-1] + stored - released]
    rules += [stock[0] == (stock[-1] if start is None else start), stock[1:] >= 0]
    rules += [stock[1:] <= size, stored <= rate, released <= rate]
    if either:
        rules += [stored <= rate * charges, released <= rate * (1 - charges)]
    return stored, released, stock[1:], rules


def least(costs, rules):
    """inf if there is no schedule."""
    problem = cp.Problem(cp.Minimize(cp.sum(costs)), rules)
    if problem.objective.expr.is_pwl():
        return problem.solve("SCIPY", canon_backend="SCIPY", scipy_options={"mip_rel_gap": 1e-10})
    return problem.solve("CLARABEL", canon_backend="SCIPY")


def best_bill(breakpoints, slopes, load, charge, discharge, **store):
    """By HiGHS, with a binary variable for each step. So the losses need not be convex."""
    stored, released, _, rules = battery(len(load), **store)
    reading = load + cp.multiply(stored, 1 / charge) - cp.multiply(released, discharge)
    bill, limits = tariff(breakpoints, slopes, reading)
    return least(bill, rules + limits)


def best_convex_bill(cost_of, load, charge, discharge, wear=0.0, **store):
    """For any convex bill. Each direction is paid for apart, so doing both never gains."""
    stored, released, _, rules = battery(len(load), either=False, **store)
    readings = load + stored / charge, load - released * discharge
    bill = sum(map(cost_of, readings)) - cost_of(cp.Constant(load)).value
    return least(bill + wear * cp.square(stored - released) if wear else bill, rules)
