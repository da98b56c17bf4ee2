// One of a store's two costs, and its optimality conditions. Twins: conditions.py and `polished` in
// refinement.py, both in _solvers/storage/, which explain them.
#pragma once

#include "cpu/storage/short_staircase.h"
#include "common/kkt.h"
#include "common/storage/solve.h"

namespace jaxlac {
namespace {
namespace storage {

// A row of the job, whose arrays are read in chunks.
struct Row : Rows<double> {
  const Job& job;
  const int64_t index, n = job.n, stride = array_bytes<double>(n) / sizeof(double);

  Row(const Job& job, int64_t index) : Rows(job, index, index + 1), job(job), index(index) {}

  void load(StorageOperand operand, double* values) const {
    Rows::load(Operand(operand), values), pad<double>(values, n);
  }
  double rounded(double x) const { return job.is_double ? x : to_float(x); }

  template <class Visit>
  JAXLAC_INLINE void each_vector(Visit visit) const {
    each_chunk<double>(0, n, [&](Chunk s) {
      for (int j = 0; j < s.count; ++j) visit(s, j);
    });
  }
  // `of(chunk, j)` must read padded arrays. NaN is ignored.
  template <class Of>
  JAXLAC_INLINE double largest(Of of) const {
    Vec most = {};
    each_vector([&](Chunk s, int j) { most = max(of(s, j), most); });
    return row_max<double>(most);
  }
};

class Term {
 public:
  static constexpr int kArrays = 18;

  // The tile's y is the flow or the stock, and its level is the subgradient that it must have.
  Tile<double> t;
  const Interpreter interpreter;
  const bool is_exact;  // whether the cost is known to equal its surrogate
  double *y_terms, *errors, *earlier, *response;

  Term(const Row& row, const Program& program, int64_t skipped, bool is_exact, StorageOperand lower,
       StorageOperand upper, Arena& take)
      : interpreter(row.job, program, skipped, row, take.unused),
        is_exact(is_exact),
        row_(row),
        settings_(row.job.settings),
        kkt_(with_arrays(take, program), interpreter, settings_) {
    row.load(lower, t.lower.data), row.load(upper, t.upper.data);
  }

  // The size of the terms whose rounding blurs a callable's switch, where there is one at x.
  void switch_terms(Chunk s, Values x, Vec* largest) const {
    Vec index[kChunk];
    for (int j = 0; j < s.count; ++j) largest[j] = 0.0;
    for (int64_t k = 0; is_exact && k < interpreter.traits().switches; ++k) {
      for (int j = 0; j < s.count; ++j) index[j] = static_cast<double>(k);
      const auto [step, size, _] = interpreter.run(Routine::kSwitch, s, x, index);
      for (int j = 0; j < s.count; ++j)
        largest[j] = select(abs(step[j]) <= settings_.kink_margin * size[j],
                            max(size[j], largest[j]), largest[j]);
    }
  }

  // Sets `errors`, and returns the largest. The sizes of what rounds y and the level are
  // `amounts` and `levels(chunk, j)`.
  template <class Levels>
  double stationarity(const double* amounts, Levels levels) {
    pad<double>(t.y, t.n), pad<double>(t.level(), t.n);
    kkt_.set_largest(row_.largest([&](Chunk s, int j) { return abs(s.of(t.y)[j]); }));
    if (may_kink()) kkt_.find_kinks();
    kkt_.evaluate_at_y();
    double* const terms = t.kkt_arrays().terms;
    each_chunk<double>(0, t.n, [&](Chunk s) {
      Vec kinks[kChunk];
      switch_terms(s, s.of(t.y), kinks);
      for (int j = 0; j < s.count; ++j) {
        s.put(y_terms, j, s.of(amounts)[j] + kRoundingShare * kinks[j]), s.put(errors, j, 0.0);
        s.put(terms, j, s.of(terms)[j] + levels(s, j));
      }
    });
    kkt_.stationarity_errors(
        [&](Chunk s, int j) { return s.of(y_terms)[j]; },
        [&](Chunk s, int j, Vec error) { s.put(errors, j, max(error, s.of(errors)[j])); });
    return row_.largest([&](Chunk s, int j) { return s.of(errors)[j]; });
  }

  // Finds the response to the level, and moves y there if that is within `noise`. Returns whether
  // it has moved any.
  bool polish(double noise) {
    if (!has_bound_slopes_) set_bound_slopes(t, interpreter, settings_), has_bound_slopes_ = true;
    each_chunk<double>(0, t.n, [&](Chunk s) { respond(s); });
    bool has_moved = false;
    for (int64_t k = 0; k < t.n; ++k) {
      if (!(errors[k] > kTargetUlps * settings_.eps && abs(response[k] - t.y[k]) <= noise))
        continue;
      t.y[k] = row_.rounded(response[k]), has_moved = true;
      t.active[k] = t.y[k] <= t.lower[k] ? kAtLower : t.y[k] >= t.upper[k] ? kAtUpper : kFree;
    }
    return has_moved;
  }

  // The rest is for the last answer, after `stationarity` and in this order.

  double value() const { return kkt_.value(); }
  bool is_concave() const { return interpreter.traits().has_callable && kkt_.is_concave(); }

  bool has_underflowed() const {
    VecMask found = {};
    each_chunk<double>(0, is_exact ? 0 : t.n, [&](Chunk s) {
      const Values y = s.of(t.y);
      Vec nearby[kChunk];
      for (int j = 0; j < s.count; ++j) nearby[j] = y[j] * (1 - kUnderflowProbe);
      const Values slope = interpreter.run(Routine::kSlope, s, nearby).first;
      for (int j = 0; j < s.count; ++j) {
        const Vec room = select(y[j] > 0.0, s.of(t.upper.data)[j], -s.of(t.lower.data)[j]);
        const auto falls = ((slope[j] < 0.0) & (y[j] > 0.0)) | ((slope[j] > 0.0) & (y[j] < 0.0));
        found |= (room == kInfinity) & falls & (abs(slope[j]) < settings_.near_underflow) &
                 (s.of(t.level())[j] == 0.0);
      }
    });
    return any(found);
  }

  // Where the two bounds are equal, the multiplier's sign says which one holds.
  void choose_between_equal_bounds() {
    for (int64_t k = 0; k < t.n; ++k)
      if (t.lower[k] == t.upper[k]) t.active[k] = t.level()[k] > t.left[k] ? kAtUpper : kAtLower;
  }

  // The level is clipped to the slopes beside y, so that its own error refutes nothing.
  bool is_refuted() const {
    if (!interpreter.has(Routine::kError)) return false;
    Tile<double> clipped = t;
    clipped.trial = errors;
    row_.each_vector([&](Chunk s, int j) {
      const Vec y = s.of(t.y)[j], margin = settings_.kink_margin * abs(y) + settings_.safe_min;
      const Vec left = s.of(t.kkt_arrays().before)[j], right = s.of(t.kkt_arrays().after)[j];
      Vec level = s.of(t.level())[j];
      level = select((y - margin > s.of(t.lower.data)[j]) & (level < left), left, level);
      level = select((y + margin < s.of(t.upper.data)[j]) & (level > right), right, level);
      s.put(clipped.trial, j, level);
    });
    KktCheck<double> check(clipped, interpreter, settings_);
    return check.round(), check.is_refuted(true);
  }

  // The kinks that hold y under the true cost, not under its surrogate. It overwrites the slopes.
  template <class Levels>
  void find_true_kinks(Levels levels) {
    if (is_exact && interpreter.traits().piecewise_linear) return;
    const double share = settings_.kkt_ulps * settings_.eps;
    if (may_kink())
      kkt_.find_kinks(
          [&](Chunk s, int j) { return share * (abs(s.of(t.y)[j]) + s.of(y_terms)[j]); });
    row_.each_vector([&](Chunk s, int j) {
      const Vec left = s.of(t.left)[j], right = s.of(may_kink() ? t.right : t.left)[j];
      const Vec level = s.of(t.level())[j], noise = share * (abs(level) + levels(s, j));
      const VecInt state = s.int_at(t.active, j);
      const auto inside = (left + noise < level) & (level < right - noise);
      const VecInt off_bounds =
          select_int((left < right) & ((state == kOnKink) | inside), kOnKink, kFree);
      const auto on_bound = (state == kAtLower) | (state == kAtUpper);
      s.put(t.active, j, from_bits(select_int(on_bound, state, off_bounds)));
    });
  }

 private:
  bool may_kink() const { return interpreter.traits().may_kink; }

  // `interpreter` has taken the start of the arena. After it, the arrays that the checks use get
  // memory.
  const Tile<double>& with_arrays(Arena& take, const Program& program) {
    take.unused += Interpreter::bytes(program, array_bytes<double>(row_.n));
    t.n = t.length = row_.n, t.is_double = row_.job.is_double;
    auto all = [&](auto*&... arrays) {
      static_assert(sizeof...(arrays) == kArrays);
      (take(arrays, row_.stride), ...);
    };
    all(t.lower.data, t.upper.data, t.y, t.trial, t.active, t.left, t.right, t.rate, t.offset,
        t.to_breakpoint, t.y_low, t.y_high, t.at_lower, t.at_upper, y_terms, errors, earlier,
        response);
    return t;
  }

  // The point nearest to y at which the slope meets the level, or else a bound.
  void respond(Chunk s) const {
    const Values y = s.of(t.y), level = s.of(t.level());
    const Values slope = s.of(may_kink() ? t.kkt_arrays().slope : t.left);
    Inversion search;
    for (int j = 0; j < s.count; ++j) {
      const EvaluationInterval span(s.of(t.lower.data)[j], s.of(t.upper.data)[j], settings_);
      const Vec least = s.of(t.at_lower)[j], most = s.of(t.at_upper)[j];
      const auto rises = (slope[j] < level[j]) | (is_nan(slope[j]) & (y[j] <= span.first));
      const auto is_wrong = s.of(errors)[j] > kTargetUlps * settings_.eps;
      const auto is_beyond = is_wrong & ((level[j] < least) | (level[j] > most));
      Inversion::RootSearch& each = search.searches[j];
      each.level = level[j], each.side = select(rises, 1.0, -1.0), each.defined = y[j];
      each.bracket = {select(rises, y[j], span.first), select(rises, span.last, y[j]),
                      select(rises, slope[j], least), select(rises, most, slope[j])};
      each.going = is_wrong & !is_beyond;
      search.y[j] = select(is_beyond, select(level[j] < least, span.first, span.last), y[j]);
    }
    search.on_reals(interpreter, s, settings_);
    for (int j = 0; j < s.count; ++j) {
      const Vec found = clip(search.y[j], s.of(t.lower.data)[j], s.of(t.upper.data)[j]);
      s.put(response, j, select(abs(found) < settings_.far_stock, found, y[j]));
    }
  }

  const Row& row_;
  const Settings& settings_;
  KktCheck<double> kkt_;
  bool has_bound_slopes_ = false;
};

}  // namespace storage
}  // namespace
}  // namespace jaxlac
