// Closing a cycle. Twin: jax/storage/cycle.py, which explains the search for the multiplier.
#pragma once

#include "start_range.h"

namespace jaxlac {
namespace {
namespace storage {

class Cycle {
 public:
  // `schedules` has room for three.
  JAXLAC_INLINE Cycle(DynamicProgram& store, const Settings& settings, Decision* schedules)
      : store_(store),
        n_(store.n),
        eps_(settings.eps),
        settings_(settings),
        new_{0, 0, schedules},
        low_{-kBeyond, -1, schedules + n_ + 1},
        high_{kBeyond, 1, schedules + 2 * (n_ + 1)} {}

  // The optimum that ends on its start, or null if there is none.
  JAXLAC_INLINE Decision* solve() {
    StartRange starts(store_, settings_);
    if (!starts.can_close()) return nullptr;
    if (settings_.uses(FastPath::kHeldStock) && closes_on_held_stock()) return low_.schedule;
    ends_ = starts.find(new_.schedule);
    survey_costs();
    for (double trial = 0; trials_ < kMaxTrials; ++trials_) {
      const Ends ends = {ends_.start_lower, ends_.start_upper, trial};
      if (!store_.solve_with_last(ends.start_lower, ends.start_upper, ends, new_.schedule))
        return nullptr;
      measure(trial);
      if (new_.size >= settings_.far_stock / 4 || (new_.is_root() && is_on_one_bound()))
        return blended(new_, new_);
      const End latest = new_, replaced = narrow();
      if (has_converged(latest)) break;
      trial = is_bracketed() ? inwards(latest, replaced) : outwards(latest);
    }
    if (is_bracketed()) return blended(low_, high_);
    return high_.is_root() ? blended(high_, high_) : nullptr;
  }

 private:
  // One end of the bracket, or a trial.
  struct End {
    double multiplier, surplus;  // the second is exactly 0 if it is within rounding of that
    Decision* schedule;
    double size = 0, flow_size = 0, level = 0;  // the largest amount and flow, and the mean level

    JAXLAC_INLINE bool exists() const { return magnitude(multiplier) < kBeyond; }
    JAXLAC_INLINE bool is_root() const { return exists() && surplus == 0; }
  };

  // The fast path. Far from its ends a schedule seldom depends on them. So a stock that a bound or
  // a kink holds there is tried as the start and the end, and is right if its multiplier is.
  JAXLAC_INLINE bool closes_on_held_stock() {
    const double start = clamp(0, store_.step(n_).stock.lower(), store_.step(n_).stock.upper());
    if (!store_.solve({start, start, 0}, nullptr, false)) return false;
    for (int64_t k = 0; k < n_; ++k) {
      const int64_t t = (n_ + 1) / 2 + (k % 2 ? (k + 1) / 2 : -k / 2);
      const auto [from, to] = store_.step(t).stock.segment();
      const int state = store_.step(t).stock.state();
      if (state == kFree) continue;
      Decision* const found = new_.schedule;
      store_.start_after(t);
      const bool is_feasible = store_.solve_with_last(to.x, to.x, {to.x, to.x, 0}, found);
      if (is_feasible) measure(0);
      const double kept = store_.carryover(1).retention;
      store_.start_after(n_ - t);
      if (!is_feasible) return false;
      found[n_].stock_state = state;
      for (int64_t i = 1; i <= n_; ++i) low_.schedule[i + t > n_ ? i + t - n_ : i + t] = found[i];
      low_.schedule[0].y = low_.schedule[n_].stock;
      const double first = kept * found[1].level, last = found[n_].level;
      const double noise = settings_.tangent_tolerance * (magnitude(first) + magnitude(last));
      return new_.is_root() && from.slope + noise < first - last && first - last < to.slope - noise;
    }
    return false;
  }

  JAXLAC_INLINE void survey_costs() {
    auto see = [&](const Cost& cost) {
      for (int j = 0; j < cost.count; j += 2) {
        const double first = cost.vertices[j].at.slope, last = cost.vertices[j + 1].at.slope;
        const double size = lesser(magnitude(first), magnitude(last));
        if (size * size < settings_.far_stock) typical_slope_ = greater(size, typical_slope_);
        is_curved_ |= last > first;
      }
    };
    for (int64_t t = 1; t <= n_; ++t) {
      see(store_.step(t).flow), see(store_.step(t).stock);
      kept_ *= store_.carryover(t).retention;
      largest_inflow_ = greater(magnitude(store_.carryover(t).inflow), largest_inflow_);
    }
    if (typical_slope_ == 0) typical_slope_ = 1;
  }

  // Completes `new_`, whose schedule was found at this multiplier.
  JAXLAC_INLINE void measure(double multiplier) {
    Decision* const found = new_.schedule;
    double gain = 0, terms = 0, size = largest_inflow_, flow_size = 0, levels = 0;
    for (int64_t t = 1; t <= n_; ++t) {
      const Carryover into = store_.carryover(t);
      const double y = found[t].y, leak = (1 - into.retention) * found[t - 1].stock;
      gain += y + into.inflow - leak;
      terms += magnitude(y) + magnitude(into.inflow) + magnitude(leak);
      size = greater(magnitude(found[t].stock), size), flow_size = greater(magnitude(y), flow_size);
      levels += magnitude(found[t].level);
    }
    size = greater(flow_size, size);
    const double surplus = terms < size ? gain : found[n_].stock - found[0].y;
    const double ulps = trials_ > 0 && !is_bracketed() ? kUnbracketedUlps : kRootUlps;
    const double noise = ulps * lesser(eps_ * terms + kDoubleEpsilon * size, eps_ * size);
    const double level = levels / n_ + eps_ * typical_slope_;
    new_ = {multiplier, magnitude(surplus) <= noise ? 0 : surplus, found, size, flow_size, level};
  }

  JAXLAC_INLINE bool is_on_one_bound() const {
    const int start = new_.schedule[0].flow_state, last = new_.schedule[n_].stock_state;
    return start != kFree && (start == last || ends_.start_lower == ends_.start_upper);
  }

  JAXLAC_INLINE bool is_bracketed() const { return low_.exists() && high_.exists(); }
  JAXLAC_INLINE bool has_root() const { return low_.is_root() || high_.is_root(); }
  JAXLAC_INLINE double width() const { return high_.multiplier - low_.multiplier; }

  // Makes `new_` an end of the bracket, and returns the end that it replaces. The two swap their
  // memory, so the next trial overwrites that end's schedule.
  JAXLAC_INLINE End narrow() {
    const bool roots_are_low =
        low_.is_root() || (!low_.exists() && high_.surplus > 0 && high_.exists());
    is_low_ = new_.is_root() ? roots_are_low : new_.surplus < 0;
    End& end = is_low_ ? low_ : high_;
    const End replaced = end;
    if (!(new_.is_root() && !is_bracketed() && high_.is_root())) end = new_, new_ = replaced;
    return replaced;
  }

  JAXLAC_INLINE double resolution(const End& latest) const {
    const double scale = magnitude(latest.multiplier) + greater(kept_, eps_) * latest.level;
    return settings_.bracket_tolerance * scale + settings_.safe_min;
  }
  JAXLAC_INLINE double clearance(const End& latest) const {
    return kRootMarginUlps * eps_ * (magnitude(latest.multiplier) + latest.level + typical_slope_);
  }
  JAXLAC_INLINE double steepest() const { return double{settings_.steepest_slope} / eps_; }

  JAXLAC_INLINE bool has_converged(const End& latest) const {
    if (!is_bracketed()) return magnitude(latest.multiplier) >= steepest();
    if (width() <= (has_root() ? 4 * clearance(latest) : 2 * resolution(latest))) return true;
    for (int64_t t = 1; t <= n_; ++t) {
      const double apart = magnitude(low_.schedule[t].level - high_.schedule[t].level);
      const double size = magnitude(latest.schedule[t].level) + latest.level;
      if (!(greater(apart, width()) <= settings_.bound_tolerance * size)) return false;
    }
    return true;
  }

  JAXLAC_INLINE double outwards(const End& latest) {
    growth_ = lesser(growth_ * growth_, kSteepest);
    const double first = latest.level > 2 * eps_ * typical_slope_ ? latest.level : typical_slope_;
    const double reach = trials_ ? magnitude(latest.multiplier) * growth_ : first;
    return (is_low_ ? 1 : -1) * lesser(reach, steepest());
  }

  JAXLAC_INLINE double inwards(const End& latest, const End& replaced) {
    double wanted = is_curved_ && trials_ % 2 ? secant(latest, replaced) : break_even();
    if (has_root()) wanted = beside(wanted, clearance(latest));
    const bool is_tested = trials_ % kPatience == 0;
    if (wanted != wanted || (is_tested && width() > earlier_width_ / 2))
      wanted = low_.multiplier + width() / 2;
    if (is_tested) earlier_width_ = width();
    const double least = lesser(margin_ * resolution(latest), width() / 2);
    const double inside = clamp(wanted, low_.multiplier + least, high_.multiplier - least);
    margin_ = inside != wanted ? 4 * margin_ : 1;
    return inside;
  }

  JAXLAC_INLINE double secant(const End& latest, const End& replaced) const {
    auto root = [&](const End& other) {
      const double run = other.multiplier - latest.multiplier;
      return latest.multiplier - latest.surplus * run / (other.surplus - latest.surplus);
    };
    const double onward = root(replaced);
    const bool is_inside = onward >= low_.multiplier && onward <= high_.multiplier;
    return replaced.exists() && is_inside ? onward : root(is_low_ ? high_ : low_);
  }

  JAXLAC_INLINE double break_even() const {
    double change = 0;
    for (int64_t t = 1; t <= n_; ++t) {
      const Decision a = low_.schedule[t], b = high_.schedule[t];
      change +=
          store_.step(t).flow.change(a.y, b.y) + store_.step(t).stock.change(a.stock, b.stock);
    }
    return change / (high_.surplus - low_.surplus);
  }

  JAXLAC_INLINE double beside(double end, double margin) const {
    const double to_root = (low_.is_root() ? low_ : high_).multiplier - end;
    const double inward = low_.is_root() ? -margin : margin;
    return end + (magnitude(to_root) > 2 * margin ? inward : -inward);
  }

  JAXLAC_LONG_ROUTINE Decision* blended(const End& low, const End& high) const {
    const bool from_low = low.is_root() || (!high.is_root() && -low.multiplier < high.multiplier);
    const End &base = from_low ? low : high, &other = from_low ? high : low;
    const double rise = other.surplus - base.surplus, tolerance = settings_.bound_tolerance;
    const double own_share = rise == 0 ? 1 : other.surplus / rise;
    const double other_share = rise == 0 ? 0 : -base.surplus / rise;
    const double size = lesser(base.size, other.size);
    const double flow_size =
        lesser(base.flow_size, other.flow_size) + largest_inflow_ + kDoubleEpsilon / eps_ * size;
    Decision *const a = base.schedule, *const b = other.schedule;
    int* pivot = nullptr;
    double largest = 0;
    auto blend = [&](double& ours, double theirs, int& state, double scale) {
      const double change = state == kFree ? 0 : magnitude(theirs - ours);
      if (change > largest) largest = change, pivot = &state;
      if (!base.is_root() && change > tolerance * scale) state = kFree;
      if (state != kFree || ours == theirs) return;
      const double mixed = own_share * ours + other_share * theirs;
      ours = magnitude(mixed) <= tolerance * magnitude(own_share * ours) ? 0 : mixed;
    };
    for (int64_t t = 1; t <= n_; ++t) blend(a[t].y, b[t].y, a[t].flow_state, flow_size);
    for (int64_t t = 1; t <= n_; ++t) blend(a[t].stock, b[t].stock, a[t].stock_state, size);
    blend(a[0].y, b[0].y, a[0].flow_state, size);
    if (base.is_root() && pivot) *pivot = kFree;

    if (a[0].flow_state != kFree) a[n_].stock = a[0].y, a[n_].stock_state = a[0].flow_state;
    a[0].y = a[n_].stock;
    bool has_levels = false;
    for (int64_t t = 1; t <= n_; ++t) has_levels |= a[t].level != 0;
    for (int64_t t = 1; has_levels && t <= n_; ++t)
      a[t].level += other_share * (b[t].level - a[t].level);
    return a;
  }

  DynamicProgram& store_;
  const int64_t n_;
  const double eps_;
  const Settings& settings_;
  Ends ends_;
  End new_, low_, high_;
  bool is_low_ = false, is_curved_ = false;  // the first is of the latest trial
  double typical_slope_ = 0, kept_ = 1, largest_inflow_ = 0;
  double margin_ = 1, earlier_width_ = kBeyond, growth_ = 2;
  int trials_ = 0;
};

}  // namespace storage
}  // namespace
}  // namespace jaxlac
