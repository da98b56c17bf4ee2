// The short ranges that the sweep of a long projection leaves. They no longer affect each other,
// and are solved side by side, like the rows of a batch.
#pragma once

#include "projection.h"

namespace jaxlac {
namespace {

// A range is cut at the first pin after kCachedRange coordinates, so most are shorter than this.
constexpr int64_t kLongestShortRange = 2 * kCachedRange;

class ShortRanges {
 public:
  static size_t bytes() { return tile_bytes<Wide>(kLongestShortRange + 1); }

  ShortRanges(const Tile<double>& row, const Quadratic<double>& cost, const Limits& limits)
      : row_(row), cost_(cost), limits_(limits) {}

  // Takes the range, if it is short enough.
  bool operator()(Range range) {
    if (range.end - range.begin > kLongestShortRange) return false;
    ranges_[count_++] = range;
    if (count_ == kWidth) flush();
    return true;
  }

  // Solves the ranges in hand. Returns the most rounds that any range has taken.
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

  // Coordinate 0 is fixed at the sum that the range starts from, and any after its end at 0.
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

}  // namespace
}  // namespace jaxlac
