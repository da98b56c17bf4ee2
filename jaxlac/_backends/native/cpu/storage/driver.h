// From a store's compiled costs to a checked answer. Twin: _solvers/storage/driver.py.
#pragma once

#include "cpu/storage/surrogate.h"

namespace jaxlac {
namespace {
namespace storage {

class Driver {
 public:
  static size_t bytes(const Job& job) {
    const StoreLayout& layout = layout_of(job);
    const size_t array = array_bytes<double>(job.n);
    return (kArrays + 2 * Term::kArrays) * array + layout.scratch_bytes +
           Interpreter::bytes(program_at(job, layout.flow_program), array) +
           Interpreter::bytes(program_at(job, layout.stock_program), array) +
           Surrogate::bytes(layout.flow_intervals, array / sizeof(double)) +
           Surrogate::bytes(layout.stock_intervals, array / sizeof(double));
  }

  Driver(const Job& job, int64_t index, void* scratch)
      : row_(job, index),
        n_(job.n),
        settings_(job.settings),
        layout_(layout_of(job)),
        take_{static_cast<char*>(scratch)},
        flow_(row_, program_at(job, layout_.flow_program), 0, layout_.flow_is_exact,
              StorageOperand::kLower, StorageOperand::kUpper, take_),
        stock_(row_, program_at(job, layout_.stock_program),
               program_at(job, layout_.flow_program).parameters, layout_.stock_is_exact,
               StorageOperand::kStockLower, StorageOperand::kStockUpper, take_),
        is_cyclic_(!row_.has(Operand(StorageOperand::kStart))) {
    for (double** array : {&retention_, &inflow_, &amounts_, &level_terms_})
      take_(*array, row_.stride);
    row_.load(StorageOperand::kRetention, retention_), row_.load(StorageOperand::kInflow, inflow_);
    if (!is_cyclic_) start_ = row_.Rows::load(Operand(StorageOperand::kStart));
  }

  void run() {
    int64_t status = row_.Rows::load(Operand(StorageOperand::kStatus));
    if (status == kOk) status = by_surrogates() ? checked() : kInfeasible;
    const bool has_answer = status == kOk || status == kInaccurate;
    row_.store_count(Result::kStatus, status), row_.store_count(Result::kSteps, runs_);
    row_.store_measure(Result::kStart, has_answer ? start_ : kNan);
    row_.store_measure(Result::kValue, has_answer ? value_ : kNan);
    row_.store_measure(Result::kResidual, has_answer ? residual_ : kNan);
    for (Term* term : {&flow_, &stock_}) {
      const Tile<double>& t = term->t;
      for (int64_t k = 0; !has_answer && k < n_; ++k)
        t.y[k] = t.level()[k] = t.left[k] = kNan, t.active[k] = kFree;
      row_.store(term == &flow_ ? Result::kSlope : Result::kStockSlope, t.left);
      if (has_answer) find_active_set(*term);
    }
    for (int64_t k = 0; k < n_; ++k) flow_.t.active[k] |= stock_.t.active[k] << kStockShift;
    row_.store(Result::kY, flow_.t.y), row_.store(Result::kStock, stock_.t.y);
    row_.store(Result::kLevel, flow_.t.level()), row_.store_flags(Result::kActive, flow_.t.active);
  }

 private:
  static constexpr int kArrays = 4;

  static const StoreLayout& layout_of(const Job& job) {
    return *reinterpret_cast<const StoreLayout*>(job.program);
  }
  static const Program& program_at(const Job& job, int64_t word) {
    return *reinterpret_cast<const Program*>(reinterpret_cast<const int64_t*>(job.program) + word);
  }

  // Solves on surrogates, which are refined until the true conditions hold. Returns whether the
  // store can be run.
  bool by_surrogates() {
    QuadraticStore<double, Surrogate> store = {
        n_,
        {row_, flow_, layout_.flow_intervals, StorageOperand::kFlowBreakpoints,
         layout_.flow_breakpoints, true, take_},
        {row_, stock_, layout_.stock_intervals, StorageOperand::kStockBreakpoints,
         layout_.stock_breakpoints, false, take_},
        {retention_, n_},
        {inflow_, n_},
        {is_cyclic_ ? nullptr : &start_, 1}};
    bool few = settings_.uses(FastPath::kFewBreakpoints);
    for (int round = 0, passes = 0;; ++round) {
      const double earlier = residual_;
      const Decision* const found = store.solve(settings_, take_, runs_);
      if (!found) return false;
      adopt(found, round), measure();
      if ((flow_.is_exact && stock_.is_exact) || is_far()) return true;
      if (!meets_target()) polish();
      few &= !round || residual_ < earlier / 4;
      passes += is_accurate();
      if (meets_target() || (is_accurate() && passes >= kEnoughPasses) || round == kMaxSurrogates)
        return true;
      if (!flow_.is_exact) store.flow.refine(size_, few);
      if (!stock_.is_exact) store.stock.refine(size_, few);
    }
  }

  bool is_far() const { return size_ >= settings_.far_stock / 4; }
  bool meets_target() const { return residual_ <= kTargetUlps * settings_.eps; }
  bool is_accurate() const { return residual_ <= settings_.kkt_ulps * settings_.eps; }

  // Takes over a schedule, rounded as it will be returned.
  void adopt(const Decision* found, int round) {
    auto each_inexact = [&](auto work) {
      for (Term* term : {&flow_, &stock_})
        if (!term->is_exact) row_.each_vector([&](Chunk s, int j) { work(*term, s, j); });
    };
    each_inexact(
        [&](Term& x, Chunk s, int j) { s.put(x.earlier, j, round ? s.of(x.t.y)[j] : 0.0); });
    const Tile<double> flow = flow_.t, stock = stock_.t;
    for (int64_t k = 0; k < n_; ++k) {
      const Decision step = found[k + 1];
      flow.y[k] = row_.rounded(step.y), stock.y[k] = row_.rounded(step.stock);
      flow.level()[k] = row_.rounded(step.level);
      flow.active[k] = step.flow_state, stock.active[k] = step.stock_state;
    }
    pad<double>(flow.y, n_), pad<double>(stock.y, n_), pad<double>(flow.level(), n_);
    each_inexact([&](Term& x, Chunk s, int j) { s.put(x.response, j, s.of(x.t.y)[j]); });
    start_ = row_.rounded(found[0].y);
  }

  void polish() {
    bool has_moved = false;
    for (Term* term : {&flow_, &stock_})
      has_moved |= !term->is_exact && term->polish(settings_.bound_tolerance * size_);
    if (has_moved) measure();
  }

  // Sets the residual: the largest relative error in stationarity, or in a balance.
  void measure() {
    const double *const y = flow_.t.y, *const stock = stock_.t.y, *const level = flow_.t.level();
    double *const before = amounts_, *const later = level_terms_;
    double flows = 0, levels = 0, gain = 0, terms = 0;
    for (int64_t k = 0; k < n_; ++k) flows += abs(y[k]), levels += abs(level[k]);
    for (int64_t k = 1; k < n_; ++k)
      before[k] = stock[k - 1], later[k - 1] = retention_[k] * level[k];
    before[0] = start_, later[n_ - 1] = is_cyclic_ ? retention_[0] * level[0] : 0;
    for (int64_t k = 0; is_cyclic_ && k < n_; ++k) {
      const double leak = (1 - retention_[k]) * before[k];
      gain += y[k] + inflow_[k] - leak, terms += abs(y[k]) + abs(inflow_[k]) + abs(leak);
    }
    for (double* array : {before, later, flow_.t.y, stock_.t.y}) pad<double>(array, n_);
    size_ = row_.largest([&](Chunk s, int j) {
      return max(max(abs(s.of(y)[j]), abs(s.of(stock)[j])), abs(s.of(inflow_)[j]));
    });
    const double imbalance = row_.largest([&](Chunk s, int j) {
      const Vec carried = s.of(retention_)[j] * s.of(before)[j] + s.of(inflow_)[j];
      return abs(s.of(stock)[j] - carried - s.of(y)[j]);
    });
    const double size = size_ + settings_.safe_min;
    terms = max(terms + kDoubleEpsilon / settings_.eps * size, settings_.safe_min);
    residual_ = max(imbalance / size, abs(gain) / terms), mean_level_ = levels / n_;

    row_.each_vector([&](Chunk s, int j) {
      const Vec rounds = abs(s.of(stock)[j]) + abs(s.of(inflow_)[j]);
      const Vec next = s.of(later)[j], own = s.of(level)[j];
      s.put(amounts_, j, kRoundingShare * rounds + flows / n_);
      s.put(stock_.t.level(), j, next - own), s.put(level_terms_, j, abs(next) + abs(own));
    });
    for (Term* term : {&flow_, &stock_})
      residual_ = max(term->stationarity(amounts_, level_terms(*term)), residual_);
  }

  // The sizes of what a term's levels were computed from.
  struct LevelTerms {
    double mean;
    const double* own;
    JAXLAC_INLINE Vec operator()(Chunk s, int j) const { return own ? s.of(own)[j] + mean : mean; }
  };
  LevelTerms level_terms(const Term& term) const {
    return {mean_level_, &term == &stock_ ? level_terms_ : nullptr};
  }

  // The first failure, in the order of `final_status` in kkt/status.py.
  int64_t checked() {
    value_ = row_.rounded(flow_.value() + stock_.value());
    if (flow_.is_concave() || stock_.is_concave()) return kNotConvex;
    if (is_far() || flow_.has_underflowed() || stock_.has_underflowed()) return kUnbounded;
    if (!is_finite(value_)) return kNotFinite;
    if (!is_accurate()) return kInaccurate;
    return flow_.is_refuted() || stock_.is_refuted() ? kNotConvex : kOk;
  }

  void find_active_set(Term& term) {
    if (is_cyclic_) term.choose_between_equal_bounds();
    term.find_true_kinks(level_terms(term));
  }

  const Row row_;
  const int64_t n_;
  const Settings& settings_;
  const StoreLayout& layout_;
  Arena take_;
  Term flow_, stock_;
  const bool is_cyclic_;
  double *retention_, *inflow_, *amounts_, *level_terms_;
  double start_ = 0, size_ = 0, mean_level_ = 0, residual_ = 0, value_ = 0;
  int runs_ = 0;
};

}  // namespace storage
}  // namespace
}  // namespace jaxlac
