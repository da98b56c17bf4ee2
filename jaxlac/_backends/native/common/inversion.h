// Solving slope(y) = level for y, a chunk of coordinates at a time. _problem/inversion.py
// explains the method; a kernel also locates kinks by intersecting tangents.
#pragma once

#include "common/trials.h"

namespace jaxlac {
namespace {

// The number next to y on that side. From 0, the first that a formula can tell from 0.
JAXLAC_INLINE Vec next_float(Vec y, int side, Scalar least) {
  const auto outwards = select_int(y * side > 0.0, int64_t{1}, int64_t{-1});
  return select(abs(y) < least, y + side * least, from_bits(bits(y) + outwards));
}

// The bounds of a search: low and high, with the slopes there as far as they are known.
struct Bracket {
  Vec low, high, below, above;

  JAXLAC_INLINE VecMask is_open(const Settings& settings) const {
    return max(-low, high) >= settings.max_argument;
  }

  JAXLAC_INLINE Vec between(int count, Settings settings) const {
    settings.max_level = settings.max_argument;
    const auto rising = high + low > 0.0;
    const Vec near = select(rising, low, high), far = select(rising, high, low);
    const Vec middle = bisect(near, far, Vec{}, Schedule(2 * count, settings), settings);
    return select((near == 0.0) & is_open(settings), flip_sign(1.0, far), middle);
  }

  JAXLAC_INLINE void narrow(VecMask before_root, VecMask past_root, Vec y, Vec slope) {
    low = select(before_root, y, low), below = select(before_root, slope, below);
    high = select(past_root, y, high), above = select(past_root, slope, above);
  }
};

// The caller sets each vector's search, and y to where it starts.
struct Inversion {
  struct RootSearch {
    Vec level, side;  // where the slope equals the level, go on left (+1), right (-1), or stop (0)
    Vec defined;      // the search heads for this point from wherever the slope is NaN
    Bracket bracket;
    VecMask going;
    // Results.
    VecMask jumps;
    Vec curvature;  // at the last point tried, which is y itself where there was no search
    // Internal state.
    Vec first_low, first_high, stride;
    VecMask bisects;
  };

  Vec y[kChunk];
  RootSearch searches[kChunk];

  JAXLAC_ROUTINE void on_reals(const Interpreter& interpreter, Chunk chunk,
                               const Settings settings) {
    const bool may_jump = interpreter.traits().may_jump;
    for (int j = 0; j < chunk.count; ++j) {
      RootSearch& s = searches[j];
      s.first_low = s.bracket.low, s.first_high = s.bracket.high;
      s.stride = kInfinity, s.curvature = 0.0, s.jumps = VecMask{};
    }
    for (int count = 0, begin = 0, end = chunk.count; begin < end && count < kMaxIterations;
         ++count) {
      const Chunk part = chunk.part(begin, end);
      const auto found = interpreter.run(Routine::kSlopeAndCurvature, part, y + begin);
      bool bisects = false;
      for (int j = begin; j < end; ++j) {
        RootSearch& s = searches[j];
        s.bisects = VecMask{};
        if (any(s.going))
          step(s, y[j], found.first[j - begin], found.second[j - begin], count, may_jump, settings);
        if (count == 0) s.curvature = select(s.going, s.curvature, found.second[j - begin]);
        bisects |= any(s.bisects);
      }
      // On a steep curve the tangents cross close to one end, so every fourth step bisects anyway.
      if (bisects && may_jump && count % 4 != 3 && count < settings.newton_rounds &&
          settings.uses(FastPath::kKinkSearch))
        intersect_tangents(interpreter, part, begin, count, settings);
      // With a single search every index stays a constant, which keeps it in a GPU's registers.
      if constexpr (kChunk == 1) {
        if (!any(searches[0].going)) return;
      } else {
        while (begin < end && !any(searches[begin].going)) ++begin;
        while (begin < end && !any(searches[end - 1].going)) --end;
      }
    }
  }

  // For a slope that changes at integers only. `above` is the slope just left of `high`.
  JAXLAC_ROUTINE void on_integers(const Interpreter& interpreter, Chunk chunk,
                                  const Settings settings) {
    Vec probes[kChunk];
    for (int j = 0; j < chunk.count; ++j) {
      Bracket& b = searches[j].bracket;
      b.low = floor(b.low), b.high = -floor(-b.high) - 1.0;
      searches[j].jumps = searches[j].going;
    }
    for (int count = 0; count < 3 * kMaxIterations; ++count) {
      bool going = false;
      for (int j = 0; j < chunk.count; ++j) {
        RootSearch& s = searches[j];
        const Bracket& b = s.bracket;
        const Vec size = min(abs(b.low), abs(b.high));
        s.going &=
            b.high - b.low > select(size < 2 / kEpsilon, 1.0, settings.bracket_tolerance * size);
        const Vec secant = b.low + (s.level - b.below) / (b.above - b.below) * (b.high - b.low);
        const auto usable = is_finite(b.above - b.below) & is_finite(secant) & !b.is_open(settings);
        const Vec middle = b.between(count, settings);
        probes[j] = clip(floor(count % 3 == 2 ? middle : select(usable, secant, middle)),
                         b.low + 1.0, b.high - 1.0);
        going |= any(s.going);
      }
      if (!going) break;
      const Values slope = interpreter.run(Routine::kSlope, chunk, probes).first;
      for (int j = 0; j < chunk.count; ++j) {
        RootSearch& s = searches[j];
        // On a linear piece, or outside the cost's domain, go towards 0.
        const auto past_root = (slope[j] > s.level) | ((probes[j] >= 0.0) & !(slope[j] < s.level));
        s.bracket.narrow(s.going & !past_root, s.going & past_root, probes[j], slope[j]);
      }
    }
    for (int j = 0; j < chunk.count; ++j)
      y[j] = select(searches[j].jumps, searches[j].bracket.high, y[j]);
  }

 private:
  static JAXLAC_INLINE void step(RootSearch& s, Vec& point, Vec slope, Vec curvature, int count,
                                 bool may_jump, const Settings& settings) {
    const Vec y = point, excess = slope - s.level, ulp = settings.ulp * abs(y);
    const auto undefined = is_nan(excess);
    Bracket& b = s.bracket;
    Vec sign = select(excess == 0.0, s.side, excess), aside = y;
    VecMask sidesteps = {};
    if (any(undefined)) {
      aside = y + (settings.bracket_tolerance * abs(y) + sqrt(Vec(settings.tiny)));
      sidesteps = undefined & (!is_nan(s.curvature)) & (aside < b.high);
      sign = select(undefined & !sidesteps, select(y > s.defined, 1.0, -1.0), sign);
    }
    b.narrow(s.going & (sign < 0.0), s.going & (sign > 0.0), y, slope);

    const Vec move = excess / curvature, noise = settings.ulp * abs(s.level);
    const auto usable = (curvature > 0.0) & (curvature < kInfinity) & (excess != 0.0);
    const auto steady = (s.stride < kInfinity) & (abs(curvature - s.curvature) < curvature * 0.25);
    const auto closed = b.high - b.low <= Scalar(kInversionUlps) * ulp + settings.tiny;
    auto last = usable & (abs(move) <= settings.last_step_ulps * ulp) &
                (steady | closed | (abs(excess) < settings.last_step_ulps * noise));
    if (may_jump)
      last &= (abs(move) <= settings.bracket_tolerance * abs(y)) |
              (s.stride <= settings.last_step_ulps * ulp);
    const auto root = last | (sign == 0.0) | (abs(excess) < 2.0 * noise);

    const Vec stride = max(abs(move), ulp), target = y - flip_sign(stride, move);
    const auto newton = usable & (target > b.low) & (target < b.high) & (stride <= s.stride * 0.5);
    Vec ahead = select(root, select(last, y - move, y), select(newton, target, aside));
    // A stored NaN marks a NaN slope, so a NaN curvature at a valid slope is stored as infinity.
    const Vec known = select(!is_nan(curvature), curvature, kInfinity);
    s.curvature = select(s.going, select(undefined, excess, known), s.curvature);
    s.stride = select(newton, stride, kInfinity);
    const auto searching = s.going & !root, jumps = searching & closed;
    s.bisects = searching & !(closed | newton | sidesteps);
    if (any(jumps | s.bisects)) {
      // Prefer an end of the original bracket, or y would drift off a kink from round to round. But
      // never return an end outside the cost's domain.
      const auto prefers_low = (b.high != s.first_high) & ((b.low == s.first_low) | (b.low == 0.0));
      const auto lowest =
          (prefers_low & is_finite(b.below)) | ((!prefers_low) & !is_finite(b.above));
      ahead = select(jumps, select(lowest, b.low, b.high),
                     select(s.bisects, b.between(count, settings), ahead));
      s.jumps |= jumps;
    }
    point = select(s.going, ahead, y);
    s.going = searching & !closed;
  }

  // Tries the point at which the tangents at the bracket's ends cross. If the bracket holds one
  // kink and little curvature, that is the kink.
  JAXLAC_ROUTINE void intersect_tangents(const Interpreter& interpreter, Chunk part, int begin,
                                         int count, const Settings& settings) {
    Vec ends[kChunk], values[kChunk], slopes[kChunk];
    RootSearch* const each = searches + begin;
    for (int j = 0; j < part.count; ++j) ends[j] = each[j].bracket.low;
    auto found = interpreter.run(Routine::kValueAndSlope, part, ends);
    for (int j = 0; j < part.count; ++j)
      values[j] = found.first[j], slopes[j] = found.second[j], ends[j] = each[j].bracket.high;
    found = interpreter.run(Routine::kValueAndSlope, part, ends);
    for (int j = 0; j < part.count; ++j) {
      const Bracket& b = each[j].bracket;
      const Vec width = b.high - b.low, rise = found.second[j] * width;
      const Vec per_jump = 1.0 / (found.second[j] - slopes[j]);
      const Vec crossing = b.low + (rise - (found.first[j] - values[j])) * per_jump;
      const Vec terms = (abs(values[j]) + abs(found.first[j]) + abs(rise)) * per_jump;
      const Vec noise = settings.bracket_tolerance * (terms + abs(crossing)) + settings.tiny;
      // An end within rounding of the crossing is often the kink itself, so try beside it first.
      const Vec after_low = count % 2 ? b.low + noise : next_float(b.low, +1, settings.tiny);
      const Vec before_high = count % 2 ? b.high - noise : next_float(b.high, -1, settings.tiny);
      const Vec chosen = select(crossing < b.low + noise, after_low,
                                select(crossing > b.high - noise, before_high, crossing));
      const auto sharp = (per_jump > 0.0) & (noise < width * 0.125) & !b.is_open(settings);
      y[begin + j] = select(each[j].bisects & sharp & ((b.low >= 0.0) | (b.high <= 0.0)), chosen,
                            y[begin + j]);
    }
  }
};

}  // namespace
}  // namespace jaxlac
