// The fast path for a `Staircase` that fits a few vectors, and whose branches would be
// mispredicted.
//
// An interval of the flow's cost is one more stair, and a kink of the stock's splits one. Either is
// one pass over all the stairs.
#pragma once

#include "cpu/simd/vec.h"
#include "common/storage/pieces.h"

#define JAXLAC_HAS_SHORT_STAIRCASE

namespace jaxlac {
namespace {
namespace storage {

class ShortStaircase {
 public:
  // A step adds at most `most_added` stairs. It starts as the vertical line through 0.
  JAXLAC_INLINE explicit ShortStaircase(int64_t most_added) : most_added_(most_added) {
    for (int i = 0; i < kWidth; ++i) set_lane(lanes_, i, i);
    keep(0, 0, {});
  }

  // As for `Staircase`.
  JAXLAC_INLINE bool add_step(CostVertex* flow, int flow_count, CostVertex* stock, int stock_count,
                              Carryover carryover) {
    if (size_ + most_added_ >= kRoom || !has_stairs(flow, flow_count, stock, stock_count))
      return false;
    for (int j = 0, least = 0; j < flow_count; j += 2) {
      const Point from = flow[j].at;
      const double before = j ? 0 : from.x, after = flow[j + 1].at.x - (j ? from.x : 0);
      const int stair = insert(from.slope, from.x >= 0, least, before, after);
      lowest_ += before, highest_ += after;
      flow[j].rank = rank_of(stair), flow[j + 1].rank = rank_of(stair) + 1, least = stair + 1;
    }

    CostVertex &floor = stock[0], &ceiling = stock[stock_count - 1];
    floor.rank = first_rank_++;
    double added_slope = floor.at.slope;
    int on_right_ray = 0;
    for (int j = 1; j + 1 < stock_count; j += 2) {
      const double x = stock[j].at.x, jump = stock[j + 1].at.slope - stock[j].at.slope;
      if (x > highest_) stock[j].rank = rank_of(size_) + on_right_ray, on_right_ray += 2;
      else if (x <= lowest_) stock[j].rank = first_rank_, first_rank_ += 2, added_slope += jump;
      else stock[j].rank = rank_of(split(x, jump)) - 1;
      stock[j + 1].rank = stock[j].rank + 1;
    }

    // One stair always stays, in case a bound misses the graph by rounding.
    int below = 0, within = 0;
    for (int i = 0; i < span_; i += kWidth) {
      const Vec x = read<Vec>(x_ + i);
      below += count_of(x < floor.at.x), within += count_of(x <= ceiling.at.x);
    }
    const int first = nearest_stair(below - 1), last = nearest_stair(within - 1);
    floor.rank = below ? rank_of(first) : floor.rank;
    ceiling.rank = within > size_ ? rank_of(size_) + on_right_ray : rank_of(last) + 1;
    first_rank_ += 2 * first, size_ = last + 1 - first;
    lowest_ = clamp(lowest_, floor.at.x, ceiling.at.x);
    highest_ = clamp(highest_, floor.at.x, ceiling.at.x);
    keep(first, added_slope, carryover);
    return true;
  }

  JAXLAC_INLINE int edge_with(double slope) const {
    for (int i = 0; i < size_; ++i) {
      if (slope_[i] > slope || (slope_[i] == slope && x_[i] >= 0)) return rank_of(i);
      if (slope_[i] == slope && x_[i + 1] >= 0) return rank_of(i) + 1;
    }
    return rank_of(size_);
  }

 private:
  static constexpr int kRoom = 64;

  // That of the stair's left vertex.
  JAXLAC_INLINE int rank_of(int stair) const { return first_rank_ + 2 * stair; }
  JAXLAC_INLINE int nearest_stair(int i) const { return i < 0 ? 0 : i < size_ ? i : size_ - 1; }

  // Adds a stair, at `least` or later, and returns its place. Ties are broken as by `Piece`. The
  // ends to its left move by `before`, and the others by `after`.
  JAXLAC_INLINE int insert(double slope, bool is_late, int least, double before, double after) {
    Vec last_x = 0.0, last_slope = -kBeyond, index = lanes_;
    int place = 0;
    auto precedes = [&](Vec other, Vec at) {
      return (is_late ? other <= slope : other < slope) | (at < double(least));
    };
    for (int i = 0; i < span_; i += kWidth, index += double{kWidth}) {
      const Vec x = read<Vec>(x_ + i), own = read<Vec>(slope_ + i), left = shifted(last_slope, own);
      place += count_of(precedes(own, index));
      write(x_ + i, select(precedes(left, index - 1.0), x + before, shifted(last_x, x) + after));
      write(slope_ + i, max(left, min(own, slope)));
      last_x = x, last_slope = own;
    }
    return ++size_, place;
  }

  // Splits the stair that holds this x, raises all to its right, and returns the first of those.
  JAXLAC_INLINE int split(double at, double jump) {
    Vec last_x = -kBeyond, last_slope = 0.0;
    int place = 0;
    for (int i = 0; i < span_; i += kWidth) {
      const Vec x = read<Vec>(x_ + i), slope = read<Vec>(slope_ + i);
      place += count_of(x < at);
      write(x_ + i, max(shifted(last_x, x), min(x, at)));
      write(slope_ + i, select(x < at, slope, shifted(last_slope, slope) + jump));
      last_x = x, last_slope = slope;
    }
    return ++size_, place;
  }

  // Keeps `size_` stairs from the first on, and carries them into the next step. A loop whose
  // length changes is mispredicted, so the span seldom shrinks.
  JAXLAC_INLINE void keep(int first, double added_slope, Carryover carryover) {
    const int needed = size_ + most_added_ < kRoom ? size_ + most_added_ + 1 : kRoom;
    if (needed > span_ || ++age_ % 64 == 0) span_ = (needed + kWidth - 1) / kWidth * kWidth;
    const double low = lowest_, high = highest_, size = size_;
    const auto [retention, inflow, growth] = carryover;
    Vec index = lanes_;
    for (int i = 0; i < span_; i += kWidth, index += double{kWidth}) {
      const Vec x = clip(read<Vec>(x_ + first + i), low, high) * retention + inflow;
      const Vec slope = (read<Vec>(slope_ + first + i) + added_slope) * growth;
      write(x_ + i, select(index <= size, x, kBeyond));
      write(slope_ + i, select(index < size, clip(slope, -kSteepest, kSteepest), kBeyond));
    }
    lowest_ = low * retention + inflow, highest_ = high * retention + inflow;
  }

  // Stair i has this slope, from x_[i] to x_[i + 1]. Up to `span_`, the other entries are kBeyond.
  alignas(64) double x_[2 * kRoom] = {}, slope_[2 * kRoom] = {};
  Vec lanes_;  // 0, 1, 2 and so on
  const int64_t most_added_;
  double lowest_ = 0, highest_ = 0;
  int size_ = 0, span_ = 0, age_ = 0, first_rank_ = 0;
};

}  // namespace storage
}  // namespace
}  // namespace jaxlac
