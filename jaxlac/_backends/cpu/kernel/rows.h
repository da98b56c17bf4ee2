// Moving rows between XLA's buffers and a tile.
#pragma once

#include "memory.h"

namespace jaxlac {
namespace {

// The rows of a job that fill one tile. Lanes past the last row repeat it.
template <class V>
class Rows {
 public:
  static constexpr int W = kLanes<V>;

  Rows(const Job& job, int64_t first, int64_t end, bool follows) : job_(job), follows_(follows) {
    for (int i = 0; i < W; ++i) row_[i] = first + i < end ? first + i : end - 1;
  }

  bool has(Operand operand) const { return input(operand).data; }
  bool varies(Operand operand) const { return input(operand).length > 1; }

  // Whether a tile came before this one in the same scratch memory, and had the same values.
  bool follows() const { return follows_; }
  bool repeats(Operand operand) const {
    bool shared = follows_;
    for (int64_t axis = 0; axis < job_.batch_axes; ++axis) shared &= !input(operand).strides[axis];
    return shared;
  }

  void load(Operand operand, Column<V>& column) const {
    column.mask = varies(operand) ? -1 : 0;
    if (job_.is_double) gather<double>(operand, column.data, column.stored(job_.n));
    else gather<float>(operand, column.data, column.stored(job_.n));
  }

  void load(Operand operand, V* values) const {
    Column<V> column{values};
    load(operand, column);
    column.expand(job_.n);
  }

  // An operand with one value a row.
  V load(Operand operand) const {
    V value;
    if (job_.is_double) gather<double>(operand, &value, 1);
    else gather<float>(operand, &value, 1);
    return value;
  }

  // A table stays where it is. This gives the address of each coordinate's `count` entries.
  void locate_table(Operand operand, int64_t count, Column<Int<V>>& column) const {
    const char* start[W];
    locate(operand, start);
    Int<V> address = {};
    for (int i = 0; i < W; ++i) set_lane(address, i, reinterpret_cast<int64_t>(start[i]));
    column.mask = input(operand).length > count ? -1 : 0;
    const int64_t step = count * (job_.is_double ? 8 : 4);
    for (int64_t k = 0; k < column.stored(job_.n); ++k) column[k] = address + k * step;
  }

  // Flags travel eight to a lane's word, so that no byte is moved alone.
  void load_flags(Operand operand, Int<V>* flags) const {
    const int8_t* source[W];
    locate(operand, source);
    const int64_t n = job_.n, step = varies(operand);
    for (int64_t k = 0; k < n; k += 8) {
      Int<V> word = {};
      const int64_t count = n - k < 8 ? n - k : 8;
      for (int i = 0; i < W; ++i) {
        int64_t packed = 0;
        if (count == 8 && step) packed = read<int64_t>(source[i] + k);
        else
          for (int j = 0; j < count; ++j) packed |= int64_t{source[i][(k + j) * step]} << 8 * j;
        set_lane(word, i, packed);
      }
      for (int j = 0; j < count; ++j) flags[k + j] = (word >> 8 * j) & int64_t{15};
    }
  }

  void store(Result result, const V* values) const {
    if (!output(result)) return;
    if (job_.is_double) scatter<double>(result, values);
    else scatter<float>(result, values);
  }

  void store_flags(Result result, const Int<V>* flags) const {
    const int64_t n = job_.n;
    for (int64_t k = 0; k < n; k += 8) {
      Int<V> word = {};
      const int64_t count = n - k < 8 ? n - k : 8;
      for (int j = 0; j < count; ++j) word |= flags[k + j] << 8 * j;
      for (int i = 0; i < W; ++i) {
        char* target = output(result) + row_[i] * n + k;
        if (count == 8) write(target, lane(word, i));
        else
          for (int j = 0; j < count; ++j) target[j] = lane(word, i) >> 8 * j & 15;
      }
    }
  }

  void store_measure(Result result, V value) const {
    if (!output(result)) return;
    for (int i = 0; i < W; ++i) {
      if (job_.is_double) reinterpret_cast<double*>(output(result))[row_[i]] = lane(value, i);
      else reinterpret_cast<float*>(output(result))[row_[i]] = lane(value, i);
    }
  }

  void store_count(Result result, Int<V> count) const {
    if (!output(result)) return;
    for (int i = 0; i < W; ++i)
      reinterpret_cast<int32_t*>(output(result))[row_[i]] = lane(count, i);
  }

 private:
  const Input& input(Operand operand) const { return job_.inputs[static_cast<int>(operand)]; }
  char* output(Result result) const { return job_.outputs[static_cast<int>(result)]; }

  template <int kWrite, class T>
  static JAXLAC_INLINE void prefetch(const T* array, int64_t index) {
    const uintptr_t address = reinterpret_cast<uintptr_t>(array) + index * sizeof(T);
    __builtin_prefetch(reinterpret_cast<void*>(address), kWrite, 2);
  }

  template <class T>
  void locate(Operand operand, const T* (&start)[W]) const {
    const Input& array = input(operand);
    for (int i = 0; i < W; ++i) {
      int64_t row = row_[i], offset = 0;
      for (int64_t axis = job_.batch_axes - 1; axis > 0; --axis) {
        offset += row % job_.batch[axis] * array.strides[axis];
        row /= job_.batch[axis];
      }
      start[i] = reinterpret_cast<const T*>(array.data + offset + row * array.strides[0]);
    }
  }

  template <class T>
  void gather(Operand operand, V* values, int64_t n) const {
    const T* source[W];
    locate(operand, source);
    bool shared = true;
    for (int i = 1; i < W; ++i) shared &= source[i] == source[0];
    if (shared) {
      for (int64_t k = 0; k < n; ++k) values[k] = double{source[0][k]};
    } else if (n < W) {
      for (int64_t k = 0; k < n; ++k)
        for (int i = 0; i < W; ++i) set_lane(values[k], i, source[i][k]);
    } else if constexpr (W > 1) {
      using Stored = std::conditional_t<sizeof(T) == 8, Doubles, Floats>;
      for (int64_t next = 0; next < n; next += W) {
        const int64_t k = next + W <= n ? next : n - W;  // the last square overlaps
        Doubles square[W];
#pragma GCC unroll 8
        for (int i = 0; i < W; ++i)
          square[i] = __builtin_convertvector(read<Stored>(source[i] + k), Doubles);
        // Short rows defeat the hardware's prefetcher. In a dense array the next tile follows.
#pragma GCC unroll 8
        for (int i = 0; i < W; ++i) prefetch<0>(source[0], (n + next + i) * W);
        transpose(square);
#pragma GCC unroll 8
        for (int i = 0; i < W; ++i) values[k + i] = square[i];
      }
    }
  }

  template <class T>
  void scatter(Result result, const V* values) const {
    const int64_t n = job_.n;
    T* target[W];
    for (int i = 0; i < W; ++i) target[i] = reinterpret_cast<T*>(output(result)) + row_[i] * n;
    if (W == 1 || n < W) {
      for (int i = 0; i < W; ++i)
        for (int64_t k = 0; k < n; ++k) target[i][k] = lane(values[k], i);
    } else if constexpr (W > 1) {
      using Stored = std::conditional_t<sizeof(T) == 8, Doubles, Floats>;
      for (int64_t next = 0; next < n; next += W) {
        const int64_t k = next + W <= n ? next : n - W;
        Doubles square[W];
#pragma GCC unroll 8
        for (int i = 0; i < W; ++i) square[i] = values[k + i].raw;
        transpose(square);
#pragma GCC unroll 8
        for (int i = 0; i < W; ++i) {
          write(target[i] + k, __builtin_convertvector(square[i], Stored));
          prefetch<1>(target[0], (n + next + i) * W);
        }
      }
    }
  }

  const Job& job_;
  const bool follows_;
  int64_t row_[W];
};

}  // namespace
}  // namespace jaxlac
