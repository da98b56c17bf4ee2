// Judging an answer's sums and levels: the rule of scans/misfit.py, which explains it.
#pragma once

#include "segments.h"

namespace jaxlac {
namespace {

// Leaves the prefix sums of y in `sums`.
template <class V>
V misfit(const Tile<V> t, const Column<V> terms, V* sums, bool whole, const Limits limits) {
  RunningSum<V> sum;
  V size = {}, drift = {}, outside = {};
  for (int64_t k = 0; k < t.n; ++k) {
    const V y = t.y[k], beyond = max(t.lower[k] - y, y - t.upper[k]);
    sum.local += y;
    sums[k] = sum.base + sum.local;
    sum.carry(k);
    size += abs(y), drift += pick(beyond >= 0.0, abs(sums[k]), 0.0);
    outside = max(outside, beyond);
  }
  const V per_mass = whole ? 1.0 : 1.0 / max(size + drift / limits.confirmed_ulps, limits.faint);
  V worst = outside * per_mass, next_level = {}, next_scale = {};
  for (int64_t k = t.n - 1; k >= 0; --k) {
    const bool is_total = t.has_total && k == t.n - 1;
    const V below = (sums[k] - (is_total ? t.total : t.prefix_lower[k])) * per_mass;
    const V above = ((is_total ? t.total : t.prefix_upper[k]) - sums[k]) * per_mass;
    const V level = t.level()[k], scale = max(abs(level) + terms[k], limits.faint);
    const V rise = (next_level - level) / max(scale, next_scale);
    worst = max(worst, max(-min(below, above), max(min(rise, above), min(-rise, below))));
    next_level = level, next_scale = scale;
  }
  return worst;
}

}  // namespace
}  // namespace jaxlac
