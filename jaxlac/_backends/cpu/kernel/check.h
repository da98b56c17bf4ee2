// Whether each row's set is empty, and whether its scores and weights make sense: the rule of
// scans/check.py.
#pragma once

#include "tile.h"

namespace jaxlac {
namespace {

// The usual case, which needs no allowance for rounding: every prefix can take some value.
template <class V>
bool plainly_feasible(const Tile<V> t) {
  V least = {}, most = {};
  Mask<V> fine = everywhere<V>();
  for (int64_t k = 0; k < t.n; ++k) {
    const V lower = t.lower[k], upper = t.upper[k];
    least = max(least + lower, t.prefix_lower[k]);
    most = min(most + upper, t.prefix_upper[k]);
    fine &= (lower <= upper) & (least <= most) & (least < kInfinity) & (most > -kInfinity);
  }
  if (t.has_total) fine &= (least <= t.total) & (t.total <= most) & (abs(t.total) < kInfinity);
  return !any(!fine);
}

template <class V>
JAXLAC_INLINE V below(V x, double share) {
  return min(x * (1 - share), x * (1 + share));
}

template <class V>
JAXLAC_INLINE V above(V x, double share) {
  return max(x * (1 - share), x * (1 + share));
}

// The status, with slack on the bounds. `down(sum, term)` and `up` add to the ends of the range.
template <class V, class Down, class Up>
Int<V> status_by(const Tile<V>& t, double slack, Down down, Up up) {
  V least = {}, most = {};
  Mask<V> empty = {}, invalid = {};
  auto meet = [&](V low, V high) {
    invalid |= (low != low) | (high != high);
    least = max(least, below(low, slack));
    most = min(most, above(high, slack));
    empty |= (least > most) | (low == kInfinity) | (high == -kInfinity);
  };
  for (int64_t k = 0; k < t.n; ++k) {
    const V lower = t.lower[k], upper = t.upper[k];
    invalid |= (lower != lower) | (upper != upper);
    empty |=
        (below(lower, slack) > above(upper, slack)) | (lower == kInfinity) | (upper == -kInfinity);
    least = down(least, lower), most = up(most, upper);
    meet(t.prefix_lower[k], t.prefix_upper[k]);
  }
  if (t.has_total) meet(t.total, t.total);
  return pick_int(invalid, kInvalid, pick_int(empty, kInfeasible, kOk));
}

// A set has a point if exact sums say so, or if sums rounded at each step do, as NumPy's are.
template <class V>
Int<V> set_status(const Tile<V>& t, const Job& job) {
  if (plainly_feasible(t)) return Int<V>{};
  const double slack = job.limits.bound_slack, own_rounding = slack > 0 ? 0x1p-52 : 0;
  const Int<V> exact = status_by(
      t, slack, [=](V sum, V term) { return below(sum + below(term, slack), own_rounding); },
      [=](V sum, V term) { return above(sum + above(term, slack), own_rounding); });
  // In doubles the allowance for our own rounding has covered that already.
  if (job.is_double || !any(exact == kInfeasible)) return exact;
  auto running = [](V sum, V term) { return to_float(to_float(sum) + term); };
  return pick_int(exact == kInfeasible, status_by(t, slack, running, running), exact);
}

// Checks the scores and weights, and fixes each infinite score on its bound.
template <class V>
Int<V> score_status(Tile<V>& t, Scores<V>& scores) {
  const Column<V> weight = scores.weight;
  Mask<V> fine = everywhere<V>(), finite = fine;
  for (int64_t k = 0; k < weight.stored(t.n); ++k)
    fine &= (weight[k] > 0.0) & (weight[k] < kInfinity);
  for (int64_t k = 0; k < scores.z.stored(t.n); ++k) finite &= abs(scores.z[k]) < kInfinity;
  if (any(!finite)) {
    scores.z.expand(t.n), t.lower.expand(t.n), t.upper.expand(t.n);
    for (int64_t k = 0; k < t.n; ++k) {
      const V z = scores.z[k], lower = t.lower[k], upper = t.upper[k];
      fine &= abs(pick(z == kInfinity, upper, pick(z == -kInfinity, lower, z))) < kInfinity;
      t.lower[k] = pick(z == kInfinity, max(upper, lower), lower);
      t.upper[k] = pick(z == -kInfinity, min(lower, upper), upper);
      // Far enough to stay on the bound, yet finite, so that the level can be added to it.
      scores.z[k] = clip(z, -0x1p1023, 0x1p1023);
    }
  }
  return pick_int(fine, kOk, kInvalid);
}

// Replaces infinite bounds on the coordinates, so that every response is finite.
template <class V>
void limit_box(const Tile<V> t, const Limits& limits) {
  const V far = limits.horizon;
  for (int64_t k = 0; k < t.lower.stored(t.n); ++k) t.lower[k] = clip(t.lower[k], -far, far);
  for (int64_t k = 0; k < t.upper.stored(t.n); ++k) t.upper[k] = clip(t.upper[k], -far, far);
}

}  // namespace
}  // namespace jaxlac
