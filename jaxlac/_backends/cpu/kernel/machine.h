// Running a cost's program. It treats a tile's arrays as flat, so it is vectorised for a single row
// too, and takes them a strip at a time, so that one dispatch serves many vectors.
#pragma once

#include "rows.h"
#include "special.h"

namespace jaxlac {
namespace {

// Vectors in a strip. A few dozen slots of this size fit the first-level cache.
constexpr int kStrip = 16;

// Vectors that need not be aligned.
struct Values {
  const double* data;

  Values() : data(nullptr) {}
  JAXLAC_INLINE Values(const void* start) : data(static_cast<const double*>(start)) {}
  JAXLAC_INLINE Wide operator[](int j) const { return read<Wide>(data + j * kWidth); }
  JAXLAC_INLINE WideInt integer(int j) const { return read<WideInt>(data + j * kWidth); }
};

// `count` vectors of every array, from its double number `at`. In a single row the last one runs on
// past the coordinates that were asked for.
struct Strip {
  int64_t at;
  int count;

  JAXLAC_INLINE Values of(const void* array) const {
    return static_cast<const double*>(array) + at;
  }
  JAXLAC_INLINE void put(void* array, int j, Wide value) const {
    write(static_cast<double*>(array) + at + j * kWidth, value);
  }
};

template <class V, class Work>
JAXLAC_INLINE void each_strip(int64_t begin, int64_t end, Work work) {
  for (int64_t at = begin * kLanes<V>; at < end * kLanes<V>; at += kStrip * kWidth) {
    const int64_t left = (end * kLanes<V> - at + kWidth - 1) / kWidth;
    work(Strip{at, left < kStrip ? static_cast<int>(left) : kStrip});
  }
}

// Repeats the last coordinate in those that a single row's last vector runs on to.
template <class V, class T>
void pad(T* array, int64_t n) {
  for (int64_t k = n; k < n + kWidth - kLanes<V>; ++k) array[k] = array[n - 1];
}

// Each row's greatest, from the greatest in each lane of its padded strips.
template <class V>
V greatest(Wide lanes) {
  if constexpr (kLanes<V> > 1) {
    return lanes;
  } else {
    double most = lane(lanes, 0);
    for (int i = 1; i < kWidth; ++i) most = max(lane(lanes, i), most);
    return most;
  }
}

// How many entries are at most x. All the searches advance together, so that their loads overlap.
template <class T>
void rank(double* target, const int64_t* tables, int64_t rows, const double* x, int count) {
  int64_t found[kStrip * kWidth];
  for (int i = 0; i < count; ++i) found[i] = tables[i];
  for (int64_t left = rows; left > 1; left -= left / 2)
    for (int i = 0; i < count; ++i) {
      const T* const at = reinterpret_cast<const T*>(found[i]);
      found[i] += -int64_t{at[left / 2 - 1] <= x[i]} & left / 2 * sizeof(T);
    }
  for (int i = 0; i < count; ++i)
    target[i] = (found[i] - tables[i]) / int64_t{sizeof(T)} +
                (*reinterpret_cast<const T*>(found[i]) <= x[i]);
}

template <class T>
void take(double* target, const int64_t* tables, int64_t rows, Values index, int vectors) {
  for (int j = 0; j < vectors; ++j) {
    const Wide rounded = clip(index[j], 0.0, rows - 1.0) + kRounder;
    const WideInt row = bits(rounded) - bits(kRounder);
    for (int i = 0; i < kWidth; ++i)
      target[j * kWidth + i] = reinterpret_cast<const T*>(tables[j * kWidth + i])[lane(row, i)];
  }
}

// A costly function is not evaluated again at the same point, as it would be along a shared bound.
template <class Function>
JAXLAC_INLINE void each_new(double* target, Values x, int vectors, Function function) {
  const Wide first = x[0];
  int same = 0;
  if (!any(first != x[vectors - 1])) {
    const Wide result = function(first);
    for (; same < vectors && !any(x[same] != first); ++same) write(target + same * kWidth, result);
  }
  for (int j = same; j < vectors; ++j) write(target + j * kWidth, function(x[j]));
}

class Machine {
 public:
  struct Results {
    Values first, second, third;  // valid until the next run
  };

  static size_t bytes(const Program& program, size_t array_bytes) {
    return program.slots * (kStrip * sizeof(Wide) + 64) +
           (program.parameters + program.prepared) * array_bytes;
  }

  template <class V>
  Machine(const Job& job, const Rows<V>& rows, void* memory)
      : program_(*job.program), is_double_(job.is_double) {
    table_rows_ = reinterpret_cast<const int64_t*>(job.program + 1);
    const int64_t* const constants = table_rows_ + program_.parameters;
    code_ = reinterpret_cast<const Instruction*>(constants + program_.constants);
    slots_ = static_cast<Slot*>(memory);
    repeats_ = rows.follows();
    for (int64_t i = 0; i < program_.parameters; ++i) repeats_ &= rows.repeats(parameter(i));
    if (repeats_) return;
    char* next = static_cast<char*>(memory) + program_.slots * 64;
    for (int64_t s = 0; s < program_.slots; ++s, next += kStrip * sizeof(Wide))
      slots_[s] = {reinterpret_cast<double*>(next), 0};
    for (int64_t i = 0; i < program_.parameters; ++i, next += Tile<V>::array_bytes(job.n)) {
      const Operand operand = parameter(i);
      Column<V> values = {reinterpret_cast<V*>(next)};
      Column<Int<V>> addresses = {reinterpret_cast<Int<V>*>(next)};
      if (table_rows_[i])
        rows.locate_table(operand, table_rows_[i], addresses),
            bind<V>(kArguments + i, addresses, job.n);
      else rows.load(operand, values), bind<V>(kArguments + i, values, job.n);
    }
    for (int64_t i = 0; i < program_.constants; ++i)
      fill(kArguments + program_.parameters + i, WideInt(constants[i]));
    for (const Instruction* step = code_; step != code_ + program_.prepared; ++step) {
      if (slots_[step->a].mask | slots_[step->b].mask | slots_[step->c].mask) {
        slots_[step->target] = {reinterpret_cast<double*>(next), -1};
        next += Tile<V>::array_bytes(job.n);
        each_strip<V>(0, job.n, [&](Strip strip) { execute(step, step + 1, strip); });
      } else {
        execute(step, step + 1, {0, kStrip});
      }
    }
  }

  const Traits& traits() const { return program_.traits; }
  // Whether the cost is that of the tile before.
  bool repeats() const { return repeats_; }
  bool has(Routine routine) const { return entry(routine).results[0] >= 0; }

  Results run(Routine routine, Strip strip, Values x, Values other = {}) const {
    slots_[0].data = const_cast<double*>(x.data), slots_[1].data = const_cast<double*>(other.data);
    const Entry& chosen = entry(routine);
    execute(code_ + chosen.begin, code_ + chosen.end, strip);
    auto result = [&](int i) {
      return chosen.results[i] < 0 ? Values{} : in(chosen.results[i], strip);
    };
    return {result(0), result(1), result(2)};
  }

 private:
  struct Slot {
    double* data;
    int64_t mask;  // 0 if it holds one strip, and all ones if it holds the whole tile
  };

  static Operand parameter(int64_t i) { return Operand(static_cast<int>(Operand::kCount) + i); }
  const Entry& entry(Routine routine) const { return program_.entries[static_cast<int>(routine)]; }
  JAXLAC_INLINE Values in(int64_t slot, Strip strip) const {
    return slots_[slot].data + (strip.at & slots_[slot].mask);
  }

  template <class T>
  void fill(int64_t slot, T vector) {
    for (int j = 0; j < kStrip; ++j) write(slots_[slot].data + j * kWidth, vector);
  }

  template <class V, class T>
  void bind(int64_t slot, Column<T> column, int64_t n) {
    if (!column.mask) return fill(slot, WideInt(read<Int<V>>(column.data)));
    pad<V>(column.data, n);
    slots_[slot] = {reinterpret_cast<double*>(column.data), -1};
  }

  __attribute__((noinline)) void execute(const Instruction* step, const Instruction* end,
                                         Strip strip) const {
    for (; step != end; ++step) execute(*step, strip);
  }

  JAXLAC_INLINE void execute(const Instruction& step, Strip strip) const {
    double* const target = const_cast<double*>(in(step.target, strip).data);
    const Values a = in(step.a, strip), b = in(step.b, strip);
    const int count = strip.count;
#define JAXLAC_VECTORS(op, formula)                                            \
  case Op::op:                                                                 \
    for (int j = 0; j < count; ++j) write(target + j * kWidth, Wide(formula)); \
    return
#define JAXLAC_LANES(op, formula)                                 \
  case Op::op:                                                    \
    for (int i = 0; i < count * kWidth; ++i) target[i] = formula; \
    return
    // A condition is 0 or 1. A maximum or a minimum with a NaN is NaN.
    switch (step.op) {
      JAXLAC_VECTORS(kAdd, a[j] + b[j]);
      JAXLAC_VECTORS(kSub, a[j] - b[j]);
      JAXLAC_VECTORS(kMul, a[j] * b[j]);
      JAXLAC_VECTORS(kDiv, a[j] / b[j]);
      JAXLAC_VECTORS(kMax, pick(a[j] == a[j], max(a[j], b[j]), a[j]));
      JAXLAC_VECTORS(kMin, pick(a[j] == a[j], min(a[j], b[j]), a[j]));
      JAXLAC_VECTORS(kLt, pick(a[j] < b[j], 1.0, 0.0));
      JAXLAC_VECTORS(kLe, pick(a[j] <= b[j], 1.0, 0.0));
      JAXLAC_VECTORS(kEq, pick(a[j] == b[j], 1.0, 0.0));
      JAXLAC_VECTORS(kNe, pick(a[j] != b[j], 1.0, 0.0));
      JAXLAC_VECTORS(kSingle, to_float(a[j]));
      JAXLAC_VECTORS(kNeg, -a[j]);
      JAXLAC_VECTORS(kAbs, abs(a[j]));
      JAXLAC_VECTORS(kSign, pick(abs(a[j]) > 0.0, times_sign(1.0, a[j]), a[j]));
      JAXLAC_VECTORS(kFloor, floor(a[j]));
      JAXLAC_VECTORS(kSqrt, sqrt(a[j]));
      JAXLAC_VECTORS(kExpm1, expm1(a[j]));
      JAXLAC_VECTORS(kLog1p, log1p(a[j]));
      JAXLAC_VECTORS(kPow, pow(a[j], b[j]));
      JAXLAC_VECTORS(kErf, erf(a[j]));
      JAXLAC_VECTORS(kErfc, erfc(a[j]));
      JAXLAC_VECTORS(kNormalQuantile, normal_quantile(a[j]));
      JAXLAC_VECTORS(kLowerGamma, gamma_tail(a[j], b[j], -1));
      JAXLAC_VECTORS(kUpperGamma, gamma_tail(a[j], b[j], +1));
      JAXLAC_LANES(kLgamma, log_gamma(a.data[i]));
      JAXLAC_LANES(kCbrt, __builtin_cbrt(a.data[i]));
      JAXLAC_LANES(kSin, __builtin_sin(a.data[i]));
      JAXLAC_LANES(kCos, __builtin_cos(a.data[i]));
      JAXLAC_LANES(kTan, __builtin_tan(a.data[i]));
      JAXLAC_LANES(kAsin, __builtin_asin(a.data[i]));
      JAXLAC_LANES(kAcos, __builtin_acos(a.data[i]));
      JAXLAC_LANES(kAtan, __builtin_atan(a.data[i]));
      JAXLAC_LANES(kAsinh, __builtin_asinh(a.data[i]));
      JAXLAC_LANES(kAcosh, __builtin_acosh(a.data[i]));
      JAXLAC_LANES(kAtanh, __builtin_atanh(a.data[i]));
      case Op::kExp: return each_new(target, a, count, [](Wide x) { return exp(x); });
      case Op::kLog: return each_new(target, a, count, [](Wide x) { return log(x); });
      case Op::kSelect: {
        const Values c = in(step.c, strip);
        for (int j = 0; j < count; ++j) write(target + j * kWidth, pick(a[j] != 0.0, b[j], c[j]));
        return;
      }
      case Op::kRank:
        return (is_double_ ? rank<double> : rank<float>)(target, addresses(a), rows_of(step.a),
                                                         b.data, count * kWidth);
      case Op::kTake:
        return (is_double_ ? take<double> : take<float>)(target, addresses(a), rows_of(step.a), b,
                                                         count);
    }
#undef JAXLAC_VECTORS
#undef JAXLAC_LANES
  }

  static const int64_t* addresses(Values table) {
    return reinterpret_cast<const int64_t*>(table.data);
  }
  int64_t rows_of(int64_t slot) const { return table_rows_[slot - kArguments]; }

  const Program& program_;
  const bool is_double_;
  bool repeats_;
  const int64_t* table_rows_;
  const Instruction* code_;
  Slot* slots_;
};

// A rate that is a quotient is left undivided, so that the division overlaps with other work.
JAXLAC_INLINE Wide rate_of(const Machine::Results& inverse, int j) {
  return inverse.third.data ? inverse.second[j] / inverse.third[j] : inverse.second[j];
}

}  // namespace
}  // namespace jaxlac
