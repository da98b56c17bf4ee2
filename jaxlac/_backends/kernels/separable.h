// Solving a cost by its program: which sweep it takes, and how that is finished.
#pragma once

#include "passes.h"
#include "quadratic.h"
#include "stairs.h"

namespace jaxlac {
namespace {

// The projection that gives the last digits of the stuck segments: along the tangent, or across
// the jump between the responses to the bracket's ends. See _finish in rounds/driver.py.
template <class V>
JAXLAC_ROUTINE Quadratic<V> finishing_model(Tile<V>& t, const Limits& limits) {
  const auto& own = t.finishing;
  const Quadratic<V> model = {{own.z}, {own.weight}, {own.rate}, {own.lower}, {own.upper}};
  const V one = 1.0;
  JAXLAC_EACH(k, t.n) {
    const auto jumps = t.outcome[k] == kCollapsed;
    const auto slides = (t.outcome[k] == kTangent) & (t.gap[k] == 0.0) & (t.rate[k] > 0.0);
    const V lower = pick(jumps, t.y_low[k], pick(slides, t.lower[k], t.y[k]));
    const V upper = pick(jumps, t.y_high[k], pick(slides, t.upper[k], t.y[k]));
    const V z = pick(jumps, clip(V{}, lower, upper), t.y[k]), width = upper - lower;
    const V across = pick((width > limits.tiny) & (width < limits.horizon / 2), width, one);
    model.z[k] = z, model.lower[k] = lower, model.upper[k] = upper;
    model.rate[k] = pick(jumps, across, pick(slides, t.rate[k], one));
    model.weight[k] = 1.0 / model.rate[k];
    t.outcome[k] = pick_int(t.outcome[k] > kSolved, kLive, t.outcome[k]);
    t.trial[k] = V{}, t.low[k] = -limits.largest, t.high[k] = limits.largest;
  }
  return model;
}

// As `project`.
template <class V, class Cost>
JAXLAC_ROUTINE Mask<V> sweep_and_finish(const Tile<V>& t, const Cost& cost, bool whole,
                                        Int<V>& rounds, const Limits& limits) {
  rounds = sweep(t, cost, limits);
  Mask<V> live = {}, stuck = {}, collapsed = {};
  JAXLAC_EACH(k, t.n) {
    live |= t.outcome[k] == kLive, stuck |= t.outcome[k] > kSolved,
        collapsed |= t.outcome[k] == kCollapsed;
    // A jump at 0 is approached without ever being reached.
    t.level()[k] = pick(abs(t.trial[k]) <= limits.tiny, 0.0, t.trial[k]);
  }
  live = in_row(live);
  if (!any(in_row(stuck))) return live;
  if (any(collapsed)) cost.close();
  if (whole) return fill(t), live;

  // The finishing projection's own levels are of no use, so it gets other memory for them.
  Tile<V> finishing = t;
  finishing.trial = t.finishing.trial;
  return live | finish(finishing, finishing_model(finishing, limits), rounds, limits);
}

template <class V>
JAXLAC_ROUTINE Mask<V> solve_program(Tile<V>& t, const Machine& machine, Mask<V> ok, Int<V>& rounds,
                                     const Limits& limits) {
  begin_search(t, ok, limits);
  pad<V>(t.outcome, t.n, Int<V>(kSolved));
  JAXLAC_IF_COST(machine, traits().stepped)
    return sweep_and_finish(t, Stairs<V>(t, machine, limits), machine.traits().whole, rounds,
                            limits);
  else return sweep_and_finish(t, Curved<V>(t, machine, limits), false, rounds, limits);
}

}  // namespace
}  // namespace jaxlac
