// Solving a compiled cost: choosing its sweep, and the final projection.
#pragma once

#include "common/piecewise_linear.h"
#include "common/quadratic.h"

namespace jaxlac {
namespace {

// The projection that corrects y in segments whose level cannot be refined further. y moves along
// the response's tangent, or within its jump between the ends of the bracket. See _finish in
// jax/rounds/driver.py.
template <class V>
JAXLAC_ROUTINE Quadratic<V> final_projection(Tile<V>& t, const Settings& settings) {
  const auto& own = t.finishing;
  const Quadratic<V> projection = {{own.z}, {own.weight}, {own.rate}, {own.lower}, {own.upper}};
  const V one = 1.0;
  JAXLAC_EACH(k, t.n) {
    const auto jumps = t.outcome[k] == kCollapsed;
    const auto slides =
        (t.outcome[k] == kTangent) & (t.to_breakpoint[k] == 0.0) & (t.rate[k] > 0.0);
    const V lower = select(jumps, t.y_low[k], select(slides, t.lower[k], t.y[k]));
    const V upper = select(jumps, t.y_high[k], select(slides, t.upper[k], t.y[k]));
    const V z = select(jumps, clip(V{}, lower, upper), t.y[k]), width = upper - lower;
    const V across = select((width > settings.tiny) & (width < settings.big_m / 2), width, one);
    projection.z[k] = z, projection.lower[k] = lower, projection.upper[k] = upper;
    projection.rate[k] = select(jumps, across, select(slides, t.rate[k], one));
    projection.weight[k] = 1.0 / projection.rate[k];
    t.outcome[k] = select_int(t.outcome[k] > kSolved, kLive, t.outcome[k]);
    t.trial[k] = V{}, t.low[k] = -settings.max_level, t.high[k] = settings.max_level;
  }
  return projection;
}

// Stores y and the levels. Returns the rows that ran out of rounds.
template <class V, class Cost>
JAXLAC_ROUTINE Mask<V> sweep_and_finish(const Tile<V>& t, const Cost& cost, bool integer,
                                        Int<V>& rounds, const Settings& settings) {
  rounds = sweep(t, cost, settings);
  Mask<V> live = {}, stuck = {}, collapsed = {};
  JAXLAC_EACH(k, t.n) {
    // The outcomes after kSolved, which are kTangent and kCollapsed, need the final projection.
    live |= t.outcome[k] == kLive, stuck |= t.outcome[k] > kSolved,
        collapsed |= t.outcome[k] == kCollapsed;
    // Bisection gets within `tiny` of a level of 0, but never reaches it.
    t.level()[k] = select(abs(t.trial[k]) <= settings.tiny, 0.0, t.trial[k]);
  }
  live = any_in_row(live);
  if (!any_row(stuck)) return live;
  if (any(collapsed)) cost.record_bracket_ends();
  if (integer) return greedy_vertex(t), live;

  // The final projection's levels must not overwrite the cost's.
  Tile<V> finishing = t;
  finishing.trial = t.finishing.trial;
  return live | finish(finishing, final_projection(finishing, settings), rounds, settings);
}

template <class V>
JAXLAC_ROUTINE Mask<V> solve_program(Tile<V>& t, const Interpreter& interpreter, Mask<V> ok,
                                     Int<V>& rounds, const Settings& settings) {
  begin_search(t, ok, settings);
  pad<V>(t.outcome, t.n, Int<V>(kSolved));
  JAXLAC_IF_COST(interpreter, traits().piecewise_linear)
    return sweep_and_finish(t, PiecewiseLinearResponse<V>(t, interpreter, settings),
                            interpreter.traits().integer, rounds, settings);
  else
    return sweep_and_finish(t, NonlinearResponse<V>(t, interpreter, settings), false, rounds,
                            settings);
}

}  // namespace
}  // namespace jaxlac
