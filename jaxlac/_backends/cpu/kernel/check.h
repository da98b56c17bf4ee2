// Whether each row's set is empty, and whether its scores and weights make sense.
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
Int<V> set_status(const Tile<V>& t, const Limits& limits) {
  if (plainly_feasible(t)) return Int<V>{};
  auto down = [](V x, double by) { return min(x * (1 - by), x * (1 + by)); };
  auto up = [](V x, double by) { return max(x * (1 - by), x * (1 + by)); };
  const double slack = limits.bound_slack, own_rounding = 0x1p-52;
  V least = {}, most = {};
  Mask<V> empty = {}, invalid = {};
  auto meet = [&](V low, V high) {
    invalid |= (low != low) | (high != high);
    least = max(least, down(low, slack));
    most = min(most, up(high, slack));
    empty |= (least > most) | (low == kInfinity) | (high == -kInfinity);
  };
  for (int64_t k = 0; k < t.n; ++k) {
    const V lower = down(t.lower[k], slack), upper = up(t.upper[k], slack);
    invalid |= (lower != lower) | (upper != upper);
    empty |= (lower > upper) | (lower == kInfinity) | (upper == -kInfinity);
    least = down(least + lower, own_rounding);
    most = up(most + upper, own_rounding);
    meet(t.prefix_lower[k], t.prefix_upper[k]);
  }
  if (t.has_total) meet(t.total, t.total);
  return pick_int(invalid, kInvalid, pick_int(empty, kInfeasible, kOk));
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
