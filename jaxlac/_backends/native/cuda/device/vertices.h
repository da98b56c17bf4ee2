// Giving the collapsed segments integer values, as `greedy_vertex` in jax/scans/vertices.py does.
#pragma once

#include "sums.h"
#include "common/trials.h"

namespace jaxlac {
namespace {

JAXLAC_INLINE void greedy_vertex(const Row& t) {
  JAXLAC_EACH(k, t.n) {
    if (t.outcome[k] != kCollapsed) t.y_low[k] = t.y_high[k] = t.y[k];
  }
  // Stores how far the prefix before each coordinate can go, and returns that for the last prefix.
  auto extreme = [&](Array<Vec> terms, Array<Vec> before_each) {
    return pass<kForward, true>(
        t, [&](Index k) { return step_to<DoubleWord>(t, k, terms[k]); },
        [&](Index k, const ClippedStep<DoubleWord>& before) { before_each[k] = before({}).hi; })(
        {});
  };
  const PrefixRange<Vec> prefix_range = t.prefix_range();
  const DoubleWord least = extreme(t.y_low, prefix_range.least),
                   most = extreme(t.y_high, prefix_range.most);
  const DoubleWord last = DoubleWord{}.at_least(least).at_most(most);

  auto step_back = [&](Index k) {
    return ClippedStep<DoubleWord>{
        {-clip(0.0, t.y_low[k], t.y_high[k])}, {prefix_range.least[k]}, {prefix_range.most[k]}};
  };
  pass<kBackward>(t, step_back, [&](Index k, const ClippedStep<DoubleWord>& after) {
    const DoubleWord sum = after(last);
    t.y[k] = clip(sum.minus(step_back(k)(sum).hi), t.y_low[k], t.y_high[k]);
  });
}

}  // namespace
}  // namespace jaxlac
