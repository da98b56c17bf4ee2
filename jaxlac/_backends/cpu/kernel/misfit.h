// Judging an answer's sums and levels: the rule of scans/misfit.py, which explains it.
#pragma once

#include "kernels/flags.h"
#include "sums.h"

namespace jaxlac {
namespace {

// Leaves the prefix sums of y in `sums`.
template <class V>
V misfit(const Tile<V> t, const Column<V> terms, V* sums, bool whole, const Limits limits) {
  Extent<V> extent;
  running_sums(t, {t.y}, [&](int64_t k, V sum) { extent.add(t, k, sums[k] = sum); });
  const V per_mass = extent.per_mass(whole, limits);
  V worst = extent.outside * per_mass;
  Scaled<V> next;
  for (int64_t k = t.n - 1; k >= 0; --k) {
    const bool is_total = t.has_total && k == t.n - 1;
    const V below = (sums[k] - (is_total ? t.total : t.prefix_lower[k])) * per_mass;
    const V above = ((is_total ? t.total : t.prefix_upper[k]) - sums[k]) * per_mass;
    const auto own = Scaled<V>::of(t.level()[k], terms[k], limits);
    worst = max(worst, own.misfit(below, above, next)), next = own;
  }
  return worst;
}

}  // namespace
}  // namespace jaxlac
