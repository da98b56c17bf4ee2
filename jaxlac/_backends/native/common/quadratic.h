// The quadratic cost. Every other cost also ends with a projection, for its last digits.
#pragma once

#include "common/active_set.h"
#include "common/trials.h"

namespace jaxlac {
namespace {

template <class V>
struct Quadratic {
  Broadcast<V> z, weight, rate, lower, upper;

  JAXLAC_ROUTINE void prepare(Index, Index) const {}

  JAXLAC_INLINE V in_box(Index k, V y) const { return clip(y, lower[k], upper[k]); }

  JAXLAC_INLINE Response<V> respond(Index k, V trial) const {
    const V unclipped = z[k] + trial * rate[k], y = in_box(k, unclipped);
    const V to_breakpoint = (y - unclipped) * weight[k];
    return {y, rate[k], select(lower[k] >= upper[k], kInfinity, to_breakpoint)};
  }
};

template <class V>
JAXLAC_ROUTINE Quadratic<V> quadratic_cost(const Tile<V>& t, const QuadraticInputs<V>& inputs) {
  return {inputs.z, inputs.weight, inputs.rate, t.lower, t.upper};
}

// The slopes at the tile's y.
template <class V>
JAXLAC_INLINE auto slopes_of(const Tile<V>& t, const Quadratic<V>& cost) {
  return [y = t.y, z = cost.z, weight = cost.weight](Index k) {
    const V slope = weight[k] * (y[k] - z[k]);
    return Slopes<V>{slope, slope};
  };
}

// The same cost, with its z copied to where `recentre` may change it.
template <class V>
JAXLAC_ROUTINE Quadratic<V> with_shifted_z(const Tile<V> t, Quadratic<V> cost) {
  JAXLAC_EACH(k, t.n) t.shifted_z[k] = cost.z[k], t.offset[k] = 0.0;
  cost.z = {t.shifted_z};
  return cost;
}

// Iterative refinement. Where z + level cancels, the level has too few digits to determine y. So
// add the level to z and to `offset`, and resume the search from 0. Returns whether any segment
// needed that.
template <class V>
JAXLAC_ROUTINE bool recentre(const Tile<V> t, Array<V> z, Broadcast<V> rate, Array<V> offset,
                             const Settings settings) {
  bool found = false;
  JAXLAC_EACH(k, t.n) {
    const Mask<V> stuck = t.outcome[k] > kSolved;
    if (!any(stuck)) continue;
    const Mask<V> again = stuck & (t.trial[k] != 0.0) & (t.low[k] < t.high[k]);
    const V moved = select(again, t.trial[k], 0.0);
    z[k] += moved * rate[k];
    offset[k] += moved;
    t.trial[k] -= moved;
    // The new z is rounded, so the root may have slipped just past the far end.
    const V margin = settings.bracket_tolerance * abs(moved), low = t.low[k] - moved,
            high = t.high[k] - moved;
    t.low[k] =
        select(t.low[k] > -settings.max_level, low - select(low < 0.0, margin, 0.0), t.low[k]);
    t.high[k] =
        select(t.high[k] < settings.max_level, high + select(high > 0.0, margin, 0.0), t.high[k]);
    t.outcome[k] = select_int(again, kLive, select_int(stuck, kSolved, t.outcome[k]));
    found = true;
  }
  return any_row(found);
}

// Stores y and the levels of a recentred cost. Returns the rows that ran out of rounds.
template <class V>
JAXLAC_ROUTINE Mask<V> store_solution(const Tile<V> t, const Quadratic<V> cost) {
  Mask<V> unfinished = {};
  JAXLAC_EACH(k, t.n) {
    t.y[k] = cost.respond(k, t.trial[k]).y;
    t.level()[k] = t.trial[k] + t.offset[k];
    unfinished |= t.outcome[k] != kSolved;
  }
  return any_in_row(unfinished);
}

}  // namespace
}  // namespace jaxlac
