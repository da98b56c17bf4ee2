// The passes for a piecewise-linear cost.
#pragma once

#include "kernels/stairs.h"
#include "sweep.h"

namespace jaxlac {
namespace {

// As the `backward` of sweep.h. It also narrows each coordinate's room.
template <class V>
void backward(const Tile<V>& tile, const Stairs<V>&, Range range, const Limits limits) {
  const Tile<V> t = tile;
  Candidates<V> tally;
  Mask<V> live = {};
  for (int64_t k = range.end - 1; k >= range.begin; --k) {
    const Mask<V> ends = split(t, k, tally.excess);
    tally.conclude(t, k + 1, ends & live, range.round, limits);
    tally.restart(ends);
    tally.excess += t.excess[k], live = t.outcome[k] == kLive;
    narrow(t, k, tally.excess, tally);
  }
  tally.conclude(t, range.begin, live, range.round, limits);
}

// Gives the collapsed segments whole numbers, as `fill` in scans/vertices.py does.
template <class V>
void fill(const Tile<V> t) {
  const Reach<V> reach = t.reach();
  V least = {}, most = {};
  for (int64_t k = 0; k < t.n; ++k) {
    const Mask<V> loose = t.outcome[k] == kCollapsed, pinned = t.pin[k] == t.pin[k];
    t.y_low[k] = pick(loose, t.y_low[k], t.y[k]), t.y_high[k] = pick(loose, t.y_high[k], t.y[k]);
    const V low = pick(pinned, t.pin[k], t.prefix_lower[k]),
            high = pick(pinned, t.pin[k], t.prefix_upper[k]);
    reach.least[k] = least = clip(least + t.y_low[k], low, high);
    reach.most[k] = most = clip(most + t.y_high[k], low, high);
  }
  V sum = clip(V{}, least, most);
  for (int64_t k = t.n - 1; k >= 0; --k) {
    const V wish = sum - clip(V{}, t.y_low[k], t.y_high[k]);
    const V before = k ? clip(wish, reach.least[k - 1], reach.most[k - 1]) : V{};
    t.y[k] = clip(sum - before, t.y_low[k], t.y_high[k]), sum = before;
  }
}

}  // namespace
}  // namespace jaxlac
