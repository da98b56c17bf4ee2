// Vectorising within one long projection. Its first rounds cut it at pins into pieces that no
// longer affect each other, and those are solved side by side, like the rows of a batch.
#pragma once

#include "long_segments.h"
#include "projection.h"

namespace jaxlac {
namespace {

// A range is cut at the first pin after kCachedRange coordinates, so most are shorter than this.
constexpr int64_t kLongestPiece = 2 * kCachedRange;

class Pieces {
 public:
  static size_t bytes() { return tile_bytes<Wide>(kLongestPiece + 1); }

  Pieces(const Tile<double>& row, const Quadratic<double>& cost, const Limits& limits)
      : row_(row), cost_(cost), limits_(limits) {}

  // Takes the range, if it is short enough.
  bool operator()(Range range) {
    if (range.end - range.begin > kLongestPiece) return false;
    ranges_[count_++] = range;
    if (count_ == kWidth) flush();
    return true;
  }

  // Solves the pieces in hand. Returns the most rounds that any piece has taken.
  int64_t flush() {
    if (!count_) return rounds_;
    int64_t longest = 0;
    for (int i = 0; i < kWidth; ++i) {
      if (i >= count_) ranges_[i] = {0, 0, 0};
      if (length(i) > longest) longest = length(i);
    }
    Tile<Wide> t = tile_in<Wide>(row_.rest, longest + 1, row_.is_double);
    const Quadratic<Wide> cost = gather(t);
    WideInt rounds = {};
    const WideMask unfinished = project_tile(t, cost, everywhere<Wide>(), rounds, limits_);
    scatter(t, pick_int(unfinished, kLive, kSolved), rounds);
    count_ = 0;
    return rounds_;
  }

 private:
  int64_t length(int i) const { return ranges_[i].end - ranges_[i].begin; }

  // Coordinate 0 is fixed at the sum that the piece starts from, and any after its end at 0.
  Quadratic<Wide> gather(Tile<Wide>& t) const {
    auto fill = [&](Column<Wide>& target, Column<double> source, double padding) {
      for (int64_t k = 0; k < t.n; ++k) target[k] = padding;
      for (int i = 0; i < count_; ++i)
        for (int64_t k = 0; k < length(i); ++k)
          set_lane(target.data[k + 1], i, source[ranges_[i].begin + k]);
    };
    Scores<Wide> scores = t.scores();
    fill(scores.z, cost_.z, 0), fill(t.lower, cost_.lower, 0), fill(t.upper, cost_.upper, 0);
    fill(t.prefix_lower, row_.prefix_lower, -kInfinity);
    fill(t.prefix_upper, row_.prefix_upper, kInfinity);
    scores.weight.mask = scores.rate.mask = cost_.weight.mask;
    if (scores.weight.mask) fill(scores.weight, cost_.weight, 1), fill(scores.rate, cost_.rate, 1);
    else scores.weight[0] = cost_.weight[0], scores.rate[0] = cost_.rate[0];
    Wide origin = 0.0;
    for (int i = 0; i < count_; ++i)
      if (ranges_[i].begin) set_lane(origin, i, row_.pin[ranges_[i].begin - 1]);
    t.lower[0] = t.upper[0] = t.prefix_lower[0] = t.prefix_upper[0] = origin;
    // The pins so far become equalities.
    for (int i = 0; i < count_; ++i)
      for (int64_t k = 1, j = ranges_[i].begin; k <= length(i); ++k, ++j)
        if (const double pin = row_.pin[j]; pin == pin)
          set_lane(t.prefix_lower[k], i, pin), set_lane(t.prefix_upper[k], i, pin);
    t.has_total = false;
    pin_equalities(t);
    return quadratic_cost(t, scores);
  }

  // A solved coordinate is one whose z is its y, at a trial of 0.
  void scatter(const Tile<Wide>& t, WideInt outcome, WideInt rounds) {
    for (int i = 0; i < count_; ++i) {
      for (int64_t k = 1, j = ranges_[i].begin; k <= length(i); ++k, ++j) {
        row_.centre[j] = lane(t.y[k], i), row_.offset[j] = lane(t.level()[k], i);
        row_.pin[j] = lane(t.pin[k], i), row_.trial[j] = 0, row_.outcome[j] = lane(outcome, i);
      }
      const int64_t total = ranges_[i].round + lane(rounds, i);
      if (total > rounds_) rounds_ = total;
    }
  }

  const Tile<double> row_;
  const Quadratic<double> cost_;
  const Limits limits_;
  Range ranges_[kWidth];
  int count_ = 0;
  int64_t rounds_ = 0;
};

// What concerns each coordinate alone runs on the flat view.
bool project_long(const Tile<double>& t, Quadratic<double> cost, bool ok, int64_t& rounds,
                  const Limits& limits) {
  const Tile<Wide> lanes = flat(t);
  const Quadratic<Wide> given = flat(cost);
  // As begin_search, but a sweep reads only each segment's first coordinate.
  auto begin = [&](int64_t k) {
    t.trial[k] = 0, t.outcome[k] = ok ? kLive : kSolved;
    t.low[k] = -limits.largest, t.high[k] = limits.largest;
  };
  begin(0), each_pin(t, [&](int64_t k) { begin(k + 1); });
  pad<double>(t.outcome, t.n, kSolved);
  cost.z = {t.centre};
  auto round = [&](Range range, Range* list) {
    return long_round(t, cost, range, list, limits, [](auto...) {});
  };
  return any(finish_by(lanes, given, limits, [&](const Quadratic<Wide>&, int pass) {
    // Pieces start afresh, and would lose what recentring has gained.
    Pieces pieces(t, cost, limits);
    const int64_t own =
        sweep_long(t, cost, limits, round, [&](Range range) { return pass == 0 && pieces(range); });
    rounds += max(own, pieces.flush());
  }));
}

template <class V>
Mask<V> project(const Tile<V>& t, const Quadratic<V>& cost, Mask<V> ok, Int<V>& rounds,
                const Limits& limits) {
  if constexpr (kLanes<V> == 1)
    if (t.n > kLongestTiledProjection) return project_long(t, cost, ok, rounds, limits);
  return project_tile(t, cost, ok, rounds, limits);
}

// Whether each level changes only as its pin allows. A piece knows nothing of its neighbours'
// levels: if a whole range of levels meets its sum, it can end on the wrong side of theirs.
bool in_order(const Tile<double>& t) {
  bool right = true;
  each_pin(t, [&](int64_t k) {
    if (k + 1 == t.n && t.has_total) return;
    const double rise = (k + 1 < t.n ? t.level()[k + 1] : 0) - t.level()[k];
    right &=
        !(rise > 0 && t.pin[k] < t.prefix_upper[k]) && !(rise < 0 && t.pin[k] > t.prefix_lower[k]);
  });
  return right;
}

// As `classify`. A batch of coordinates whose sums are clear of their bounds is taken at once.
bool classify_long(const Tile<double> t, const Quadratic<double>& cost, const double bound_slack) {
  Tile<Wide> lanes = flat(t);
  lanes.lower = flat(t.lower), lanes.upper = flat(t.upper);
  const Column<Wide> low = flat(t.prefix_lower), high = flat(t.prefix_upper);
  const auto slopes = slopes_of(t, cost);
  const auto wide_slopes = slopes_of(lanes, flat(cost));
  Classifier<double> classifier;
  auto at_once = [&](const int64_t at) {
    Wide sums[kBatchVectors], masses[kGroupVectors] = {};
    for (int j = 0; j < kBatchVectors; ++j)
      sums[j] = lanes.y[at + j], masses[j % kGroupVectors] += abs(sums[j]);
    prefix_sums(sums);
    const double mass = classifier.mass + across(masses, [](double a, double b) { return a + b; });
    const double margin = 2 * bound_slack * mass;
    WideMask near = {}, free = {};
    for (int j = 0; j < kBatchVectors; ++j) {
      const Wide sum = sums[j] + classifier.running, pin = lanes.pin[at + j];
      const WideInt held = held_by(lanes, at + j, wide_slopes);
      lanes.active[at + j] = held, lanes.tight[at + j] = kFree, free |= held == kFree;
      near |= (pin == pin) | (min(sum - low[at + j], high[at + j] - sum) <= margin);
    }
    if (any(near)) return false;
    classifier.running += lane(sums[kBatchVectors - 1], kWidth - 1);
    return classifier.mass = mass, classifier.has_free |= any(free), true;
  };
  for (int64_t begin = 0; begin < t.n; begin += kBatch) {
    if (begin + kBatch < t.n && at_once(begin / kWidth)) continue;
    for (int64_t k = begin; k < begin + kBatch && k < t.n; ++k)
      classifier.see(t, k, slopes, k + 1 < t.n ? t.level()[k + 1] : 0, bound_slack);
  }
  return classifier.dependent;
}

// Returns whether the row is solved and settled.
bool solve_long(Tile<double>& t, const Quadratic<double>& cost, int64_t& rounds,
                const Limits& limits) {
  if (project_long(t, cost, true, rounds, limits) || !in_order(t)) return false;
  pad<double>(t.y, t.n);
  WideMask far = {};
  for (int64_t k = 0; k < t.n; k += kWidth) far |= !(abs(read<Wide>(t.y + k)) < limits.horizon);
  if (any(far)) return false;
  resolve(t, slopes_of(t, cost), classify_long(t, cost, limits.bound_slack));
  return true;
}

// Solves and settles the rows if it can. Returns those that are left to `project_in_order`.
template <class V>
Mask<V> solve_plainly(Tile<V>& t, const Quadratic<V>& cost, Mask<V> ok, Int<V>& rounds,
                      const Limits& limits) {
  if constexpr (kLanes<V> == 1)
    if (t.n > kLongestTiledProjection) return ok && !solve_long(t, cost, rounds, limits);
  if (t.was_attempted) return ok;
  const Confirmed<V> found = try_plainly(t, cost, slopes_of(t, cost), ok, rounds, limits);
  if (!any(ok & !found.rows)) resolve(t, slopes_of(t, cost), found.dependent);
  return ok & !found.rows;
}

}  // namespace
}  // namespace jaxlac
