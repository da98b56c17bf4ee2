// Cutting a long projection into pieces before any round is run.
//
// Follow the sum at some trial level. If it overflows at one prefix, whatever it was before, and
// its next event is a shortfall, then that prefix is on its bound in the optimum, and the levels on
// its two sides are strictly apart. So neither side has any say in the other's y, levels or active
// set. Between tight bounds such a place is found within a few coordinates.
#pragma once

#include "memory.h"
#include "transposing.h"

namespace jaxlac {
namespace {

// A tile of pieces this long stays in the second-level cache, and wastes little on padding.
constexpr int64_t kPieceLength = 250;
constexpr int64_t kShortestCutRow = 3 * kPieceLength;
// How far a search for a cut looks, and at how many levels.
constexpr int64_t kNearReach = 48, kFarReach = 224, kCutTrials = 8;
static_assert(kFarReach + 2 * 8 <= kPieceLength, "cuts stay in order, and a piece fills a vector");
// Most searches end within this many coordinates, which are fetched for all of them at once.
constexpr int64_t kUsualLook = 24;
// Events in one direction that outnumber the other coordinates by this show the level to be far
// off.
constexpr int kOneSidedEvents = 12;
// A row in which a piece would be longer is solved whole.
constexpr int64_t kLongestCutPiece = kLongestTiledProjection;
// An event counts if it is this many times what rounding could make.
constexpr double kClearly = 0x1p-40;

struct Cut {
  int32_t end;  // or -1
  double sum;
  int64_t side;
};

// One row of a job, where it lies.
template <class T>
class Cutter {
 public:
  Cutter(const Job& job, int64_t row) : job_(job), row_(row), places_(job.n / kPieceLength) {}

  // Appends the pieces that start in this part of the row. Returns null if the row cannot be cut.
  Piece* cut(int64_t part, int64_t parts, Piece* list) const {
    const int64_t last = places_ * (part + 1) / parts;
    int64_t place = places_ * part / parts;
    for (int64_t next = place; next <= last; ++next)
      for (const Run<T>* array : {&z_, &lower_, &upper_, &prefix_lower_, &prefix_upper_})
        for (int64_t k = next * job_.n / places_, end = k + kUsualLook; k < end;
             k += 64 / sizeof(T))
          prefetch<0>(array->data, k & array->mask);
    Cut from = at(place);
    while (from.end < 0 && ++place < last) from = at(place);
    while (place < last) {
      Cut to;
      do {
        if (++place * job_.n / places_ - from.end > kLongestCutPiece - reach_) return nullptr;
        to = at(place);
        if (to.end < 0 && fits_a_tile_) return nullptr;
      } while (to.end < 0);
      const bool is_last = place == places_;
      if (is_last && to.sum == to.sum && !allows_total(to.sum)) return nullptr;
      *list++ = {row_, from.end, to.end, from.sum, to.sum, to.side};
      from = to;
    }
    return list;
  }

 private:
  Run<T> run(Operand operand) const { return {job_, operand, row_}; }

  bool allows_total(double total) const {
    return prefix_lower_[job_.n - 1] <= total && total <= prefix_upper_[job_.n - 1];
  }

  Cut at(int64_t place) const {
    if (place == 0) return {0, 0, kFree};
    if (place < places_) return search(place * job_.n / places_);
    const int32_t end = job_.n;
    if (!job_.inputs[static_cast<int>(Operand::kTotal)].data) return {end, kNan, kFree};
    // A total that is NaN must not pass for none.
    const double total = run(Operand::kTotal)[0];
    return {is_finite(total) ? end : -1, total, kFree};
  }

  Cut search(const int64_t begin) const {
    double trial = 0, boldness = 1;
    for (int attempt = 0; attempt < kCutTrials; ++attempt) {
      // The sum is somewhere between `least` and `most`.
      double least = prefix_lower_[begin - 1], most = prefix_upper_[begin - 1], excess = 0;
      double size = abs(least) + abs(most), score = 0, wish = 0;
      if (!is_finite(size + trial)) break;
      Cut event = {-1, 0, kFree};
      int64_t k = begin;
      for (int64_t events = 0; k < begin + reach_ && 2 * events < kOneSidedEvents + k - begin;
           ++k) {
        const double moved = z_[k] + (trial ? trial / weight_[k] : 0);
        const double y = clip(moved, lower_[k], upper_[k]), low = prefix_lower_[k],
                     high = prefix_upper_[k];
        size += abs(y), least += y, most += y;
        const double margin = size * kClearly;
        const bool over = least > high + margin, under = most < low - margin;
        if (!(low <= high)) return {-1, 0, kFree};
        if (event.side == (over ? kPinLower : under ? kPinUpper : -1)) return event;
        if (over | under)
          event = {static_cast<int32_t>(k + 1), over ? high : low, over ? kPinUpper : kPinLower};
        // One that rounding may have made or hidden leaves the last in doubt.
        else if (event.side == kPinLower ? least < low + margin : most > high - margin)
          event.side = kFree;
        events += over | under, excess += max(least - high, 0.0) + min(most - low, 0.0);
        least = clip(least, low, high), most = clip(most, low, high);
        score += moved, wish += y;
      }
      if (!excess) break;
      // Take the scores to where y should be. Those beyond their bounds move less, so grow bolder.
      const double beyond = score - wish;
      trial -=
          (excess * boldness + (beyond * excess > 0 ? beyond : 0)) * weight_[begin] / (k - begin);
      boldness = 1.5;
    }
    return {-1, 0, kFree};
  }

  const Job& job_;
  const int64_t row_, places_;
  // Uneven pieces waste lanes, so a row that has another way to use them gives up sooner.
  const bool fits_a_tile_ = job_.n <= kLongestTiledProjection;
  const int64_t reach_ = fits_a_tile_ ? kNearReach : kFarReach;
  const Run<T> z_ = run(Operand::kCenter), weight_ = run(Operand::kWeights);
  const Run<T> lower_ = run(Operand::kLower), upper_ = run(Operand::kUpper);
  const Run<T> prefix_lower_ = run(Operand::kPrefixLower),
               prefix_upper_ = run(Operand::kPrefixUpper);
};

}  // namespace
}  // namespace jaxlac
