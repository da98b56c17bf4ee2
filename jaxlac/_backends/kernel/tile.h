// A tile holds a few rows side by side, one to a vector lane, and moves them in and out.
// V is Wide, or double for a row on its own. Arithmetic is in double whatever the data's type.
#pragma once

#include "job.h"
#include "simd.h"

namespace jaxlac {
namespace {

// An input along the ordered axis. A constant one is stored once, which keeps the cache free.
template <class V>
struct Column {
  V* data;
  int64_t mask = -1;

  JAXLAC_INLINE V& operator[](int64_t k) const {
    return *reinterpret_cast<V*>(reinterpret_cast<char*>(data) + (k * sizeof(V) & mask));
  }
  int64_t stored(int64_t n) const { return mask ? n : 1; }
  void expand(int64_t n) {
    for (int64_t k = stored(n); k < n; ++k) data[k] = data[0];
    mask = -1;
  }
};

// Coordinates [begin, end) that the sweep has still to visit, and the round they have reached.
struct Range {
  int32_t begin, end, round;
};

template <class V>
struct Tile {
  int64_t n;
  Column<V> lower, upper, prefix_lower, prefix_upper;
  V total;
  bool has_total;

  V* pin;                 // the pinned sum, or NaN
  V *trial, *low, *high;  // once the sweep is over, `trial` has the levels
  Int<V>* outcome;
  V* excess;  // what the forward pass clipped off
  Column<V> a, b, c;
  V *y, *centre, *offset, *spare;
  Int<V>*active, *tight;
  V *rate, *gap, *left, *right;  // a tabulated response; slopes at the bounds, or beside y
  V* model[5];                   // the projection that finishes a general cost
  Range* ranges;
  void* rest;  // the scratch memory after this tile's

  static constexpr int kArrays = 28;

  // An odd number of cache lines keeps the arrays out of each other's cache sets, and the spare
  // one lets a loop over a single row run on to a whole vector.
  static size_t array_bytes(int64_t n) { return ((n * sizeof(V) / 64 + 2) | 1) * 64; }
  static size_t bytes(int64_t n) {
    return kArrays * array_bytes(n) + (n * sizeof(Range) / 64 + 2) * 64;
  }

  Tile(int64_t length, void* scratch) : n(length) {
    char* next = static_cast<char*>(scratch);
    auto claim = [&](auto*&... arrays) {
      ((arrays = reinterpret_cast<std::decay_t<decltype(arrays)>>(next), next += array_bytes(n)),
       ...);
    };
    claim(lower.data, upper.data, prefix_lower.data, prefix_upper.data, pin, trial, low, high,
          outcome, excess, a.data, b.data, c.data, y, gap, active, tight, centre, offset, spare,
          rate, left, right, model[0], model[1], model[2], model[3], model[4]);
    ranges = reinterpret_cast<Range*>(next);
    rest = static_cast<char*>(scratch) + bytes(n);
  }
};

// The rows of a job that fill one tile. Lanes past the last row repeat it.
template <class V>
class Rows {
 public:
  static constexpr int W = kLanes<V>;

  Rows(const Job& job, int64_t first, int64_t end) : job_(job) {
    for (int i = 0; i < W; ++i) row_[i] = first + i < end ? first + i : end - 1;
  }

  void load(int operand, Column<V>& column) const {
    column.mask = job_.operands[operand].varies ? -1 : 0;
    if (job_.is_double) gather<double>(operand, column.data, column.stored(job_.n));
    else gather<float>(operand, column.data, column.stored(job_.n));
  }

  void load(int operand, V* values) const {
    Column<V> column{values};
    load(operand, column);
    column.expand(job_.n);
  }

  // An operand with one value a row.
  V load(int operand) const {
    V value;
    if (job_.is_double) gather<double>(operand, &value, 1);
    else gather<float>(operand, &value, 1);
    return value;
  }

  // Flags travel eight to a lane's word, so that no byte is moved alone.
  void load_flags(int operand, Int<V>* flags) const {
    const int8_t* source[W];
    locate(operand, source);
    const int64_t n = job_.n, step = job_.operands[operand].varies;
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

  void store(int result, const V* values) const {
    if (!job_.results[result]) return;
    if (job_.is_double) scatter<double>(result, values);
    else scatter<float>(result, values);
  }

  void store_flags(int result, const Int<V>* flags) const {
    const int64_t n = job_.n;
    for (int64_t k = 0; k < n; k += 8) {
      Int<V> word = {};
      const int64_t count = n - k < 8 ? n - k : 8;
      for (int j = 0; j < count; ++j) word |= flags[k + j] << 8 * j;
      for (int i = 0; i < W; ++i) {
        char* target = job_.results[result] + row_[i] * n + k;
        if (count == 8) write(target, lane(word, i));
        else
          for (int j = 0; j < count; ++j) target[j] = lane(word, i) >> 8 * j & 15;
      }
    }
  }

  void store_count(int result, Int<V> count) const {
    for (int i = 0; i < W; ++i)
      reinterpret_cast<int32_t*>(job_.results[result])[row_[i]] = lane(count, i);
  }

 private:
  template <int kWrite, class T>
  static JAXLAC_INLINE void prefetch(const T* array, int64_t index) {
    const uintptr_t address = reinterpret_cast<uintptr_t>(array) + index * sizeof(T);
    __builtin_prefetch(reinterpret_cast<void*>(address), kWrite, 2);
  }

  template <class T>
  void locate(int operand, const T* (&start)[W]) const {
    const Operand& array = job_.operands[operand];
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
  void gather(int operand, V* values, int64_t n) const {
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
  void scatter(int result, const V* values) const {
    const int64_t n = job_.n;
    T* target[W];
    for (int i = 0; i < W; ++i)
      target[i] = reinterpret_cast<T*>(job_.results[result]) + row_[i] * n;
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
  int64_t row_[W];
};

}  // namespace
}  // namespace jaxlac
