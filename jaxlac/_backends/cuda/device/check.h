// Whether a row's set is empty: the rule of scans/check.py.
#pragma once

#include "kernels/checks.h"
#include "sums.h"

namespace jaxlac {
namespace {

// The map s -> max(s + step, floor). Unlike a ClippedStep's, its step may be -infinity.
struct FlooredStep {
  Sum step = {}, floor = {-kInfinity};

  JAXLAC_INLINE Sum operator()(const Sum& s) const { return s.then(step).at_least(floor); }
  JAXLAC_INLINE FlooredStep then(const FlooredStep& next) const {
    return {step.then(next.step), next(floor)};
  }
};

// For the least value of a prefix, and for minus the greatest.
struct Extremes {
  FlooredStep down, up;
  JAXLAC_INLINE Extremes then(const Extremes& next) const {
    return {down.then(next.down), up.then(next.up)};
  }
};

JAXLAC_INLINE void meet_bounds(Attainable<Wide>& range, const Row& t, Index k, Scalar slack) {
  range.see_box(t.lower[k], t.upper[k], slack);
  range.meet(t.prefix_lower[k], t.prefix_upper[k], slack);
  if (t.has_total && is_last(t, k)) range.meet(t.total, t.total, slack);
}

JAXLAC_INLINE WideInt exact_status(const Row& t, Scalar slack) {
  auto item = [&](Index k) {
    return Extremes{{{below(t.lower[k], slack)}, {below(t.prefix_lower[k], slack)}},
                    {{-above(t.upper[k], slack)}, {-above(t.prefix_upper[k], slack)}}};
  };
  Attainable<Wide> range;
  pass<kForward>(t, item, [&](Index k, const Extremes& before) {
    range.least = item(k).down(before.down({})).lead, range.most = -item(k).up(before.up({})).lead;
    meet_bounds(range, t, k, slack);
  });
  return range.status();
}

// Sums that round at each step cannot be scanned, so the threads take turns.
JAXLAC_INLINE WideInt rounded_status(const Row& t, Scalar slack) {
  struct Ends {
    Wide least, most;
  };
  Attainable<Wide> range;
  for (int turn = 0; turn < team_size() && !in_row(range.empty); ++turn) {
    JAXLAC_EACH(k, turn == team_rank() ? t.n : 0) {
      range.least += t.lower[k], range.most += t.upper[k];
      meet_bounds(range, t, k, slack);
    }
    const Ends ends = join_all(Latest<Ends>{turn == team_rank(), {range.least, range.most}}).value;
    range.least = ends.least, range.most = ends.most;
  }
  return range.status();
}

// A set has a point if exact sums say so, or if sums rounded at each step do, as NumPy's are.
JAXLAC_INLINE WideInt set_status(const Row& t, const Limits& limits) {
  const WideInt exact = exact_status(t, limits.bound_slack);
  return exact == kInfeasible ? rounded_status(t, limits.bound_slack) : exact;
}

}  // namespace
}  // namespace jaxlac
