// A scalar linear-quadratic control problem, by a Riccati recursion.
//
//   state[k] = scale[k] * state[k - 1] + shift[k] + control[k]
//
// Each control and each state has a quadratic cost and a range. The ranges are those of an optimal
// active set, so they bind only by rounding, and where the costs leave a choice.
//
// Once the active set is known, the flows and stocks solve one such problem forwards in time, and
// the levels solve its dual backwards. Each scale is at most 1 in its own direction, so rounding
// errors die away however long the horizon is. Twin: jax/storage/chain.py.
#pragma once

#include "pieces.h"

namespace jaxlac {
namespace {
namespace storage {

constexpr double kDoubleEpsilon = 0x1p-52, kChainUlps = 4;
// A curvature below this share of another hardly changes the sum's minimiser.
constexpr double kNegligible = 0x1p-20;

// A cost whose slope is `intercept + curvature * x`. If it is held, its range is one point.
struct Quadratic {
  double low, high, intercept, curvature;

  JAXLAC_INLINE bool is_held() const { return low == high; }

  // The one whose slope's graph is the segment from a to b.
  template <bool kIsLinear>
  static JAXLAC_INLINE Quadratic through(Point a, Point b) {
    if (kIsLinear || a.slope == b.slope || a.x == b.x) return {a.x, b.x, a.slope, 0};
    const double curvature = lesser((b.slope - a.slope) / (b.x - a.x), kSteepest);
    const Point near = -a.slope < b.slope ? a : b;
    return {a.x, b.x, near.slope - curvature * near.x, curvature};
  }

  // The same, on the part of its range that has these slopes, to the rounding of `terms`.
  JAXLAC_INLINE Quadratic with_slopes(double least, double most, double terms) const {
    if (!(curvature > 0)) return *this;
    const double margin = kChainUlps * kDoubleEpsilon * (terms + magnitude(intercept));
    return {clamp((least - margin - intercept) / curvature, low, high),
            clamp((most + margin - intercept) / curvature, low, high), intercept, curvature};
  }
};

struct Stage {
  Carryover carryover;  // the scale and the shift
  Quadratic control, state;
};

// The last state also pays `final_slope`. A state may miss its equation by `slack` times the terms,
// to reach a later one that is held. `store(k, control, state)` gets the answer.
// Returns whether no equation is missed by much more than that.
//
// `to_go[k]` becomes the state's cost with the least of all later stages, where those can be met.
// If every cost is linear only its range matters, which needs no branch.
template <bool kIsLinear, class Stages, class Store>
JAXLAC_INLINE bool solve_chain(Stages stage_at, Quadratic* to_go, int count, double first_state,
                               double final_slope, double slack, Store store) {
  Quadratic later = {-kSteepest, kSteepest, final_slope, 0};
  double aim = 0;  // where a later held state pins this one, if `is_pinned`
  bool is_pinned = false;
  for (int k = count - 1; k >= 0; --k) {
    auto [carryover, control, own] = stage_at(k);
    const auto [scale, shift, growth] = carryover;
    is_pinned |= !kIsLinear && own.is_held(), aim = clamp(aim, own.low, own.high);
    later = {is_pinned ? aim : clamp(later.low, own.low, own.high),
             is_pinned ? aim : clamp(later.high, own.low, own.high),
             later.intercept + own.intercept, later.curvature + own.curvature};
    to_go[k] = later;

    // Minimise over the control, which leaves a cost of `scale * state + shift`.
    double intercept = later.intercept, curvature = later.curvature;
    if (kIsLinear || control.is_held()) {
      aim -= control.low, intercept += curvature * control.low;
    } else if (is_pinned) {
      intercept = -control.intercept - control.curvature * aim, curvature = control.curvature;
      is_pinned = false;
    } else if (const double total = curvature + control.curvature; total > 0) {
      // This control then hardly depends on the state, so the earlier state's range must allow for
      // that one value only. Otherwise an earlier linear control could pick a state outside it.
      if (curvature < kNegligible * control.curvature) {
        control = control.with_slopes(-intercept - curvature * later.high,
                                      -intercept - curvature * later.low, magnitude(intercept));
      }
      const double share = control.curvature / total;
      intercept = share * intercept - curvature / total * control.intercept, curvature *= share;
    }
    aim = (aim - shift) * growth;
    later = {(later.low - control.high - shift) * growth,
             (later.high - control.low - shift) * growth, scale * (intercept + curvature * shift),
             scale * scale * curvature};
  }

  double state = first_state, worst = 0, largest = 0;
  for (int k = 0; k < count; ++k) {
    const auto [carryover, control, own] = stage_at(k);
    const Quadratic cost = to_go[k];
    const double drift = carryover.retention * state + carryover.inflow;
    double chosen = control.low;
    if (kIsLinear || !control.is_held()) {
      const double total = kIsLinear ? 0 : control.curvature + cost.curvature;
      const double force = -control.intercept - cost.intercept - cost.curvature * drift;
      chosen = clamp(total > 0 ? force / total : 0, cost.low - drift, cost.high - drift);
      chosen = clamp(chosen, control.low, control.high);
    }
    state = drift + chosen;
    const double allowed = slack * (magnitude(drift) + magnitude(chosen));
    state = clamp(clamp(state, cost.low, cost.high), state - allowed, state + allowed);
    state = clamp(state, own.low, own.high);
    store(k, chosen, state);
    worst = greater(magnitude(state - (drift + chosen)), worst),
    largest = greater(allowed, largest);
  }
  return worst <= kChainUlps * largest;
}

}  // namespace storage
}  // namespace
}  // namespace jaxlac
