// The quadratic cost, whose sweep also finishes every other cost.
#pragma once

#include "flags.h"
#include "trials.h"

namespace jaxlac {
namespace {

template <class V>
struct Quadratic {
  Column<V> z, weight, rate, lower, upper;

  JAXLAC_ROUTINE void prepare(Index, Index) const {}

  template <bool kWeighted = true>
  JAXLAC_INLINE Response<V> respond(Index k, V trial) const {
    const V wish = z[k] + (kWeighted ? trial * rate[k] : trial), y = clip(wish, lower[k], upper[k]);
    const V gap = kWeighted ? (y - wish) * weight[k] : y - wish;
    return {y, rate[k], pick(lower[k] >= upper[k], kInfinity, gap)};
  }
};

template <class V>
JAXLAC_ROUTINE Quadratic<V> quadratic_cost(const Tile<V>& t, const Scores<V>& scores) {
  return {scores.z, scores.weight, scores.rate, t.lower, t.upper};
}

// The slopes at the tile's y.
template <class V>
JAXLAC_INLINE auto slopes_of(const Tile<V>& t, const Quadratic<V>& cost) {
  return [y = t.y, z = cost.z, weight = cost.weight](Index k) {
    const V slope = weight[k] * (y[k] - z[k]);
    return Slopes<V>{slope, slope};
  };
}

// Each recentring gains about 50 bits, and the range of a double is 2100.
constexpr int kMaxRecentrings = 48;

// The same cost with its z in `centre`, where it can be moved.
template <class V>
JAXLAC_ROUTINE Quadratic<V> centred(const Tile<V> t, Quadratic<V> cost) {
  JAXLAC_EACH(k, t.n) t.centre[k] = cost.z[k], t.offset[k] = 0.0;
  cost.z = {t.centre};
  return cost;
}

// Where z + level cancels, the level has too few digits: move it into z and go on from 0.
// Returns whether any segment needed that. `offset` gathers what was moved.
template <class V>
JAXLAC_ROUTINE bool recentre(const Tile<V> t, Array<V> z, Column<V> rate, Array<V> offset,
                             const Limits limits) {
  bool found = false;
  JAXLAC_EACH(k, t.n) {
    const Mask<V> stuck = t.outcome[k] > kSolved;
    if (!any(stuck)) continue;
    const Mask<V> again = stuck & (t.trial[k] != 0.0) & (t.low[k] < t.high[k]);
    const V moved = pick(again, t.trial[k], 0.0);
    z[k] += moved * rate[k];
    offset[k] += moved;
    t.trial[k] -= moved;
    // The new z is rounded, so the root may have slipped just past the far end.
    const V margin = limits.grain * abs(moved), low = t.low[k] - moved, high = t.high[k] - moved;
    t.low[k] = pick(t.low[k] > -limits.largest, low - pick(low < 0.0, margin, 0.0), t.low[k]);
    t.high[k] = pick(t.high[k] < limits.largest, high + pick(high > 0.0, margin, 0.0), t.high[k]);
    t.outcome[k] = pick_int(again, kLive, pick_int(stuck, kSolved, t.outcome[k]));
    found = true;
  }
  return in_row(found);
}

// Leaves y and the levels of a centred cost. Returns the rows that ran out of rounds.
template <class V>
JAXLAC_ROUTINE Mask<V> read_off(const Tile<V> t, const Quadratic<V> cost) {
  Mask<V> unfinished = {};
  JAXLAC_EACH(k, t.n) {
    t.y[k] = cost.respond(k, t.trial[k]).y;
    t.level()[k] = t.trial[k] + t.offset[k];
    unfinished |= t.outcome[k] != kSolved;
  }
  return in_row(unfinished);
}

}  // namespace
}  // namespace jaxlac
