// Polynomials that stand in for functions.
//
// A table holds the coefficients of the polynomial that meets the stated function at the 24
// Chebyshev points of [-1, 1]. In exact arithmetic their relative errors are below 4e-17.
#pragma once

#include "platform.h"

namespace jaxlac {
namespace {

// By Horner's rule on groups of four, which keeps the chain of dependent operations short.
JAXLAC_INLINE Wide polynomial(const Scalar (&c)[24], Wide x) {
  const Wide u = x * x, v = u * u;
  Wide sum = (c[20] + c[21] * x) + u * (c[22] + c[23] * x);
  JAXLAC_UNROLL
  for (int i = 16; i >= 0; i -= 4)
    sum = sum * v + ((c[i] + c[i + 1] * x) + u * (c[i + 2] + c[i + 3] * x));
  return sum;
}

}  // namespace
}  // namespace jaxlac
