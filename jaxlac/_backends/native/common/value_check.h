// Checking an answer by the cost's values. kkt/values.py explains the method.
#pragma once

#include "common/responses.h"

namespace jaxlac {
namespace {

// Moves z to where a callable's switch happens, as `thresholds` in _tracing/switches.py does.
JAXLAC_INLINE void find_threshold(const Interpreter& interpreter, Chunk s, int64_t which,
                                  Values centre, Vec scale, Values lower, Values upper, Vec* z) {
  Vec index[kChunk];
  for (int j = 0; j < s.count; ++j) index[j] = static_cast<Scalar>(which);
  for (int64_t k = 0; k < (interpreter.traits().hidden_switches ? kThresholdSteps : 2); ++k) {
    const Values step = interpreter.run(Routine::kSwitch, s, z, index).first;
    for (int j = 0; j < s.count; ++j) {
      const Vec far = Scalar(kRestartDistance) * scale;
      const Vec afresh = centre[j] + (k % 2 ? -far : far);
      const Vec next = select(abs(step[j]) == kInfinity, afresh, z[j] + step[j]);
      z[j] = clip(select(!is_nan(next), next, z[j]), lower[j], upper[j]);
    }
  }
}

// Checks one chunk. Unless `careful`, it underestimates each value's rounding error. That is
// cheaper, and may reject a right answer but never passes one that the careful check rejects.
template <class V>
class ValueCheck {
 public:
  JAXLAC_ROUTINE ValueCheck(const Tile<V>& t, const Interpreter& interpreter,
                            const Settings& settings, Chunk s, Vec size, bool careful)
      : interpreter_(interpreter),
        settings_(settings),
        s_(s),
        y_(s.of(t.y)),
        level_(s.of(t.level())),
        size_(size),
        root_eps_(sqrt(Vec(settings.eps))),
        careful_(careful) {
    for (int j = 0; j < s.count; ++j) {
      const EvaluationInterval span(s.of(t.lower.data)[j], s.of(t.upper.data)[j], settings);
      lower_[j] = span.first, upper_[j] = span.last;
    }
  }

  JAXLAC_ROUTINE VecMask is_refuted() {
    const Traits traits = interpreter_.traits();
    Probe at, a, b;
    for (int j = 0; j < s_.count; ++j) at.z[j] = y_[j];
    evaluate_around(at, a, b, Routine::kValue);
    for (int j = 0; j < s_.count; ++j) {
      auto finite = [](Vec x) { return select(is_finite(x), abs(x), 0.0); };
      const Vec steepest = max(finite(at.slope[j]), max(finite(a.slope[j]), finite(b.slope[j])));
      const Vec ulp = settings_.eps * (abs(y_[j]) + size_) + settings_.safe_min;
      const Vec y_tolerance = traits.integer ? 0.0 : settings_.kkt_ulps * ulp;
      const Vec error = max(max(finite(a.error[j]), finite(b.error[j])), at.error[j]);
      least_[j] = at.lagrangian[j] - error - y_tolerance * (steepest + abs(level_[j]));
    }
    VecMask found = is_lower(a) | is_lower(b);

    // The ends of the box, and then ever nearer points.
    Vec distance = kInfinity;
    for (int64_t k = 0; traits.hidden_switches && k < 2 + 2 * kDistances; ++k) {
      for (int j = 0; j < s_.count; ++j) at.z[j] = k % 2 ? y_[j] + distance : y_[j] - distance;
      evaluate(at, Routine::kValue), found |= is_lower(at);
      if (k % 2) distance = k == 1 ? scale() : distance * 0.25;
    }

    for (int64_t k = 0; k < traits.switches; ++k) {
      for (int j = 0; j < s_.count; ++j) {
        const Vec inset = min(upper_[j] - lower_[j], scale()) * kBoxInset;
        at.z[j] = clip(y_[j], lower_[j] + inset, upper_[j] - inset);
      }
      find_threshold(interpreter_, s_, k, y_, scale(), lower_, upper_, at.z);
      evaluate_around(at, a, b, Routine::kValueAndSlope);
      found |= is_lower(at) | is_refuted_across(a, b);
    }
    return found;
  }

 private:
  struct Probe {
    Vec z[kChunk], lagrangian[kChunk], error[kChunk], slope[kChunk];
  };

  JAXLAC_INLINE Vec scale() const { return select(size_ > 0.0, size_, 1.0); }
  JAXLAC_INLINE Scalar tolerance() const { return settings_.kkt_ulps * settings_.eps; }

  JAXLAC_ROUTINE void evaluate(Probe& p, Routine quick) const {
    for (int j = 0; j < s_.count; ++j)
      p.z[j] =
          clip(interpreter_.traits().integer ? floor(p.z[j] + 0.5) : p.z[j], lower_[j], upper_[j]);
    const auto found = interpreter_.run(careful_ ? Routine::kError : quick, s_, p.z);
    for (int j = 0; j < s_.count; ++j) {
      const Vec tilt = level_[j] * (p.z[j] - y_[j]), value = found.first[j];
      const Vec error = careful_ ? found.third[j] : settings_.kink_margin * abs(value);
      p.lagrangian[j] = value - tilt, p.error[j] = error + tolerance() * abs(tilt);
      p.slope[j] = careful_ || quick == Routine::kValueAndSlope ? found.second[j] : Vec{};
    }
  }

  JAXLAC_ROUTINE void evaluate_around(Probe& at, Probe& a, Probe& b, Routine for_sides) const {
    const bool integer = interpreter_.traits().integer;
    for (int j = 0; j < s_.count; ++j) {
      const Vec z = at.z[j], margin = root_eps_ * (abs(z) + size_) + settings_.safe_min;
      a.z[j] = integer ? -floor(-z) - 1.0 : z - margin,
      b.z[j] = integer ? floor(z) + 1.0 : z + margin;
    }
    evaluate(at, Routine::kValue), evaluate(a, for_sides), evaluate(b, for_sides);
  }

  JAXLAC_INLINE VecMask is_lower(const Probe& p) const {
    VecMask found = {};
    for (int j = 0; j < s_.count; ++j) found |= p.lagrangian[j] + p.error[j] < least_[j];
    return found;
  }

  // Tests the points on each side of a threshold, the tangents beyond them, and the jump between.
  JAXLAC_ROUTINE VecMask is_refuted_across(const Probe& a, const Probe& b) const {
    VecMask found = {};
    for (int j = 0; j < s_.count; ++j) {
      const Vec errors = a.error[j] + b.error[j], slopes = abs(a.slope[j]) + abs(b.slope[j]);
      const Vec width = b.z[j] - a.z[j], level = level_[j];
      const Vec fall = a.slope[j] - b.slope[j], noise = root_eps_ * slopes;
      const auto falls = (fall - noise) * (abs(b.z[j]) + size_ + width) > errors;
      const Vec a_drop = max(a.slope[j] - level, 0.0) * (a.z[j] - lower_[j]);
      const Vec b_drop = max(level - b.slope[j], 0.0) * (upper_[j] - b.z[j]);
      const Vec a_least = least_[j] + select(falls & (a.z[j] <= y_[j]), a_drop, 0.0);
      const Vec b_least = least_[j] + select(falls & (b.z[j] >= y_[j]), b_drop, 0.0);
      found |= (a.lagrangian[j] + a.error[j] < a_least) | (b.lagrangian[j] + b.error[j] < b_least);
      if (interpreter_.traits().integer) continue;
      const Vec expected = ((a.slope[j] + b.slope[j]) * 0.5 - level) * width;
      const Vec rise = b.lagrangian[j] - a.lagrangian[j] - expected;
      const auto jumps = abs(rise) > Scalar(kJumpFactor) * (abs(fall) + noise) * width + errors;
      found |= jumps & (select(rise > 0.0, upper_[j] - b.z[j], a.z[j] - lower_[j]) > 0.0);
    }
    return found;
  }

  const Interpreter& interpreter_;
  const Settings& settings_;
  const Chunk s_;
  const Values y_, level_;
  const Vec size_, root_eps_;  // the first is the largest |y| of each row
  const bool careful_;
  Vec lower_[kChunk], upper_[kChunk];
  Vec least_[kChunk];  // the Lagrangian at y, less its error
};

}  // namespace
}  // namespace jaxlac
