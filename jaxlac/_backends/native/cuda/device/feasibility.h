// Whether a row's set is empty. jax/scans/feasibility.py explains the method.
#pragma once

#include "sums.h"
#include "common/checks.h"

namespace jaxlac {
namespace {

// The map s -> max(s + step, floor). Unlike a ClippedStep's, its step may be -infinity.
struct FlooredStep {
  DoubleWord step = {}, floor = {-kInfinity};

  JAXLAC_INLINE DoubleWord operator()(const DoubleWord& s) const {
    return s.then(step).at_least(floor);
  }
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

JAXLAC_INLINE void meet_bounds(Attainable<Vec>& range, const Row& t, Index k, Scalar tolerance) {
  range.see_box(t.lower[k], t.upper[k], tolerance);
  range.meet(t.prefix_lower[k], t.prefix_upper[k], tolerance);
  if (t.has_total && is_last(t, k)) range.meet(t.total, t.total, tolerance);
}

JAXLAC_INLINE VecInt exact_status(const Row& t, Scalar tolerance) {
  auto item = [&](Index k) {
    return Extremes{{{below(t.lower[k], tolerance)}, {below(t.prefix_lower[k], tolerance)}},
                    {{-above(t.upper[k], tolerance)}, {-above(t.prefix_upper[k], tolerance)}}};
  };
  Attainable<Vec> range;
  pass<kForward>(t, item, [&](Index k, const Extremes& before) {
    range.least = item(k).down(before.down({})).hi, range.most = -item(k).up(before.up({})).hi;
    meet_bounds(range, t, k, tolerance);
  });
  return range.status();
}

// Sums that round at each step cannot be scanned, so the lanes of a warp take turns, and so do the
// warps of a block. A turn has only the sums; the tests come after, in all lanes at once.
JAXLAC_INLINE VecInt rounded_status(const Row& t, Scalar tolerance) {
  struct Ends {
    Vec least = {}, most = {};
  };
  __shared__ Scalar handed_on[2];
  Attainable<Vec> range;
  for (int warp = 0; warp < team_size() / kRowLanes; ++warp) {
    Ends start;
    if constexpr (!kByWarp) {
      if (team_rank() == (warp ? warp * kWarp - 1 : 0))
        handed_on[0] = range.least.raw, handed_on[1] = range.most.raw;
      __syncthreads();
      start = {handed_on[0], handed_on[1]};
    }
    if (warp == team_rank() / kRowLanes) {
      // After each turn, one more lane has its right start.
#pragma unroll 1
      for (int turn = 1; turn < kRowLanes; ++turn) {
        Ends ends = start;
        JAXLAC_EACH(k, t.n) {
          ends.least = max(ends.least + t.lower[k], below(t.prefix_lower[k], tolerance));
          ends.most = min(ends.most + t.upper[k], above(t.prefix_upper[k], tolerance));
        }
        ends = from_earlier<kForward>(ends, 1);
        if (row_lane()) start = ends;
      }
      range.least = start.least, range.most = start.most;
      JAXLAC_EACH(k, t.n) {
        range.least += t.lower[k], range.most += t.upper[k];
        meet_bounds(range, t, k, tolerance);
      }
    }
    if (!kByWarp && any_row(range.empty)) break;
  }
  return range.status();
}

// A set has a point if exact sums say so, or if sums rounded at each step do, as NumPy's are. The
// cheaper test goes first.
JAXLAC_INLINE VecInt check_feasibility(const Row& t, const Settings& settings) {
  const Scalar tolerance = settings.bound_tolerance;
  const VecInt first = kByWarp ? rounded_status(t, tolerance) : exact_status(t, tolerance);
  if (!any_row(first == kInfeasible)) return first;
  const VecInt second = kByWarp ? exact_status(t, tolerance) : rounded_status(t, tolerance);
  return first == kInfeasible ? second : first;
}

}  // namespace
}  // namespace jaxlac
