// Judging an answer's sums and levels: the rule of scans/misfit.py, which explains it.
#pragma once

#include "kernels/flags.h"
#include "sums.h"

namespace jaxlac {
namespace {

struct JoinedExtent : Extent<Wide> {
  JAXLAC_INLINE JoinedExtent then(JoinedExtent next) const {
    next.size += size, next.drift += drift, next.outside = max(outside, next.outside);
    return next;
  }
};

// Leaves the prefix sums of y in `sums`.
JAXLAC_INLINE Wide misfit(const Row& t, Column<Wide> terms, Array<Wide> sums, bool whole,
                          const Limits& limits) {
  JoinedExtent extent;
  running_sums(t, {t.y}, [&](Index k, Wide sum) { extent.add(t, k, sums[k] = sum); });
  extent = join_all(extent);
  const Wide per_mass = extent.per_mass(whole, limits);
  Wide worst = extent.outside * per_mass;
  auto scaled = [&](Index k) { return Scaled<Wide>::of(t.level()[k], terms[k], limits); };
  with_next(t, scaled, [&](Index k, const Scaled<Wide>& next) {
    const Corridor bounds(t, k);
    worst = max(worst, scaled(k).misfit((sums[k] - bounds.low) * per_mass,
                                        (bounds.high - sums[k]) * per_mass, next));
  });
  return greatest<Wide>(worst);
}

}  // namespace
}  // namespace jaxlac
