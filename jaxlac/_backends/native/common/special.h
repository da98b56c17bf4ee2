// The functions that distributions need, good to a few ulps.
#pragma once

#include "common/polynomial.h"

namespace jaxlac {
namespace {

// quantile(p) / (2p - 1) as a function of w / 3 - 1, where w = -log(4p (1 - p)).
constexpr Scalar kMiddleQuantile[24] = {
    2.2960351246249897,      1.0251509839604205,      -0.0730345378704964,
    -0.03192856945688851,    0.02234452800890853,     -0.004370048178612899,
    -0.0018021231904440332,  0.0013917532000237343,   -0.0002197995227302967,
    -0.0001521842058505037,  9.276035640995057e-05,   -7.872845064853838e-06,
    -1.3023628392845899e-05, 6.085392557851101e-06,   4.1875310334441505e-08,
    -1.0740720587611666e-06, 3.8590107569391784e-07,  5.005194887054138e-08,
    -8.905891868919991e-08,  2.1161477428193535e-08,  1.0064924991954835e-08,
    -5.793224769004353e-09,  -4.5305184509886685e-10, 5.773568143398369e-10};
// |quantile(p)| / sqrt(w) as a function of (log(w) - 4.25) / 2.5, where w = -log(2p).
constexpr Scalar kTailQuantile[24] = {
    1.3868661076280688,      0.0559610852873143,     -0.05455786799421714,
    0.03276319265897262,     -0.012639122882369208,  0.0024695495809645236,
    0.0005248999115323679,   -0.0006996876581543075, 0.00034207879269760195,
    -0.00010172316118325888, 9.884424761714866e-06,  9.950679457716996e-06,
    -7.941683913164618e-06,  3.4540492430920965e-06, -9.102877710943674e-07,
    2.1504784514233094e-08,  1.2872385430315027e-07, -8.000874497109184e-08,
    2.877979978185827e-08,   -8.67256781167105e-09,  2.8018815689943064e-09,
    6.096257379576849e-10,   -1.351118627429063e-09, 4.2109198558153934e-10};

JAXLAC_INLINE Vec normal_quantile(Vec p) {
  const Vec w = -log(4.0 * p * (1.0 - p));
  const Vec middle = (2.0 * p - 1.0) * polynomial(kMiddleQuantile, w * (1. / 3) - 1.0);
  if (!any((w > 6.0) & (w < kInfinity))) return select(w > 6.0, flip_sign(w, p - 0.5), middle);
  const Vec far = -log(2.0 * min(p, 1.0 - p));
  const Vec size = sqrt(far) * polynomial(kTailQuantile, log(far) * 0.4 - 1.7);
  return select(w > 6.0, flip_sign(select(far < kInfinity, size, far), p - 0.5), middle);
}

constexpr Scalar kTwoPi = 6.283185307179586;

// x / a - 1 - log(x / a), without the cancellation near x = a.
JAXLAC_INLINE Vec divergence(Vec a, Vec x) {
  const Vec s = (x - a) / (x + a), u = s * s, ratio = x / a;
  Vec series = 0.0;
  JAXLAC_UNROLL
  for (int k = 12; k > 0; --k) series = u * (series + 1.0 / (2 * k + 1));
  return select(u < 0.04, s * ((x - a) / a - 2.0 * series), ratio - 1.0 - log(ratio));
}

// x^a exp(-x) / Gamma(a). Stirling's series needs a >= 16, so a smaller a is shifted up by 16.
JAXLAC_INLINE Vec gamma_weight(Vec a, Vec x) {
  const auto small = a < 16.0;
  const Vec raised = select(small, a + 16.0, a), per_shape = 1.0 / raised,
            u = per_shape * per_shape;
  const Vec stirling =
      per_shape * (1. / 12 - u * (1. / 360 - u * (1. / 1260 - u * (1. / 1680 - u * (1. / 1188)))));
  Vec exponent = -a * divergence(a, x), factor = sqrt(raised * (1 / kTwoPi));
  if (any(small)) {
    exponent = select(small, a * log(x * per_shape) + (raised - x), exponent);
    for (Scalar k = 0; k < 16; ++k) factor *= select(small, (a + k) * per_shape, 1.0);
  }
  return factor * exp(exponent - stirling);
}

// Temme's expansion, with as many of the terms in _core/special.py as a shape of 2000 needs.
JAXLAC_INLINE Vec large_gamma_tail(Vec a, Vec x, int side) {
  const Vec half_square = divergence(a, x);
  const Vec eta = flip_sign(sqrt(2.0 * half_square), x - a), e = clip(eta, -1.0, 1.0);
  const Vec first =
      -1. / 3 +
      e * (1. / 12 + e * (-2. / 135 + e * (1. / 864 + e * (1. / 2835 + e * (-139. / 777600 +
                                                                            e * (1. / 25515))))));
  const Vec second =
      -1. / 540 + e * (-1. / 288 + e * (1. / 378 + e * (-77. / 77760 + e * (1. / 4860))));
  const Vec third = 25. / 6048 + e * (-139. / 51840 + e * (1. / 1296));
  return erfc(side * eta * sqrt(a * 0.5)) * 0.5 +
         side * (first + (second + third / a) / a) * exp(-a * half_square) / sqrt(kTwoPi * a);
}

// The regularised incomplete gamma function: the upper one for a side of +1, the lower for -1.
JAXLAC_LONG_ROUTINE Vec gamma_tail(Vec a, Vec x, int side) {
  // Up to this shape the series and the continued fraction need under 500 terms.
  constexpr Scalar kLargeShape = 2000, kMaxTerms = 1000, kRounding = kEpsilon / 2;
  const auto large = a > kLargeShape, left = x < a + 1.0;
  const Vec weight = select(x < kInfinity, gamma_weight(a, x), 0.0);
  const auto summed = (weight > 0.0) & (a > 0.0) & !large;
  // Left of the mode the lower tail is a power series. Right of it the upper one is Legendre's
  // fraction, summed as the differences between its convergents.
  Vec ratio = 1.0 / select(left, a, x + 1.0 - a), term = ratio, sum = select(summed, term, 0.0);
  VecMask going = summed;
  for (Scalar k = 1; k < kMaxTerms && any(going); ++k) {
    const Vec carried = k * (a - k) * ratio;
    ratio = 1.0 / select(left, a + k, (x - a + (2 * k + 1)) + carried);
    term = select(going, term * ratio * select(left, x, -carried), 0.0), sum += term;
    going &= abs(term) > kRounding * sum;
  }
  Vec tail = select(side > 0 ? left : !left, 1.0 - weight * sum, weight * sum);
  if (any(large)) tail = select(large & (weight > 0.0), large_gamma_tail(a, x, side), tail);
  return select((a > 0.0) & (x >= 0.0), tail, kNan);
}

}  // namespace
}  // namespace jaxlac
