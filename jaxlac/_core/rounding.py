"""The tolerances and iteration limits of the sweep and of the checks on its answer.

The kernels get the same values. A constant that only one method uses, such as those of `minimize`,
`train` or a fast path, is defined beside that method.

Tolerances are multiples of the dtype's epsilon and apply to a magnitude taken from the data, so
none is absolute.
"""

from typing import Any

import jax.numpy as jnp

# Summing a segment by a tree, or with compensation, errs by about 2 eps of its absolute sum.
SUM_ULPS = 4
# A bound is often a rounded cumulative sum itself, and is compared with another such sum.
BOUND_ULPS = 2 * SUM_ULPS
# An excess this small may be absorbed along the tangent. A bound in the way would leave it
# unabsorbed, so a larger one has its bracket closed instead, which takes a round or two more.
TANGENT_ULPS = 2 * BOUND_ULPS
# A bracket this narrow still has a float strictly inside it, with one to spare on each side.
BRACKET_ULPS = 4
# Twice the widest final bracket, so that points this far out lie on either side of a kink.
KINK_ULPS = 2 * BRACKET_ULPS
# A Newton step for a response that is this short ends the search: rounding may keep it so long.
LAST_STEP_ULPS = 64
# What the status of `solve` allows, in y or in a slope: that last step, the tolerances above, and
# a power or an exponential whose argument's rounding is magnified by up to a hundred.
KKT_ULPS = 4 * LAST_STEP_ULPS
# To test whether the set forces y onto a bound, the bound is moved in by this much. That exceeds
# the tolerance of the feasibility check.
SHRINK_ULPS = 4 * BOUND_ULPS
# Probabilities may have been rounded to float32 and summed there, whatever the answer's dtype.
PROBABILITY_TOLERANCE = 1e-5

# Newton trials nearly always finish in these rounds. After them every fourth round bisects.
NEWTON_ROUNDS = 24
# Finding the exponent takes up to 32 bisections and the digits 64, at one bisection in four rounds;
# the remainder is for starting afresh when z + level cancels.
MAX_ROUNDS = 512
# The same for a response: 32 steps and 64, at least every other one.
MAX_ITERATIONS = 200
# That search ends at a jump once its bracket is this narrow, so that a kink is found exactly.
INVERSION_ULPS = 1
# Where a slope is 0, it is taken again this share of y nearer to 0, to see if it has underflowed.
UNDERFLOW_PROBE = 1 / 64
# Each recentring gains about 50 bits, and the range of a double is 2100.
MAX_RECENTRINGS = 48
# Trials near the mean of the slopes that are left nearly always finish in these rounds. After them
# every other round bisects.
MEAN_ROUNDS = 16
# Such a trial leaves at least this share of the slopes on each side, as they may be uneven.
LEAST_SHARE = 0.25
# A slope this many times the nearest one is taken to be the slope at big M.
REMOTE = 2.0**30
# How many points a callable's slope is sampled at, to see that it rises.
PROBES = 9
# Their place within equal cells. An irrational one keeps them off kinks at round numbers, where XLA
# may round a point differently for each branch, and give the slope of neither side.
PROBE_OFFSET = 5**-0.5
# If its switches cannot all be found, its value is tested at so many distances from y.
DISTANCES = 5
# Newton steps to a switch: enough for a curved condition, or a limit of 1e-30 in float32.
THRESHOLD_STEPS = 6
# They start this share of the box inside it, so that a switch on a bound does not hide the next.
BOX_INSET = 1 / 64
# Where a condition does not change with y, they start afresh this many times the size of y away.
RESTART_DISTANCE = 1024
# A change of value is a jump if it misses the mean slope by this many times the slope's change.
# Beside a pole that the user has guarded, the slope grows too fast for a smaller factor.
JUMP_FACTOR = 64

# A store's flow is a difference of stocks, and a kink may be one of larger terms. Each is known to
# a few ulps of those, which is this share of the tolerance.
ROUNDING_SHARE = 1 / 16
# Its costs take about six surrogates. Refinement ends at a residual of TARGET_ULPS, or once so many
# surrogates have been within the tolerance.
MAX_SURROGATES, ENOUGH_PASSES, TARGET_ULPS = 64, 4, 8
# A closer surrogate has so many new breakpoints on each side of x. They go from a share of the last
# move to a multiple of the row's size.
SPACINGS, NEAREST, FURTHEST = 6, 1 / 8, 8
# A cycle's search takes about ten trials. The rest is for bisecting where rounding misleads the
# other rules. Every PATIENCE trials, a bracket that has not halved is bisected.
MAX_TRIALS, PATIENCE = 256, 4
# A surplus this small, relative to the largest amount, is 0. Before there is a bracket a larger one
# is accepted, as the cycle may close only to the rounding of a long sum.
ROOT_ULPS, UNBRACKETED_ULPS = 4, 64
# Trials stay this far from the end of a range of roots, where two active sets tie.
ROOT_MARGIN_ULPS = 64
# The range of a cycle's start is a typical amount times RADIUS_FACTOR, which is irrational to keep
# its ends off an optimum at a round number, times a power of WIDENING. A larger base costs digits.
RADIUS_FACTOR, WIDENING = 5**0.5, 16

# In the master problem of cutting planes, whose rows have length 1: the share of the point's length
# by which a row may be broken, how near to the span of others a row is taken to lie in it, and the
# share of the largest multiplier that is rounding.
NEAREST_SLACK, NEAREST_DEPENDENT, NEAREST_NEGLIGIBLE = 1e-9, 1e-10, 1e-13


def eps(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def minimize_accuracy(dtype: Any) -> float:
    """The error that `minimize` promises, relative to y.

    It allows a condition number of 1e8 or 1e3.
    """
    return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-3


def tiny(dtype: Any) -> float:
    """The least magnitude in use. XLA flushes subnormals, so half of this must be normal."""
    return 4 * float(jnp.finfo(dtype).tiny)


def safe_min(dtype: Any) -> float:
    """The least magnitude that keeps its digits when a formula scales it."""
    return tiny(dtype) / eps(dtype)


def near_underflow(dtype: Any) -> float:
    """A slope this near to underflow is taken to have vanished."""
    return 2.0**30 * tiny(dtype)


def max_exact_integer(dtype: Any) -> float:
    """Every integer up to this one is a float."""
    return 2.0 ** (jnp.finfo(dtype).nmant + 1)


def max_level(dtype: Any) -> float:
    """The open end of a bracket. Half the range, so that a bracket's width cannot overflow."""
    return 2.0 ** (jnp.finfo(dtype).maxexp - 2)


def big_m(dtype: Any, n: int) -> float:
    """Stands in for an infinite bound on y: n of them still add up to a finite number."""
    return max_level(dtype) / 2.0 ** n.bit_length()


def max_argument(dtype: Any) -> float:
    """How far out a user's function is evaluated: its square does not yet overflow."""
    return 2.0 ** (jnp.finfo(dtype).maxexp // 2 - 4)


def overflow(dtype: Any) -> float:
    """An eighth power overflows here. A y that stops beyond it, at a NaN, is taken as unbounded."""
    return max_argument(dtype) ** 0.25


def far_stock(dtype: Any) -> float:
    """Stands in for an infinite bound on a store's flow or stock."""
    return min(max_argument(dtype), 2.0**200)


def steepest_slope(dtype: Any) -> float:
    """Stands in for an infinite slope in a store. Sums of many are still far from overflow."""
    return 2.0**500 if jnp.finfo(dtype).bits == 64 else 2.0**96


def kernel_share(dtype: Any) -> float:
    """The kernels solve a store in float64. This is their rounding, in epsilons of the dtype."""
    return eps(jnp.float64) / eps(dtype)
