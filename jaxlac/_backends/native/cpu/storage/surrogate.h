// The piecewise-quadratic cost whose slope interpolates that of a term. Twins: surrogate.py and
// `refined` in refinement.py, both in _solvers/storage/, which explain it.
#pragma once

#include "cpu/storage/term.h"

namespace jaxlac {
namespace {
namespace storage {

// It is a table for `DynamicProgram`. Reading the first step of a chunk computes that chunk, so the
// steps must be read in order.
class Surrogate {
 public:
  const int64_t intervals;  // the most that a step has

  static size_t bytes(int64_t intervals, int64_t stride) {
    return (intervals * stride + 4 * (intervals + 1) * kSteps) * sizeof(double);
  }

  // `given` has `count` breakpoints for each step.
  Surrogate(const Row& row, const Term& term, int64_t intervals, StorageOperand given,
            int64_t count, bool is_flow, Arena& take)
      : intervals(intervals),
        row_(row),
        term_(term),
        traits_(term.interpreter.traits()),
        settings_(row.job.settings) {
    take(known_, intervals * row.stride);
    for (Vec** table : {&points_, &first_, &last_, &margins_})
      take(*table, (intervals + 1) * kChunk);
    while (known_count_ < count) load(given, count, known_count_++);
    if (is_flow || !traits_.piecewise_linear) fill(known_count_++, 0);
    // A switch such as `abs(y) > 1` has a root on each side.
    const double starts[] = {kProbeOffset, -kRestartDistance, kRestartDistance};
    for (int i = 0; i < (traits_.hidden_switches ? 3 : 1); ++i)
      for (int64_t k = 0; k < traits_.switches; ++k) find_switch(k, starts[i], known_count_++);
  }

  // From now on it has breakpoints around the term's y. `size` is the largest amount in the row.
  // If they are `few`, they are y and a point on each side, which makes the next step Newton's.
  void refine(double size, bool few) {
    const Values y = term_.t.y;
    auto furthest = [&](const double* other) {
      return row_.largest([&](Chunk s, int j) { return abs(s.of(other)[j] - s.of(y.data)[j]); });
    };
    const double miss = furthest(term_.response), recent = greater(furthest(term_.earlier), miss);
    size = size > 0 ? size : miss > 0 ? miss : 1;
    const double least = settings_.kkt_ulps * settings_.eps * size;
    nearest_ = few ? clamp(miss, least, size / 4) : kNearest * clamp(recent, least, size),
    few_ = few;
    spacing_ = __builtin_pow(kFurthest * size / nearest_, 1.0 / (kSpacings - 1));
  }

  JAXLAC_INLINE int read(int64_t t, CostVertex* vertices) const {
    if (t % kSteps == 0) {
      const int64_t left = (row_.n - t + kWidth - 1) / kWidth;
      interpolate({t, left < kChunk ? static_cast<int>(left) : kChunk});
    }
    auto numbers = [](const Vec* table) { return reinterpret_cast<const double*>(table); };
    return CostTable<double, true>{numbers(points_), numbers(first_), numbers(last_), count_ - 1,
                                   kSteps}
        .read(t % kSteps, vertices);
  }

 private:
  static constexpr int kSteps = kChunk * kWidth;

  double* known(int64_t i) const { return known_ + i * row_.stride; }
  void fill(int64_t i, Vec x) {
    row_.each_vector([&](Chunk s, int j) { s.put(known(i), j, x); });
  }

  // The operand's entries lie end to end. Each has one number, or one for each step.
  void load(StorageOperand given, int64_t count, int64_t i) {
    const Input& input = row_.job.inputs[static_cast<int>(given)];
    by_type(row_.job, [&](auto type) {
      const auto* entries =
          reinterpret_cast<const decltype(type)*>(start_of(row_.job, input, row_.index));
      if (input.length == count) return fill(i, entries[i]);
      for (int64_t t = 0; t < row_.n; ++t) known(i)[t] = entries[i * row_.n + t];
      pad<double>(known(i), row_.n);
    });
  }

  // With far bounds for those that are infinite.
  void box(Chunk s, Vec* lower, Vec* upper) const {
    const double far = settings_.far_stock;
    for (int j = 0; j < s.count; ++j) {
      lower[j] = clip(s.of(term_.t.lower.data)[j], -far, far);
      upper[j] = clip(s.of(term_.t.upper.data)[j], -far, far);
    }
  }

  void find_switch(int64_t which, double from, int64_t i) {
    each_chunk<double>(0, row_.n, [&](Chunk s) {
      Vec lower[kChunk], upper[kChunk], start[kChunk], found[kChunk];
      box(s, lower, upper);
      for (int j = 0; j < s.count; ++j) found[j] = start[j] = clip(Vec(from), lower[j], upper[j]);
      find_threshold(term_.interpreter, s, which, start, 1.0, lower, upper, found);
      for (int j = 0; j < s.count; ++j) s.put(known(i), j, found[j]);
    });
  }

  // Fills `points_` with the box and the breakpoints inside it, in order.
  void place_breakpoints(Chunk s) const {
    Vec upper[kChunk];
    box(s, points_, upper), count_ = 1;
    auto insert = [&](auto point) {
      VecMask is_inside = {};
      for (int j = 0; j < s.count; ++j)
        is_inside |= (point(j) > points_[j]) & (point(j) < upper[j]);
      // bindings/store.py counts the intervals, so the second test never holds.
      if (!any(is_inside) || count_ == intervals) return;
      for (int j = 0; j < s.count; ++j) {
        const Vec x = clip(point(j), points_[j], upper[j]);
        Vec* place = points_ + count_ * kChunk + j;
        for (*place = x; place != points_ + j && any(place[-kChunk] > x); place -= kChunk)
          *place = max(*place, place[-kChunk]), place[-kChunk] = min(place[-kChunk], x);
      }
      ++count_;
    };
    for (int64_t i = 0; i < known_count_; ++i) insert([&](int j) { return s.of(known(i))[j]; });
    if (nearest_ > 0) {
      const Values y = s.of(term_.t.y), response = s.of(term_.response);
      insert([&](int j) { return y[j]; });
      for (const double share : {-0.5, 0.0, 1.0})
        if (!few_) insert([&](int j) { return response[j] + share * (response[j] - y[j]); });
      double distance = nearest_;
      for (int i = 0; i < (few_ ? 1 : kSpacings); ++i, distance *= spacing_)
        for (const double move : {-distance, distance}) insert([&](int j) { return y[j] + move; });
    } else if (!term_.is_exact && !traits_.piecewise_linear) {
      // The first surrogate is spread over the box, if that has both ends.
      for (const double share : {kProbeOffset / 2, kProbeOffset, 1 - kProbeOffset / 2})
        insert([&](int j) {
          const Vec width = upper[j] - points_[j];
          return select(width < settings_.far_stock / 2, points_[j] + share * width, upper[j]);
        });
    }
    for (int j = 0; j < s.count; ++j) points_[count_ * kChunk + j] = upper[j];
    ++count_;
  }

  void interpolate(Chunk s) const {
    place_breakpoints(s);
    const bool is_linear = term_.is_exact && traits_.piecewise_linear;
    for (int64_t i = 0; !is_linear && i < count_; ++i) find_margins(s, i * kChunk);
    for (int64_t at = 0; at < (count_ - 1) * kChunk; at += kChunk) {
      Vec middle[kChunk];
      for (int j = 0; j < s.count; ++j)
        middle[j] = points_[at + j] * 0.5 + points_[at + kChunk + j] * 0.5;
      if (!is_linear) {
        find_end_slopes(s, at, middle);
        continue;
      }
      const Values slope = slopes(s, middle);
      for (int j = 0; j < s.count; ++j) first_[at + j] = last_[at + j] = limited(slope[j], 0.0);
    }
  }

  // A callable's kink is known only to rounding, so each slope is taken just inside its interval.
  void find_margins(Chunk s, int64_t at) const {
    const double share = traits_.has_callable ? settings_.kink_margin : settings_.eps;
    Vec* const margin = margins_ + at;
    term_.switch_terms(s, points_ + at, margin);
    for (int j = 0; j < s.count; ++j)
      margin[j] = share * (abs(points_[at + j]) + margin[j]) + settings_.safe_min;
  }

  void find_end_slopes(Chunk s, int64_t at, const Vec* middle) const {
    const Vec *const starts = points_ + at, *const ends = starts + kChunk;
    Vec curvature[kChunk], margin[kChunk],
        inside[kChunk], *const first = first_ + at, *const last = last_ + at;
    const bool extrapolates = term_.is_exact && traits_.switches;
    const Values bend = extrapolates
                            ? term_.interpreter.run(Routine::kSlopeAndCurvature, s, middle).second
                            : Values{};
    for (int j = 0; j < s.count; ++j) curvature[j] = extrapolates ? bend[j] : 0.0;
    for (const double side : {1.0, -1.0}) {
      const Vec* const point = side > 0 ? starts : ends;
      for (int j = 0; j < s.count; ++j) {
        margin[j] = side * min(margins_[point - points_ + j], (ends[j] - starts[j]) * 0.5);
        inside[j] = point[j] + margin[j];
      }
      const Values slope = slopes(s, inside);
      for (int j = 0; j < s.count; ++j) {
        // A slope that is NaN is taken to lie beyond the end of the domain that is further from 0.
        const Vec centre = clip(Vec{}, points_[j], points_[(count_ - 1) * kChunk + j]);
        const Vec of_nan = select(side * (point[j] - centre) > 0.0, side, -side);
        (side > 0 ? first : last)[j] = limited(slope[j] - curvature[j] * margin[j], of_nan);
      }
    }
    if (!term_.is_exact) steepen_towards_infinity(s, starts, ends, middle, first, last);
  }

  void steepen_towards_infinity(Chunk s, const Vec* starts, const Vec* ends, const Vec* middle,
                                Vec* first, Vec* last) const {
    const double far = settings_.far_stock;
    VecMask is_open = {};
    for (int j = 0; j < s.count; ++j) is_open |= (ends[j] >= far) | (starts[j] <= -far);
    if (!any(is_open)) return;
    const Values halfway = slopes(s, middle);
    for (int j = 0; j < s.count; ++j) {
      const Vec a = first[j], b = last[j], excess = halfway[j] - (a * 0.5 + b * 0.5);
      const Vec noise = settings_.kink_margin * (abs(a) + abs(b));
      first[j] = select((ends[j] >= far) & (excess > noise), b, a);
      last[j] = select((starts[j] <= -far) & (excess < -noise), a, b);
    }
  }

  Values slopes(Chunk s, Values x) const {
    return term_.interpreter.run(Routine::kSlope, s, x).first;
  }
  Vec limited(Vec slope, Vec side_of_nan) const {
    const double steepest = settings_.steepest_slope;
    return select(is_nan(slope), side_of_nan * steepest, clip(slope, -steepest, steepest));
  }

  const Row& row_;
  const Term& term_;
  const Traits traits_;
  const Settings& settings_;
  double* known_;
  int64_t known_count_ = 0;
  double nearest_ = 0, spacing_ = 0;  // of the breakpoints around y, if there are any
  bool few_ = false;
  // For one chunk: the breakpoints, the slopes just inside each interval, and how far inside.
  Vec *points_, *first_, *last_, *margins_;
  mutable int64_t count_ = 0;
};

}  // namespace storage
}  // namespace
}  // namespace jaxlac
