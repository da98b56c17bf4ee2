// Moving a thread's part of a row between XLA's buffers and its tile.
#pragma once

#include "platform.h"
#include "common/tile.h"

// After the constants that it uses.
#include "launch.h"

namespace jaxlac {
namespace {

template <class V>
class Rows {
 public:
  JAXLAC_INLINE Rows(const Job& job, int64_t row, const Tile<V>& t, bool stores)
      : job_(job), row_(row), first_(t.first), n_(t.n), stores_(stores) {
    JAXLAC_UNROLL
    for (int axis = kAxes - 1; axis > 0; --axis)
      index_[axis] = row % job.batch[axis], row /= job.batch[axis];
    index_[0] = row;
  }

  JAXLAC_INLINE bool has(Operand operand) const { return input(operand).data; }

  // The `count` entries that belong to the thread's k-th coordinate.
  template <class T = Scalar>
  JAXLAC_INLINE const T* entries(Operand operand, Index k, int64_t count = 1) const {
    const Input& array = input(operand);
    const char* start = array.data;
    JAXLAC_UNROLL
    for (int axis = 0; axis < kAxes; ++axis) start += index_[axis] * array.strides[axis];
    return reinterpret_cast<const T*>(start) + (array.length > count ? (first_ + k) * count : 0);
  }

  JAXLAC_INLINE V load(Operand operand) const { return *entries(operand, 0); }
  JAXLAC_INLINE void load(Operand operand, Broadcast<V> column) const {
    load(operand, column.data);
  }
  JAXLAC_INLINE void load(Operand operand, Array<V> values) const {
    JAXLAC_EACH(k, n_) values[k] = *entries(operand, k);
  }
  JAXLAC_INLINE void load_flags(Operand operand, Array<VecInt> flags) const {
    JAXLAC_EACH(k, n_) flags[k] = *entries<signed char>(operand, k);
  }

  JAXLAC_INLINE void store(Result result, Array<V> values) const {
    if (Scalar* const target = output<Scalar>(result)) {
      JAXLAC_EACH(k, n_) target[row_ * job_.n + first_ + k] = values[k].raw;
    }
  }
  JAXLAC_INLINE void store_flags(Result result, Array<VecInt> flags) const {
    if (char* const target = output<char>(result)) {
      JAXLAC_EACH(k, n_) target[row_ * job_.n + first_ + k] = static_cast<char>(flags[k]);
    }
  }
  JAXLAC_INLINE void store_measure(Result result, V value) const { store_one(result, value.raw); }
  JAXLAC_INLINE void store_count(Result result, VecInt count) const {
    store_one(result, static_cast<int>(count));
  }

 private:
  JAXLAC_INLINE const Input& input(Operand operand) const {
    return job_.inputs[static_cast<int>(operand)];
  }
  template <class T>
  JAXLAC_INLINE T* output(Result result) const {
    return stores_ ? reinterpret_cast<T*>(job_.outputs[static_cast<int>(result)]) : nullptr;
  }
  template <class T>
  JAXLAC_INLINE void store_one(Result result, T value) const {
    if (output<T>(result) && team_rank() == 0) output<T>(result)[row_] = value;
  }

  const Job& job_;
  const int64_t row_;
  const Index first_, n_;
  const bool stores_;
  int64_t index_[kAxes];
};

}  // namespace
}  // namespace jaxlac
