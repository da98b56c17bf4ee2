// Checks of the inputs before a search, and of unboundedness after it.
#pragma once

#include "common/tile.h"

namespace jaxlac {
namespace {

template <class V>
JAXLAC_INLINE V below(V x, Scalar share) {
  return min(x * (1 - share), x * (1 + share));
}

template <class V>
JAXLAC_INLINE V above(V x, Scalar share) {
  return max(x * (1 - share), x * (1 + share));
}

// The interval of values that a prefix sum can take, with a relative tolerance on each bound, and
// whether the set has proved empty or invalid so far.
template <class V>
struct Attainable {
  V least = {}, most = {};
  Mask<V> empty = {}, invalid = {};

  JAXLAC_INLINE void see_box(V lower, V upper, Scalar tolerance) {
    invalid |= (is_nan(lower)) | (is_nan(upper));
    empty |= (below(lower, tolerance) > above(upper, tolerance)) | (lower == kInfinity) |
             (upper == -kInfinity);
  }
  JAXLAC_INLINE void meet(V low, V high, Scalar tolerance) {
    invalid |= (is_nan(low)) | (is_nan(high));
    least = max(least, below(low, tolerance)), most = min(most, above(high, tolerance));
    empty |= (least > most) | (low == kInfinity) | (high == -kInfinity);
  }
  JAXLAC_INLINE Int<V> status() const {
    return select_int(any_in_row(invalid), kInvalid,
                      select_int(any_in_row(empty), kInfeasible, kOk));
  }
};

// Validates z and the weights. A coordinate with an infinite z is fixed on that bound.
template <class V>
JAXLAC_ROUTINE Int<V> validate_quadratic(Tile<V>& t, QuadraticInputs<V>& inputs) {
  const Broadcast<V> weight = inputs.weight;
  Mask<V> fine = all_true<V>(), finite = fine;
  JAXLAC_EACH(k, weight.stored(t.n)) fine &= (weight[k] > 0.0) & (weight[k] < kInfinity);
  JAXLAC_EACH(k, inputs.z.stored(t.n)) finite &= abs(inputs.z[k]) < kInfinity;
  if (any(!finite)) {
    inputs.z.expand(t.n), t.lower.expand(t.n), t.upper.expand(t.n);
    JAXLAC_EACH(k, t.n) {
      const V z = inputs.z[k], lower = t.lower[k], upper = t.upper[k];
      fine &= abs(select(z == kInfinity, upper, select(z == -kInfinity, lower, z))) < kInfinity;
      t.lower[k] = select(z == kInfinity, max(upper, lower), lower);
      t.upper[k] = select(z == -kInfinity, min(lower, upper), upper);
      // Far enough to stay on the bound, yet finite, so that the level can be added to it.
      inputs.z[k] = clip(z, -kHuge, kHuge);
    }
  }
  return select_int(any_in_row(!fine), kInvalid, kOk);
}

// Replaces infinite bounds on the coordinates, so that every response is finite.
template <class V>
JAXLAC_ROUTINE void limit_box(const Tile<V> t, const Settings& settings) {
  const V far = settings.big_m;
  JAXLAC_EACH(k, t.lower.stored(t.n)) t.lower[k] = clip(t.lower[k], -far, far);
  JAXLAC_EACH(k, t.upper.stored(t.n)) t.upper[k] = clip(t.upper[k], -far, far);
}

// Whether |y| has reached `far` on a side that has no bound, or has reached big M.
template <class V>
JAXLAC_ROUTINE Mask<V> escapes(const Tile<V> t, Scalar far, const Settings settings) {
  Mask<V> within = all_true<V>();
  JAXLAC_EACH(k, t.n) within &= abs(t.y[k]) < far;
  if (!any_row(!within)) return Mask<V>{};
  within = all_true<V>();
  JAXLAC_EACH(k, t.n) {
    const V y = t.y[k], bound = select(y > 0.0, t.upper[k], t.lower[k]);
    within &= (abs(y) < far) | ((abs(y) < settings.big_m) & (abs(bound) < settings.big_m));
  }
  return any_in_row(!within);
}

// Whether an unbounded coordinate stopped far out only because its formula overflowed there.
template <class V>
JAXLAC_ROUTINE Mask<V> overflows(const Tile<V> t, const Settings settings) {
  Mask<V> found = {};
  JAXLAC_EACH(k, t.n) {
    const V y = t.y[k], inner = select(y > 0.0, t.left[k], t.right[k]),
            both = t.left[k] + t.right[k];
    const auto unheld =
        (t.level()[k] == 0.0) & (abs(select(y > 0.0, t.upper[k], t.lower[k])) >= settings.big_m);
    found |= unheld & (abs(y) >= settings.overflow) & is_finite(inner) & (is_nan(both));
  }
  return any_in_row(found);
}

}  // namespace
}  // namespace jaxlac
