// A step's cost of its flow or of its stock, as the vertices of its slope's graph.
#pragma once

#include "chain.h"

namespace jaxlac {
namespace {
namespace storage {

struct Segment {
  Point from, to;
};

struct Cost {
  CostVertex* vertices;
  int count;
  int piece = 0;  // that on which the optimum lies

  JAXLAC_INLINE double lower() const { return vertices[0].at.x; }
  JAXLAC_INLINE double upper() const { return vertices[count - 1].at.x; }

  // Finds the piece from the edge of the sum, which becomes the edge before this cost was added.
  JAXLAC_INLINE void trace_back(int& edge) {
    int found = 0;
    for (const CostVertex* pair = vertices; pair != vertices + count; pair += 2)
      found += (pair[0].rank < edge) + (pair[1].rank < edge);
    piece = found, edge -= found;
  }

  // That piece. The first and the last are vertical rays.
  JAXLAC_INLINE Segment segment() const {
    constexpr double kRay[] = {0, 2 * kSteepest};
    const bool is_first = piece == 0, is_last = piece == count;
    const Point from = vertices[piece - !is_first].at, to = vertices[piece - is_last].at;
    return {{from.x, greater(from.slope - kRay[is_first], -kSteepest)},
            {to.x, lesser(to.slope + kRay[is_last], kSteepest)}};
  }

  // What holds x there. Only an interval between equal bounds is empty.
  JAXLAC_INLINE int state() const {
    const int is_inner = (piece > 0) & (piece < count), is_odd = piece & 1;
    return (piece == count) * kAtUpper + (is_inner & !is_odd) * kOnKink +
           ((piece == 0) | (is_odd & (lower() == upper()))) * kAtLower;
  }

  // On the interval that starts at vertex j, from its nearer end.
  JAXLAC_INLINE double slope_on(int j, double x) const {
    const Point a = vertices[j].at, b = vertices[j + 1].at;
    const double rate = b.x > a.x ? (b.slope - a.slope) / (b.x - a.x) : 0;
    return x - a.x < b.x - x ? a.slope + rate * (x - a.x) : b.slope - rate * (b.x - x);
  }

  JAXLAC_INLINE double slope(double x) const {
    int j = 0;
    while (j + 2 < count && vertices[j + 2].at.x <= x) j += 2;
    return slope_on(j, x);
  }

  // The integral of the slope, which keeps the digits that two values would cancel.
  JAXLAC_INLINE double change(double before, double after) const {
    double total = 0;
    for (int j = 0; j < count && before != after; j += 2) {
      const double start = vertices[j].at.x, end = vertices[j + 1].at.x;
      const double a = clamp(before, start, end), b = clamp(after, start, end);
      if (a != b) total += (b - a) * slope_on(j, a / 2 + b / 2);
    }
    return total;
  }

  // The same cost between narrower bounds.
  JAXLAC_INLINE Cost between(double low, double high, CostVertex* memory) const {
    int kept = 0;
    for (int j = 0; j < count; j += 2) {
      const double a = greater(vertices[j].at.x, low), b = lesser(vertices[j + 1].at.x, high);
      if (a < b) memory[kept++].at = {a, slope_on(j, a)}, memory[kept++].at = {b, slope_on(j, b)};
    }
    if (!kept) memory[0].at = memory[1].at = {low, slope(low)};
    return {memory, kept ? kept : 2};
  }
};

}  // namespace storage
}  // namespace
}  // namespace jaxlac
