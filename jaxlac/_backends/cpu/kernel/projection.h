// The quadratic cost, whose sweep also finishes every other cost.
#pragma once

#include "sweep.h"

namespace jaxlac {
namespace {

template <class V>
struct Quadratic {
  Column<V> z, weight, rate, lower, upper;

  void prepare(int64_t, int64_t) const {}

  template <bool kWeighted = true>
  JAXLAC_INLINE Response<V> respond(int64_t k, V trial) const {
    const V wish = z[k] + (kWeighted ? trial * rate[k] : trial), y = clip(wish, lower[k], upper[k]);
    const V gap = kWeighted ? (y - wish) * weight[k] : y - wish;
    return {y, rate[k], pick(lower[k] >= upper[k], kInfinity, gap)};
  }
};

template <class V>
Quadratic<V> quadratic_cost(const Tile<V>& t, const Scores<V>& scores) {
  return {scores.z, scores.weight, scores.rate, t.lower, t.upper};
}

// After this many rounds so little is left that the sweep, which skips what is solved, is cheaper.
constexpr int64_t kPlainRounds = 5;
// Each recentring gains about 50 bits, and the range of a double is 2100.
constexpr int kMaxRecentrings = 48;

// The first rounds go without brackets or branches, at about half the cost. Any trial gives valid
// pins, so only the promise to finish is lost. A balanced segment stays exactly as it is, so a
// row's answer does not depend on its neighbours in the tile.
template <bool kWeighted, class V>
void plain_forward(const Tile<V>& tile, const Quadratic<V> cost) {
  const Tile<V> t = tile;
  const Steps<V> steps = t.steps();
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
  const Steps<V> steps = t.steps();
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
  const Steps<V> steps = t.steps();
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
  const Steps<V> steps = t.steps();
  for (int64_t k = 0; k < t.n; ++k) {
    const Mask<V> unbalanced = rows & (steps.overshoot[k] > 0.0);
    t.outcome[k] = pick_int(unbalanced, pick_int(steps.next[k] == 0.0, kTangent, kLive), kSolved);
    t.trial[k] -= steps.next[k];
    t.low[k] = -limits.largest, t.high[k] = limits.largest;
  }
}

// Where z + level cancels, the level has too few digits: move it into z and go on from 0.
// Returns whether any segment needed that. `offset` gathers what was moved.
template <class V>
bool recentre(const Tile<V> t, V* z, Column<V> rate, V* offset, const Limits limits) {
  bool found = false;
  for (int64_t k = 0; k < t.n; ++k) {
    const Mask<V> stuck = t.outcome[k] > kSolved;
    if (!any(stuck)) continue;
    const Mask<V> again = stuck & (t.trial[k] != 0.0) & (t.low[k] < t.high[k]);
    const V moved = pick(again, t.trial[k], 0.0);
    z[k] += moved * rate[k];
    offset[k] += moved;
    t.trial[k] -= moved;
    // The new z is rounded, so the root may have slipped just past the far end.
    const V margin = limits.grain * abs(moved), low = t.low[k] - moved, high = t.high[k] - moved;
    t.low[k] = pick(t.low[k] > -limits.largest, low - pick(low < 0.0, margin, 0.0), t.low[k]);
    t.high[k] = pick(t.high[k] < limits.largest, high + pick(high > 0.0, margin, 0.0), t.high[k]);
    t.outcome[k] = pick_int(again, kLive, pick_int(stuck, kSolved, t.outcome[k]));
    found = true;
  }
  return found;
}

// Solves the live segments, recentring as needed. Leaves y and the levels. Returns the
// rows that ran out of rounds. `first_sweep(cost)` may use `centre` and `offset` as recentre does.
template <class V, class FirstSweep>
Mask<V> finish(const Tile<V> t, Quadratic<V> cost, Int<V>& rounds, const Limits limits,
               FirstSweep&& first_sweep) {
  for (int64_t k = 0; k < t.n; ++k) t.centre[k] = cost.z[k], t.offset[k] = 0.0;
  cost.z = {t.centre};
  rounds += first_sweep(cost);
  for (int pass = 0; pass < kMaxRecentrings; ++pass) {
    if (!recentre(t, t.centre, cost.rate, t.offset, limits)) break;
    rounds += sweep(t, cost, limits);
  }
  Mask<V> unfinished = {};
  for (int64_t k = 0; k < t.n; ++k) {
    t.y[k] = cost.respond(k, t.trial[k]).y;
    t.level()[k] = t.trial[k] + t.offset[k];
    unfinished |= t.outcome[k] != kSolved;
  }
  return unfinished;
}

template <class V>
Mask<V> finish(const Tile<V>& t, const Quadratic<V>& cost, Int<V>& rounds, const Limits& limits) {
  return finish(t, cost, rounds, limits, [&](auto centred) { return sweep(t, centred, limits); });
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
  return finish(t, cost, rounds, limits, [&](const Quadratic<V>& centred) {
    for (int64_t k = 0; k < t.n; ++k)
      t.centre[k] = pick(rows, t.centre[k], t.y[k]), t.offset[k] = pick(rows, 0.0, t.level()[k]);
    pin_equalities(t, rows);
    begin_search(t, rows, limits);
    return sweep(t, centred, limits);
  });
}

}  // namespace
}  // namespace jaxlac
