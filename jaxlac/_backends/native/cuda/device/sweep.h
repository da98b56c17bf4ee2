// The sweep, as docs/algorithms.md describes it. A round is four passes: the clipped sums, the
// splits, the segments' totals, and the broadcast of their next trials.
#pragma once

#include "interpreter.h"
#include "sums.h"
#include "common/piecewise_linear.h"
#include "common/primal_step.h"
#include "common/quadratic.h"

namespace jaxlac {
namespace {

JAXLAC_INLINE void pin_equalities(const Row& t) {
  JAXLAC_EACH(k, t.n) {
    const PrefixBounds bounds(t, k);
    t.pin[k] = select(bounds.low >= bounds.high, bounds.high, kNan);
  }
}

// +1 where a coordinate's level is below its trial, and -1 where it is above. Valid within a round:
// it borrows `tight`, which is not written until the sweep ends.
JAXLAC_INLINE Array<VecInt> directions(const Row& t) { return t.tight; }

// The clipped running sum, by one step of iterative refinement. A first scan finds the sums to the
// rounding of a whole prefix. The second finds their errors, so its rounding is a coordinate's.
template <class Cost>
JAXLAC_INLINE void forward(const Row& t, const Cost& cost) {
  using Step = ClippedStep<Vec>;
  auto item = [&](Index k) { return step_to<Vec>(t, k, cost.respond(k, t.trial[k]).y); };
  Step own;
  JAXLAC_EACH(k, t.n) own = own.then(item(k));
  const Scanned<Step> rough = scan<kForward, true>(own);

  // Calls `visit` with each step, relative to the rough sums. A thread's last sum must be the very
  // one that the next thread starts from.
  auto corrections = [&](auto visit) {
    Vec sum = rough.before({});
    JAXLAC_EACH(k, t.n) {
      const Step step = item(k);
      const Vec next = k == t.n - 1 ? rough.inclusive({}) : step(sum);
      visit(k, Step{step.step - (next - sum), step.low - next, step.high - next});
      sum = next;
    }
  };
  own = {};
  corrections([&](Index, const Step& step) { own = own.then(step); });
  Vec error = scan<kForward>(own).before({});
  corrections([&](Index k, const Step& step) {
    const Vec reached = error + step.step;
    error = step(error);
    t.excess[k] = select(t.outcome[k] == kLive, reached - error, 0.0);
  });
}

// Each coordinate takes the direction of the next event in its segment.
JAXLAC_INLINE void split_segments(const Row& t) {
  auto event = [&](Index k) {
    return Latest<Vec>{(t.excess[k] != 0.0) | is_pinned(t.pin[k]), t.excess[k]};
  };
  pass<kBackward>(t, event, [&](Index k, const Latest<Vec>& after) {
    const Vec next = after.then(event(k)).value;
    directions(t)[k] = (next > 0.0) - (next < 0.0);
    split(t, k, after.value);
  });
}

template <class Item, class Conclude>
JAXLAC_INLINE void over_segments(const Row& t, Item item, Conclude conclude) {
  segmented_reduce(t, [&](Index k) { return is_pinned(t.pin[k]); }, item, conclude);
}

// Copies each segment's search from its last coordinate to the rest. A free tail is solved.
JAXLAC_INLINE void broadcast_searches(const Row& t) {
  auto give = [&](Index k) { return Search<Vec>{t.trial[k], t.low[k], t.high[k], t.outcome[k]}; };
  broadcast_from_end(
      t, [&](Index k) { return is_pinned(t.pin[k]); }, give,
      [&](Index k, const Latest<Search<Vec>>& end) {
        if (t.outcome[k] != kLive) return;
        t.outcome[k] = select_int(end.given, end.value.outcome, kSolved);
        if (end.given)
          t.trial[k] = end.value.trial, t.low[k] = end.value.low, t.high[k] = end.value.high;
      });
}

struct ReducibleStats : SegmentStats<Vec> {
  JAXLAC_INLINE ReducibleStats then(ReducibleStats next) const {
    next.excess += excess, next.abs_sum += abs_sum, next.rate += rate;
    if (to_breakpoint <= next.to_breakpoint)
      next.to_breakpoint = to_breakpoint, next.breakpoint_rate = breakpoint_rate;
    return next;
  }
};

// Stores each segment's next trial at its last coordinate. `visit(k, live, stats, search)` sees
// each segment, with its search before the update.
template <class Cost, class Visit>
JAXLAC_INLINE void next_trials(const Row& t, const Cost& cost, Index round,
                               const Settings& settings, Visit visit) {
  auto item = [&](Index k) {
    ReducibleStats own;
    own.excess = t.excess[k];
    own.meet(cost.respond(k, t.trial[k]), static_cast<int>(directions(t)[k]));
    return own;
  };
  over_segments(t, item, [&](Index k, const SegmentStats<Vec>& stats) {
    if (t.outcome[k] != kLive) return;
    const Search<Vec> now = {t.trial[k], t.low[k], t.high[k], t.outcome[k]};
    const Search<Vec> next = next_trial(now, stats, true, Schedule(round, settings), settings);
    t.trial[k] = next.trial, t.low[k] = next.low, t.high[k] = next.high,
    t.outcome[k] = next.outcome;
    visit(k, next.outcome == kLive, stats, now);
  });
}

JAXLAC_INLINE void conclude(const Row& t, const Quadratic<Vec>& cost, Index round,
                            const Settings& settings) {
  next_trials(t, cost, round, settings,
              [](Index, bool, const SegmentStats<Vec>&, const Search<Vec>&) {});
}

struct ReduciblePrimalCandidates : PrimalCandidates<Vec> {
  static JAXLAC_INLINE void join(WeightedMajority<Vec>& into, const WeightedMajority<Vec>& other) {
    into.weight += other.weight, into.sum += other.sum;
    if (other.heaviest > into.heaviest) into.heaviest = other.heaviest, into.leader = other.leader;
  }
  JAXLAC_INLINE ReduciblePrimalCandidates then(ReduciblePrimalCandidates next) const {
    join(next.free, free), join(next.others, others);
    next.least = min(least, next.least), next.most = max(most, next.most);
    return next;
  }
};

// Replaces the next trial of each segment whose last coordinate is marked for a primal step.
JAXLAC_INLINE void take_primal_steps(const Row& t, const Interpreter& interpreter,
                                     const Settings& settings) {
  struct StepInputs {
    Vec excess, step;
  };
  const PrimalStepArrays<Vec> primal_step = t.primal_step();
  broadcast_from_end(
      t, [&](Index k) { return is_pinned(t.pin[k]); },
      [&](Index k) { return StepInputs{primal_step.excess[k], primal_step.step[k]}; },
      [&](Index k, const Latest<StepInputs>& end) {
        primal_step.excess[k] = select(end.given, end.value.excess, 0.0),
        primal_step.step[k] = end.value.step;
      });
  JAXLAC_EACH(k, t.n) {
    if (primal_step.excess[k] != 0.0) primal_candidates(t, interpreter, Chunk{k});
  }
  auto item = [&](Index k) {
    ReduciblePrimalCandidates own;
    own.add(primal_step.weight[k], primal_step.candidate[k]);
    return own;
  };
  over_segments(t, item, [&](Index k, const PrimalCandidates<Vec>& candidates) {
    if (primal_step.excess[k] != 0.0) t.trial[k] = candidates.trial(t, k, settings);
  });
}

JAXLAC_INLINE void conclude(const Row& t, const NonlinearResponse<Vec>& cost, Index round,
                            const Settings& settings) {
  bool needed = false;
  auto visit = [&](Index k, bool live, const SegmentStats<Vec>& stats, const Search<Vec>& now) {
    needed |=
        mark_primal_step(t.primal_step(), k, live, stats, now, round < kNewtonOnlyRounds, settings);
  };
  next_trials(t, StoredResponse<Vec>(t), round, settings, visit);
  if (Schedule(round, settings).trusts_newton && any_row(needed))
    take_primal_steps(t, cost.interpreter(), settings);
}

struct ReducibleSlopeCandidates : SlopeCandidates<Vec> {
  JAXLAC_INLINE ReducibleSlopeCandidates then(ReducibleSlopeCandidates next) const {
    next.excess += excess, next.abs_sum += abs_sum, next.interval += interval, next.count += count,
        next.sum += sum;
    next.least = min(least, next.least), next.most = max(most, next.most);
    return next;
  }
};

JAXLAC_INLINE void conclude(const Row& t, const PiecewiseLinearResponse<Vec>&, Index round,
                            const Settings& settings) {
  // Narrowing a second time changes nothing.
  auto item = [&](Index k) {
    ReducibleSlopeCandidates own;
    own.excess = t.excess[k];
    narrow<Vec>(t, k, static_cast<int>(directions(t)[k]), own);
    return own;
  };
  over_segments(t, item, [&](Index k, const SlopeCandidates<Vec>& stats) {
    stats.conclude(t, k, t.outcome[k] == kLive, round, settings);
  });
}

// The row with each thread's unused places as solved coordinates of a free tail. A round then need
// not test which places are used.
JAXLAC_INLINE Row padded(Row t) {
  if constexpr (!kInScratch) {
    JAXLAC_EACH(k, kItems) {
      if (k >= t.n) t.pin[k] = kNan, t.outcome[k] = kSolved;
    }
    t.n = kItems;
  }
  return t;
}

// Runs rounds until no segment is live. Returns how many this row took.
template <class Cost>
JAXLAC_INLINE VecInt sweep(const Row& row, const Cost& cost, const Settings& settings) {
  const Row t = padded(row);
  VecInt rounds = 0;
  for (Index round = 0; round < settings.max_rounds; ++round) {
    bool live = false;
    JAXLAC_EACH(k, t.n) live |= t.outcome[k] == kLive;
    if (!any_row(live)) break;
    rounds += kRowLanes == kWarp || any_in_row(live);
    cost.prepare(0, row.n);
    forward(t, cost);
    split_segments(t);
    conclude(t, cost, round, settings);
    broadcast_searches(t);
  }
  return rounds;
}

// Solves the live segments, recentring as needed. Stores y and the levels. Returns whether the
// rounds ran out.
JAXLAC_INLINE bool finish(const Row& t, Quadratic<Vec> cost, VecInt& rounds,
                          const Settings& settings) {
  cost = with_shifted_z(t, cost);
  int passes = 0;
  do rounds += sweep(t, cost, settings);
  while (passes++ < kMaxRecentrings && recentre(t, t.shifted_z, cost.rate, t.offset, settings));
  return store_solution(t, cost);
}

JAXLAC_INLINE bool project(const Row& t, const Quadratic<Vec>& cost, bool ok, VecInt& rounds,
                           const Settings& settings) {
  begin_search(t, ok, settings);
  return finish(t, cost, rounds, settings);
}

// A GPU has no fast Newton rounds, so every row is left to the sweep.
JAXLAC_INLINE bool try_fast_paths(const Row&, const Quadratic<Vec>&, bool ok, VecInt&,
                                  const Settings&) {
  return ok;
}

// Every search on a GPU is bracketed.
JAXLAC_INLINE bool project_by_sweep(const Row& t, const Quadratic<Vec>& cost, bool ok,
                                    VecInt& rounds, const Settings& settings) {
  return project(t, cost, ok, rounds, settings);
}

}  // namespace
}  // namespace jaxlac
