// A lone row, seen as a tile whose lanes are neighbouring coordinates.
#pragma once

#include "kernels/quadratic.h"
#include "kernels/responses.h"

namespace jaxlac {
namespace {

// Every array has room for a constant to be repeated in each lane.
Column<Wide> flat(Column<double> column) {
  for (int i = 1; !column.mask && i < kWidth; ++i) column.data[i] = column.data[0];
  return {reinterpret_cast<Wide*>(column.data), column.mask};
}

Quadratic<Wide> flat(const Quadratic<double>& cost) {
  return {flat(cost.z), flat(cost.weight), flat(cost.rate), flat(cost.lower), flat(cost.upper)};
}

// It runs on past the row to a whole vector. Its bounds are not to be read.
Tile<Wide> flat(Tile<double> row) {
  void* arrays[Tile<double>::kArrays];
  int count = 0;
  row.claim([&](auto* array) { arrays[count++] = array; });
  Tile<Wide> t = {};
  count = 0;
  t.claim(
      [&](auto*& array) { array = static_cast<std::decay_t<decltype(array)>>(arrays[count++]); });
  t.n = t.length = (row.n + kWidth - 1) / kWidth;
  return t;
}

// Visits the pinned coordinates in order. It is quick where they are few.
template <class Visit>
JAXLAC_INLINE void each_pin(const Tile<double>& t, Visit visit) {
  for (int64_t at = 0; at < t.n; at += kWidth)
    if (const Wide pins = read<Wide>(t.pin + at); any(pins == pins))
      for (int64_t k = at; k < at + kWidth && k < t.n; ++k)
        if (t.pin[k] == t.pin[k]) visit(k);
}

struct FlatTable {
  const Wide *y, *rate, *gap;

  JAXLAC_INLINE Response<Wide> respond(Index k, Wide) const { return {y[k], rate[k], gap[k]}; }
};

FlatTable flat(const Tabulated<double>& cost) {
  auto cast = [](const double* array) { return reinterpret_cast<const Wide*>(array); };
  return {cast(cost.y), cast(cost.rate), cast(cost.gap)};
}

// Sums must not depend on the instruction set, so they are taken as if it had this many lanes.
constexpr int kGroup = 8, kGroupVectors = kGroup / kWidth;

template <class Combine>
JAXLAC_INLINE double across(const Wide (&group)[kGroupVectors], Combine combine) {
  double x[kGroup];
  write(x, group[0]);
  for (int j = 1; j < kGroupVectors; ++j) write(x + j * kWidth, group[j]);
  return combine(combine(combine(x[0], x[4]), combine(x[2], x[6])),
                 combine(combine(x[1], x[5]), combine(x[3], x[7])));
}

template <int kBy, size_t... I>
JAXLAC_INLINE Wide shifted(Wide before, Wide now, std::index_sequence<I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(before.raw, now.raw, (kWidth - kBy + I)...);
#else
  return __builtin_shuffle(before.raw, now.raw, Integers{(kWidth - kBy + I)...});
#endif
}

// Vector j of a run that is moved `kBy` coordinates on, with zeros coming in.
template <int kBy>
JAXLAC_INLINE Wide delayed(const Wide* run, int j) {
  auto at = [&](int i) { return i < 0 ? Wide{} : run[i]; };
  if constexpr (kBy % kWidth == 0) return at(j - kBy / kWidth);
  else return shifted<kBy>(at(j - 1), run[j], std::make_index_sequence<kWidth>());
}

// In place: sums of pairs, of fours and of eights, and then of every eighth one.
template <int kCount>
JAXLAC_INLINE void prefix_sums(Wide (&run)[kCount]) {
#pragma GCC unroll 16
  for (int j = kCount - 1; j >= 0; --j) run[j] += delayed<1>(run, j);
#pragma GCC unroll 16
  for (int j = kCount - 1; j >= 0; --j) run[j] += delayed<2>(run, j);
#pragma GCC unroll 16
  for (int j = kCount - 1; j >= 0; --j) run[j] += delayed<4>(run, j);
#pragma GCC unroll 16
  for (int j = kGroupVectors; j < kCount; ++j) run[j] += run[j - kGroupVectors];
}

}  // namespace
}  // namespace jaxlac
