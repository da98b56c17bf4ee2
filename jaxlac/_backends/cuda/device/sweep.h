// The sweep, as docs/algorithms.md describes it. A round is four passes: the clipped sums, the
// splits, the segments' tallies, and the spreading of their next trials.
#pragma once

#include "kernels/aiming.h"
#include "kernels/quadratic.h"
#include "kernels/stairs.h"
#include "sums.h"

namespace jaxlac {
namespace {

JAXLAC_INLINE void pin_equalities(const Row& t) {
  JAXLAC_EACH(k, t.n) {
    const Corridor bounds(t, k);
    t.pin[k] = pick(bounds.low >= bounds.high, bounds.high, kNan);
  }
}

// Within a round: +1 where a coordinate's level is below its trial, and -1 where it is above.
JAXLAC_INLINE Array<WideInt> directions(const Row& t) { return t.tight; }

template <class Cost>
JAXLAC_INLINE void forward(const Row& t, const Cost& cost) {
  auto item = [&](Index k) { return step_to(t, k, cost.respond(k, t.trial[k]).y); };
  ClippedStep own;
  JAXLAC_EACH(k, t.n) own = own.then(item(k));
  Sum sum = scan<kForward>(own).before({});
  JAXLAC_EACH(k, t.n) {
    const ClippedStep step = item(k);
    const Sum reached = sum.then(step.step);
    sum = reached.at_least(step.low).at_most(step.high);
    const bool clipped = (reached < sum) | (sum < reached);
    t.excess[k] = pick(clipped & (t.outcome[k] == kLive), reached.minus(sum.lead), 0.0);
  }
}

// Each coordinate takes the direction of the next event in its segment.
JAXLAC_INLINE void split_segments(const Row& t) {
  auto event = [&](Index k) {
    return Latest<Wide>{(t.excess[k] != 0.0) | is_pinned(t, k), t.excess[k]};
  };
  pass<kBackward>(t, event, [&](Index k, const Latest<Wide>& after) {
    const Wide next = after.then(event(k)).value;
    directions(t)[k] = (next > 0.0) - (next < 0.0);
    split(t, k, after.value);
  });
}

template <class Item, class Conclude>
JAXLAC_INLINE void over_segments(const Row& t, Item item, Conclude conclude) {
  over_stretches(t, [&](Index k) { return is_pinned(t, k); }, item, conclude);
}

// Copies each segment's search from its last coordinate to the rest. A free tail is solved.
JAXLAC_INLINE void spread_searches(const Row& t) {
  auto give = [&](Index k) { return Search<Wide>{t.trial[k], t.low[k], t.high[k], t.outcome[k]}; };
  spread(
      t, [&](Index k) { return is_pinned(t, k); }, give,
      [&](Index k, const Latest<Search<Wide>>& end) {
        if (t.outcome[k] != kLive) return;
        t.outcome[k] = pick_int(end.given, end.value.outcome, kSolved);
        if (end.given)
          t.trial[k] = end.value.trial, t.low[k] = end.value.low, t.high[k] = end.value.high;
      });
}

struct JoinedTally : Tally<Wide> {
  JAXLAC_INLINE JoinedTally then(JoinedTally next) const {
    next.excess += excess, next.mass += mass, next.rate += rate;
    if (gap <= next.gap) next.gap = gap, next.gap_rate = gap_rate;
    return next;
  }
};

// Leaves each segment's next trial on its last coordinate. `note(k, live, tally, search)` sees each
// one, with the search as it was.
template <class Cost, class Note>
JAXLAC_INLINE void next_trials(const Row& t, const Cost& cost, Index round, const Limits& limits,
                               Note note) {
  auto item = [&](Index k) {
    JoinedTally own;
    own.excess = t.excess[k];
    own.meet(cost.respond(k, t.trial[k]), static_cast<int>(directions(t)[k]));
    return own;
  };
  over_segments(t, item, [&](Index k, const Tally<Wide>& tally) {
    if (t.outcome[k] != kLive) return;
    const Search<Wide> now = {t.trial[k], t.low[k], t.high[k], t.outcome[k]};
    const Search<Wide> next = next_trial(now, tally, true, Schedule(round, limits), limits);
    t.trial[k] = next.trial, t.low[k] = next.low, t.high[k] = next.high,
    t.outcome[k] = next.outcome;
    note(k, next.outcome == kLive, tally, now);
  });
}

JAXLAC_INLINE void conclude(const Row& t, const Quadratic<Wide>& cost, Index round,
                            const Limits& limits) {
  next_trials(t, cost, round, limits, [](Index, bool, const Tally<Wide>&, const Search<Wide>&) {});
}

struct JoinedVotes : Votes<Wide> {
  static JAXLAC_INLINE void join(Ballot<Wide>& into, const Ballot<Wide>& other) {
    into.weight += other.weight, into.sum += other.sum;
    if (other.heaviest > into.heaviest) into.heaviest = other.heaviest, into.leader = other.leader;
  }
  JAXLAC_INLINE JoinedVotes then(JoinedVotes next) const {
    join(next.free, free), join(next.others, others);
    next.least = min(least, next.least), next.most = max(most, next.most);
    return next;
  }
};

// Replaces the next trials of the segments that have an aim on their last coordinate.
JAXLAC_INLINE void aim(const Row& t, const Machine& machine, const Limits& limits) {
  struct Aim {
    Wide excess, step;
  };
  const Aims<Wide> aims = t.aims();
  spread(
      t, [&](Index k) { return is_pinned(t, k); },
      [&](Index k) { return Aim{aims.excess[k], aims.step[k]}; },
      [&](Index k, const Latest<Aim>& end) {
        aims.excess[k] = pick(end.given, end.value.excess, 0.0), aims.step[k] = end.value.step;
      });
  JAXLAC_EACH(k, t.n) propose(t, machine, Strip{k});
  auto item = [&](Index k) {
    JoinedVotes own;
    own.add(aims.weight[k], aims.candidate[k]);
    return own;
  };
  over_segments(t, item, [&](Index k, const Votes<Wide>& votes) {
    if (aims.excess[k] != 0.0) t.trial[k] = votes.trial(t, k, limits);
  });
}

JAXLAC_INLINE void conclude(const Row& t, const Curved<Wide>& cost, Index round,
                            const Limits& limits) {
  bool needed = false;
  auto note = [&](Index k, bool live, const Tally<Wide>& tally, const Search<Wide>& now) {
    needed |= note_aim(t.aims(), k, live, tally, now, round < kHopefulRounds, limits);
  };
  next_trials(t, Tabulated<Wide>(t), round, limits, note);
  if (Schedule(round, limits).trusts_newton && in_row(needed)) aim(t, cost.machine(), limits);
}

struct JoinedCandidates : Candidates<Wide> {
  JAXLAC_INLINE JoinedCandidates then(JoinedCandidates next) const {
    next.excess += excess, next.mass += mass, next.room += room, next.count += count,
        next.sum += sum;
    next.least = min(least, next.least), next.most = max(most, next.most);
    return next;
  }
};

JAXLAC_INLINE void conclude(const Row& t, const Stairs<Wide>&, Index round, const Limits& limits) {
  // Narrowing a second time changes nothing.
  auto item = [&](Index k) {
    JoinedCandidates own;
    own.excess = t.excess[k];
    narrow<Wide>(t, k, static_cast<int>(directions(t)[k]), own);
    return own;
  };
  over_segments(t, item, [&](Index k, const Candidates<Wide>& tally) {
    tally.conclude(t, k, t.outcome[k] == kLive, round, limits);
  });
}

// Runs rounds until no segment is live. Returns how many that took.
template <class Cost>
JAXLAC_INLINE WideInt sweep(const Row& t, const Cost& cost, const Limits& limits) {
  for (Index round = 0;; ++round) {
    bool live = false;
    JAXLAC_EACH(k, t.n) live |= t.outcome[k] == kLive;
    if (round >= limits.max_rounds || !in_row(live)) return round;
    cost.prepare(0, t.n);
    forward(t, cost);
    split_segments(t);
    conclude(t, cost, round, limits);
    spread_searches(t);
  }
}

// Solves the live segments, recentring as needed. Leaves y and the levels. Returns whether the
// rounds ran out.
JAXLAC_INLINE bool finish(const Row& t, Quadratic<Wide> cost, WideInt& rounds,
                          const Limits& limits) {
  cost = centred(t, cost);
  int passes = 0;
  do rounds += sweep(t, cost, limits);
  while (passes++ < kMaxRecentrings && recentre(t, t.centre, cost.rate, t.offset, limits));
  return read_off(t, cost);
}

JAXLAC_INLINE bool project(const Row& t, const Quadratic<Wide>& cost, bool ok, WideInt& rounds,
                           const Limits& limits) {
  begin_search(t, ok, limits);
  return finish(t, cost, rounds, limits);
}

// A GPU has no rounds without brackets, so the row is left to the sweep.
JAXLAC_INLINE bool solve_plainly(const Row&, const Quadratic<Wide>&, bool ok, WideInt&,
                                 const Limits&) {
  return ok;
}

// A search that has brackets from the start leaves its levels in order.
JAXLAC_INLINE bool project_in_order(const Row& t, const Quadratic<Wide>& cost, bool ok,
                                    WideInt& rounds, const Limits& limits) {
  return project(t, cost, ok, rounds, limits);
}

}  // namespace
}  // namespace jaxlac
