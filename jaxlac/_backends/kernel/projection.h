// The quadratic cost, whose sweep also finishes every other cost.
#pragma once

#include "sweep.h"

namespace jaxlac {
namespace {

template <class V>
struct Quadratic {
  Column<V> z, weight, rate, lower, upper;

  void prepare(int64_t, int64_t) const {}

  JAXLAC_INLINE Response<V> respond(int64_t k, V trial) const {
    const V wish = z[k] + trial * rate[k], y = clip(wish, lower[k], upper[k]);
    return {y, rate[k], pick(lower[k] >= upper[k], splat<V>(kInfinity), (y - wish) * weight[k])};
  }
};

// Each recentring gains about 50 bits, and the range of a double is 2100.
constexpr int kMaxRecentrings = 48;

template <class V>
bool any_stuck(const Tile<V>& t) {
  Int<V> seen = {};
  for (int64_t k = 0; k < t.n; ++k) seen |= t.outcome[k];
  return any(seen > kSolved);
}

// Where z + level cancels, the level has too few digits: move it into z and go on from 0.
template <class V>
void recentre(Tile<V>& t, const Quadratic<V>& cost, V* offset, const Limits& limits) {
  for (int64_t k = 0; k < t.n; ++k) {
    const auto stuck = t.outcome[k] > kSolved;
    if (!any(stuck)) continue;
    const auto again = stuck & (t.trial[k] != 0) & (t.low[k] < t.high[k]);
    const V moved = pick(again, t.trial[k], V{});
    cost.z[k] += moved * cost.rate[k];
    offset[k] += moved;
    t.trial[k] -= moved;
    t.low[k] -= pick(abs(t.low[k]) < limits.largest, moved, V{});
    t.high[k] -= pick(abs(t.high[k]) < limits.largest, moved, V{});
    t.outcome[k] = pick(again, splat_int<V>(kLive), pick(stuck, splat_int<V>(kSolved), t.outcome[k]));
  }
}

// Finishes the live segments. Writes y, and the levels to `level`. Returns the rounds.
template <class V>
Int<V> project(Tile<V>& t, const Quadratic<V>& cost, V* level, const Limits& limits) {
  Int<V> rounds = sweep(t, cost, limits);
  for (int64_t k = 0; k < t.n; ++k) level[k] = V{};
  for (int pass = 0; pass < kMaxRecentrings && any_stuck(t); ++pass) {
    recentre(t, cost, level, limits);
    rounds += sweep(t, cost, limits);
  }
  for (int64_t k = 0; k < t.n; ++k) {
    t.y[k] = cost.respond(k, t.trial[k]).y;
    level[k] += t.trial[k];
  }
  return rounds;
}

}  // namespace
}  // namespace jaxlac
