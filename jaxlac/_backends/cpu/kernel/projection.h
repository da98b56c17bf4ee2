// The sweep for a projection, whose first rounds go without brackets.
#pragma once

#include "kernels/quadratic.h"
#include "sweep.h"

namespace jaxlac {
namespace {

// After this many rounds so little is left that the sweep, which skips what is solved, is cheaper.
constexpr int64_t kPlainRounds = 5;
// The first rounds go without brackets or branches, at about half the cost. Any trial gives valid
// pins, so only the promise to finish is lost. A balanced segment stays exactly as it is, so a
// row's answer does not depend on its neighbours in the tile.
template <bool kWeighted, class V>
void plain_forward(const Tile<V>& tile, const Quadratic<V> cost) {
  const Tile<V> t = tile;
  const Steps<V> steps = steps_of(t);
  RunningSum<V> sum;
  Mask<V> first = everywhere<V>();
  V step = {};
  for (int64_t k = 0; k < t.n; ++k) {
    // Going back nearly as far as the last step came is how Newton cycles: go halfway instead.
    const V newton = steps.next[k], back = steps.last[k] * -0.5;
    step = pick(first, pick(newton * back > back * back * 1.75, back, newton), step);
    const V trial = t.trial[k] - step;
    t.trial[k] = trial, steps.last[k] = step;
    const Response<V> response = cost.template respond<kWeighted>(k, trial);
    t.y[k] = response.y, t.gap[k] = response.gap;
    t.excess[k] = sum.add(t, k, response.y);
    first = t.pin[k] == t.pin[k];
  }
}

// Returns the rows with a segment that takes a step, and sets those with one that is unbalanced.
template <bool kWeighted, class V>
Mask<V> plain_backward(const Tile<V>& tile, const Column<V> rate, Mask<V>& unfinished,
                       const Limits limits) {
  const Tile<V> t = tile;
  const Steps<V> steps = steps_of(t);
  Tally<V> tally;
  V overshoot = {}, any_overshoot = {};
  Mask<V> moves = {}, any_moves = {};
  for (int64_t k = t.n - 1; k >= 0; --k) {
    const Mask<V> ends = split(t, k, tally.excess);
    any_overshoot = pick(ends, any_overshoot + overshoot, any_overshoot), any_moves |= ends & moves;
    tally.add(ends, t.excess[k], {t.y[k], kWeighted ? rate[k] : V(1.0), t.gap[k]});
    steps.overshoot[k] = overshoot = pick(tally.unbalanced(limits), abs(tally.excess), 0.0);
    moves = overshoot > limits.grain * abs(t.trial[k]) * tally.rate;
    const V slope = kWeighted ? tally.slope() : max(tally.rate, 1.0);
    steps.next[k] = pick(moves, tally.excess / slope + times_sign(tally.gap, tally.excess), 0.0);
  }
  unfinished = any_overshoot + overshoot > 0.0;
  return any_moves | moves;
}

// Leaves y and the trials. Returns the rows that are not finished.
template <bool kWeighted, class V>
Mask<V> plain_rounds(const Tile<V>& t, const Quadratic<V>& cost, Mask<V> ok, Int<V>& rounds,
                     const Limits& limits) {
  const Steps<V> steps = steps_of(t);
  for (int64_t k = 0; k < t.n; ++k) t.trial[k] = steps.next[k] = steps.last[k] = 0.0;
  Mask<V> going = ok, unfinished = {};
  for (int64_t round = 1; round <= kPlainRounds && (round == 1 || any(going)); ++round) {
    rounds = pick_int(going, round, rounds);
    plain_forward<kWeighted>(t, cost);
    going &= plain_backward<kWeighted>(t, cost.rate, unfinished, limits);
  }
  return unfinished & ok;
}

// Hands what plain_rounds left to the sweep.
template <class V>
void resume_search(const Tile<V> t, Mask<V> rows, const Limits limits) {
  const Steps<V> steps = steps_of(t);
  for (int64_t k = 0; k < t.n; ++k) {
    const Mask<V> unbalanced = rows & (steps.overshoot[k] > 0.0);
    t.outcome[k] = pick_int(unbalanced, pick_int(steps.next[k] == 0.0, kTangent, kLive), kSolved);
    t.trial[k] -= steps.next[k];
    t.low[k] = -limits.largest, t.high[k] = limits.largest;
  }
}

// Solves the live segments, recentring as needed. Leaves y and the levels. Returns the
// rows that ran out of rounds. `first_sweep(cost)` may use `centre` and `offset` as recentre does.
template <class V, class FirstSweep>
Mask<V> finish(const Tile<V> t, Quadratic<V> cost, Int<V>& rounds, const Limits limits,
               FirstSweep&& first_sweep) {
  cost = centred(t, cost);
  rounds += first_sweep(cost);
  for (int pass = 0; pass < kMaxRecentrings; ++pass) {
    if (!recentre(t, t.centre, cost.rate, t.offset, limits)) break;
    rounds += sweep(t, cost, limits);
  }
  return read_off(t, cost);
}

template <class V>
Mask<V> finish(const Tile<V>& t, const Quadratic<V>& cost, Int<V>& rounds, const Limits& limits) {
  return finish(t, cost, rounds, limits, [&](auto moved) { return sweep(t, moved, limits); });
}

// As `finish`, from the start, for the rows that are ok.
template <class V>
Mask<V> project_tile(const Tile<V>& t, const Quadratic<V>& cost, Mask<V> ok, Int<V>& rounds,
                     const Limits& limits) {
  const bool weighted = cost.weight.mask || any(cost.weight[0] != 1.0);
  const Mask<V> unfinished = weighted ? plain_rounds<true>(t, cost, ok, rounds, limits)
                                      : plain_rounds<false>(t, cost, ok, rounds, limits);
  if (!any(unfinished)) return unfinished;
  resume_search(t, unfinished, limits);
  return finish(t, cost, rounds, limits);
}

// Without brackets a segment whose sum is met by a whole range of levels can end on one that lies
// on the wrong side of its neighbour's. y is right even so, but the prices are not. Such rows are
// solved again by the sweep alone. Returns those that then ran out of rounds.
template <class V>
Mask<V> restore_order(const Tile<V> t, const Quadratic<V> cost, Mask<V> ok, Int<V>& rounds,
                      const Limits limits) {
  Mask<V> rows = {};
  for (int64_t k = 0; k < t.n - t.has_total; ++k) {
    const V after = k + 1 < t.n ? t.level()[k + 1] : V{};
    rows |= ((after > t.level()[k]) & (t.pin[k] < t.prefix_upper[k])) |
            ((after < t.level()[k]) & (t.pin[k] > t.prefix_lower[k]));
  }
  rows &= ok;
  if (!any(rows)) return rows;
  return finish(t, cost, rounds, limits, [&](const Quadratic<V>& moved) {
    for (int64_t k = 0; k < t.n; ++k)
      t.centre[k] = pick(rows, t.centre[k], t.y[k]), t.offset[k] = pick(rows, 0.0, t.level()[k]);
    pin_equalities(t, rows);
    begin_search(t, rows, limits);
    return sweep(t, moved, limits);
  });
}

}  // namespace
}  // namespace jaxlac
