// The fast path for `SlopeGraph`: linear pieces only, and at most one kink in the stock's cost.
//
// Such a graph is a staircase, and is kept as the slopes and lengths of its stairs, in order. Each
// stair stands for two vertices. An interval of the flow's cost is one more stair, and changes no
// other. Retention and the stock's cost act through a running factor and two offsets: one for the
// stairs left of the kink, and one for those right of it.
//
// Positions are running sums here, which can round badly. So the caller tests the answer.
#pragma once

#include "pieces.h"

namespace jaxlac {
namespace {
namespace storage {

class Staircase {
 public:
  struct Stair {
    double slope, length;
  };

  // Beyond this many stairs, shifting them costs more than a tree does.
  static constexpr int kMostStairs = 4096;
  // The memory for each stair that there may be. Each side slides within its half of that.
  static constexpr int kRoom = 10;

  JAXLAC_INLINE Staircase(Stair* memory, int most)
      : most_(most), left_{memory + 2 * most}, right_{memory + 7 * most} {}

  // As for `SlopeGraph`, but it may refuse the step, and is then of no more use.
  JAXLAC_INLINE bool add_step(CostVertex* flow, int flow_count, CostVertex* stock, int stock_count,
                              Carryover carryover) {
    if (size() + flow_count > most_ || stock_count > 4) return false;
    if (!has_stairs(flow, flow_count, stock, stock_count)) return false;

    add_flow(flow, flow_count);
    cut_below(stock[0]);
    left_.offset += stock[0].at.slope * kept_, right_.offset += stock[0].at.slope * kept_;
    const int on_right_ray = stock_count > 2 ? add_kink(stock[1], stock[2]) : 0;
    cut_above(stock[stock_count - 1], on_right_ray);

    auto carry = [&](double& x) { x = carryover.retention * x + carryover.inflow; };
    carry(lowest_), carry(split_), carry(highest_);
    kept_ *= carryover.retention, growth_ *= carryover.growth;
    if (++age_ == kPeriod || kept_ < kLeastKept || left_.has_slid(most_) || right_.has_slid(most_))
      refresh();
    return true;
  }

  JAXLAC_INLINE int edge_with(double slope) {
    refresh();
    double x = lowest_;
    for (int i = 0; i < size(); ++i) {
      const Stair stair = i < left_.size() ? left_.begin[i] : right_.begin[i - left_.size()];
      if (stair.slope > slope || (stair.slope == slope && x >= 0)) return rank_of(i);
      x += stair.length;
      if (stair.slope == slope && x >= 0) return rank_of(i) + 1;
    }
    return rank_of(size());
  }

 private:
  // The factor and the offsets are applied after so many steps, or once the factor is this small,
  // before they can cost digits.
  static constexpr int kPeriod = 32;
  static constexpr double kLeastKept = 0.25;

  // A stair's true slope is `(slope + offset) / kept_`, and its true length `length * kept_`.
  struct Side {
    Stair *home, *begin = home, *end = home;
    double offset = 0;

    JAXLAC_INLINE int size() const { return end - begin; }
    // One step moves its ends by less than `most`.
    JAXLAC_INLINE bool has_slid(int most) const {
      return begin < home - most || end > home + 2 * most;
    }

    // Whether this stair goes before a new one. Ties are broken as by `Piece`.
    static JAXLAC_INLINE bool precedes(const Stair& stair, double slope, bool is_late) {
      return is_late ? stair.slope <= slope : stair.slope < slope;
    }

    JAXLAC_INLINE int place_of(double slope, bool is_late) const {
      const Stair* at = begin;
      for (int left = size(); left > 1; left -= left / 2)
        at += precedes(at[left / 2 - 1], slope, is_late) ? left / 2 : 0;
      return at - begin + (at != end && precedes(*at, slope, is_late));
    }

    // Shifts the shorter part.
    JAXLAC_INLINE void insert(int index, Stair stair) {
      if (2 * index < size()) {
        --begin;
        for (int i = 0; i < index; ++i) begin[i] = begin[i + 1];
      } else {
        for (int i = size(); i > index; --i) begin[i] = begin[i - 1];
        ++end;
      }
      begin[index] = stair;
    }

    // Gives the stairs their true values, moves them home, and returns their length.
    JAXLAC_INLINE double refresh(double kept, double growth) {
      const int count = size();
      double total = 0;
      for (int k = 0; k < count; ++k) {
        const int i = home <= begin ? k : count - 1 - k;
        home[i] = {clamp((begin[i].slope + offset) * growth, -kSteepest, kSteepest),
                   begin[i].length * kept};
        total += home[i].length;
      }
      begin = home, end = home + count, offset = 0;
      return total;
    }
  };

  JAXLAC_INLINE int size() const { return left_.size() + right_.size(); }
  // That of the stair's left vertex.
  JAXLAC_INLINE int rank_of(int stair) const { return first_rank_ + 2 * stair; }

  JAXLAC_INLINE void add_flow(CostVertex* cost, int count) {
    double flow_at_split = cost[0].at.x;
    for (int j = 0, least = 0; j < count; j += 2) {
      const double slope = cost[j].at.slope * kept_, width = cost[j + 1].at.x - cost[j].at.x;
      const bool is_late = cost[j].at.x >= 0;
      const bool is_left = left_.size() && least <= left_.size() &&
                           !Side::precedes(left_.end[-1], slope - left_.offset, is_late);
      Side& side = is_left ? left_ : right_;
      const int before = is_left ? 0 : left_.size();
      int index = before + side.place_of(slope - side.offset, is_late);
      if (index < least) index = least;
      side.insert(index - before, {slope - side.offset, width * growth_});
      cost[j].rank = rank_of(index), cost[j + 1].rank = rank_of(index) + 1, least = index + 1;
      if (is_left) flow_at_split = cost[j + 1].at.x;
    }
    lowest_ += cost[0].at.x, split_ += flow_at_split, highest_ += cost[count - 1].at.x;
  }

  // One stair always stays, in case the bound misses the graph by rounding.
  JAXLAC_INLINE void cut_below(CostVertex& bound) {
    const double x = bound.at.x;
    if (x <= lowest_) {
      bound.rank = first_rank_++;
      return;
    }
    double excess = (x - lowest_) * growth_;
    auto side = [&]() -> Side& { return left_.size() ? left_ : right_; };
    for (; excess > side().begin->length && size() > 1; first_rank_ += 2)
      excess -= side().begin++->length;
    side().begin->length = greater(side().begin->length - excess, 0);
    bound.rank = ++first_rank_, lowest_ = x, highest_ = greater(highest_, x);
    if (!left_.size()) split_ = x;
  }

  JAXLAC_INLINE void cut_above(CostVertex& bound, int on_right_ray) {
    const double x = bound.at.x;
    if (x >= highest_) {
      bound.rank = rank_of(size()) + on_right_ray;
      return;
    }
    double excess = (highest_ - x) * growth_;
    auto side = [&]() -> Side& { return right_.size() ? right_ : left_; };
    while (excess > side().end[-1].length && size() > 1) excess -= (--side().end)->length;
    side().end[-1].length = greater(side().end[-1].length - excess, 0);
    bound.rank = rank_of(size()) - 1, highest_ = x, lowest_ = lesser(lowest_, x);
    if (!right_.size()) split_ = x;
  }

  // Returns how many of its two vertices lie on the right ray.
  JAXLAC_INLINE int add_kink(CostVertex& below, CostVertex& above) {
    const double x = below.at.x, jump = (above.at.slope - below.at.slope) * kept_;
    if (x > highest_) return below.rank = rank_of(size()), above.rank = below.rank + 1, 2;
    if (x <= lowest_) {
      below.rank = first_rank_++, above.rank = first_rank_++;
      left_.offset += jump, right_.offset += jump;
      return 0;
    }
    // Move stairs across until the last one on the left holds the kink, and split that one.
    const double apart = left_.offset - right_.offset;
    double beyond = (split_ - x) * growth_;
    while (right_.size() && (beyond < 0 || !left_.size())) {
      const Stair stair = *right_.begin++;
      beyond += stair.length, *left_.end++ = {stair.slope - apart, stair.length};
    }
    while (left_.size() > 1 && beyond >= left_.end[-1].length) {
      const Stair stair = *--left_.end;
      beyond -= stair.length, *--right_.begin = {stair.slope + apart, stair.length};
    }
    Stair& last = left_.end[-1];
    beyond = clamp(beyond, 0, last.length), last.length -= beyond;
    *--right_.begin = {last.slope + apart, beyond};
    below.rank = rank_of(left_.size()) - 1, above.rank = below.rank + 1;
    split_ = x, right_.offset += jump;
    return 0;
  }

  // The two sides are measured from the split, as a stock without bounds has its ends far out.
  JAXLAC_INLINE void refresh() {
    lowest_ = split_ - left_.refresh(kept_, growth_);
    highest_ = split_ + right_.refresh(kept_, growth_);
    kept_ = growth_ = 1, age_ = 0;
  }

  const int most_;
  Side left_, right_;
  double lowest_ = 0, split_ = 0, highest_ = 0;  // x at both ends, and between the sides
  double kept_ = 1, growth_ = 1;                 // since the last refresh
  int age_ = 0, first_rank_ = 0;
};

}  // namespace storage
}  // namespace
}  // namespace jaxlac
