// Giving the collapsed segments whole numbers: the rule of `fill` in scans/vertices.py.
#pragma once

#include "kernels/trials.h"
#include "sums.h"

namespace jaxlac {
namespace {

JAXLAC_INLINE void fill(const Row& t) {
  JAXLAC_EACH(k, t.n) {
    if (t.outcome[k] != kCollapsed) t.y_low[k] = t.y_high[k] = t.y[k];
  }
  // Stores how far the prefix before each coordinate can go, and returns that for the last prefix.
  auto extreme = [&](Array<Wide> terms, Array<Wide> before_each) {
    return pass<kForward, true>(
        t, [&](Index k) { return step_to(t, k, terms[k]); },
        [&](Index k, const ClippedStep& before) { before_each[k] = before({}).lead; })({});
  };
  const Reach<Wide> reach = t.reach();
  const Sum least = extreme(t.y_low, reach.least), most = extreme(t.y_high, reach.most);
  const Sum last = Sum{}.at_least(least).at_most(most);

  auto step_back = [&](Index k) {
    return ClippedStep{{-clip(0.0, t.y_low[k], t.y_high[k])}, {reach.least[k]}, {reach.most[k]}};
  };
  pass<kBackward>(t, step_back, [&](Index k, const ClippedStep& after) {
    const Sum sum = after(last);
    t.y[k] = clip(sum.minus(step_back(k)(sum).lead), t.y_low[k], t.y_high[k]);
  });
}

}  // namespace
}  // namespace jaxlac
