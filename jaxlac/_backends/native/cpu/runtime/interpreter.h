// The interpreter of a compiled cost. It treats a tile's arrays as flat, so a single row is
// vectorised too. Each instruction runs on a chunk of vectors, which amortises its dispatch.
#pragma once

#include "cpu/io/rows.h"
#include "cpu/simd/erf.h"
#include "common/formulas.h"

namespace jaxlac {
namespace {

// Stores the box in full and padded, so that it can be read in chunks.
template <class V>
void flatten_box(Tile<V>& t) {
  t.lower.expand(t.n), t.upper.expand(t.n);
  pad<V>(t.lower.data, t.n), pad<V>(t.upper.data, t.n);
}

// How many entries are at most x. All the searches advance together, so that their loads overlap.
template <class T>
void rank(double* target, const int64_t* tables, int64_t rows, const double* x, int count) {
  int64_t found[kChunk * kWidth];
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
    const Vec rounded = clip(index[j], 0.0, rows - 1.0) + kRounder;
    const VecInt row = bits(rounded) - bits(kRounder);
    for (int i = 0; i < kWidth; ++i)
      target[j * kWidth + i] = reinterpret_cast<const T*>(tables[j * kWidth + i])[lane(row, i)];
  }
}

#define JAXLAC_IF_COST(interpreter, question) if ((interpreter).question)

class Interpreter {
 public:
  struct Results {
    Values first, second, third;  // valid until the next run
  };

  static size_t bytes(const Program& program, size_t array_bytes) {
    return program.slots * (kChunk * sizeof(Vec) + 64) +
           (program.parameters + program.prepared) * array_bytes;
  }

  // Its parameters follow so many of another program's among the operands.
  template <class V>
  Interpreter(const Job& job, const Program& program, int64_t skipped, const Rows<V>& rows,
              void* memory)
      : program_(program),
        is_double_(job.is_double),
        small_powers_(job.settings.uses(FastPath::kSmallPowers)),
        is_quadratic_(rows.has(Operand::kCenter)) {
    table_rows_ = reinterpret_cast<const int64_t*>(&program + 1);
    const int64_t* const constants = table_rows_ + program_.parameters;
    code_ = reinterpret_cast<const Instruction*>(constants + program_.constants);
    slots_ = static_cast<Slot*>(memory);
    char* next = static_cast<char*>(memory) + program_.slots * 64;
    for (int64_t s = 0; s < program_.slots; ++s, next += kChunk * sizeof(Vec))
      slots_[s] = {reinterpret_cast<double*>(next), 0};
    for (int64_t i = 0; i < program_.parameters; ++i, next += array_bytes<V>(job.n)) {
      const Operand operand = Operand(static_cast<int>(Operand::kCount) + skipped + i);
      Broadcast<V> values = {reinterpret_cast<V*>(next)};
      Broadcast<Int<V>> addresses = {reinterpret_cast<Int<V>*>(next)};
      if (table_rows_[i])
        rows.locate_table(operand, table_rows_[i], addresses),
            bind<V>(kArguments + i, addresses, job.n);
      else rows.load(operand, values), bind<V>(kArguments + i, values, job.n);
    }
    for (int64_t i = 0; i < program_.constants; ++i)
      fill(kArguments + program_.parameters + i, VecInt(constants[i]));
    for (const Instruction* step = code_; step != code_ + program_.prepared; ++step) {
      if (slots_[step->a].mask | slots_[step->b].mask | slots_[step->c].mask) {
        slots_[step->target] = {reinterpret_cast<double*>(next), -1};
        next += array_bytes<V>(job.n);
        each_chunk<V>(0, job.n, [&](Chunk chunk) { execute(step, step + 1, chunk); });
      } else {
        execute(step, step + 1, {0, kChunk});
      }
    }
  }

  const Traits& traits() const { return program_.traits; }
  bool is_quadratic() const { return is_quadratic_; }
  bool has(Routine routine) const { return entry(routine).results[0] >= 0; }

  Results run(Routine routine, Chunk chunk, Values x, Values other = {}) const {
    slots_[0].data = const_cast<double*>(x.data), slots_[1].data = const_cast<double*>(other.data);
    const Entry& chosen = entry(routine);
    execute(code_ + chosen.begin, code_ + chosen.end, chunk);
    auto result = [&](int i) {
      return chosen.results[i] < 0 ? Values{} : in(chosen.results[i], chunk);
    };
    return {result(0), result(1), result(2)};
  }

 private:
  struct Slot {
    double* data;
    int64_t mask;  // 0 if it holds one chunk, and all ones if it holds the whole tile
  };

  const Entry& entry(Routine routine) const { return program_.entries[static_cast<int>(routine)]; }
  JAXLAC_INLINE Values in(int64_t slot, Chunk chunk) const {
    return slots_[slot].data + (chunk.at & slots_[slot].mask);
  }

  template <class T>
  void fill(int64_t slot, T vector) {
    for (int j = 0; j < kChunk; ++j) write(slots_[slot].data + j * kWidth, vector);
  }

  template <class V, class T>
  void bind(int64_t slot, Broadcast<T> column, int64_t n) {
    if (!column.mask) return fill(slot, VecInt(read<Int<V>>(column.data)));
    pad<V>(column.data, n);
    slots_[slot] = {reinterpret_cast<double*>(column.data), -1};
  }

  __attribute__((noinline)) void execute(const Instruction* step, const Instruction* end,
                                         Chunk chunk) const {
    for (; step != end; ++step) execute(*step, chunk);
  }

  JAXLAC_INLINE void execute(const Instruction& step, Chunk chunk) const {
    double* const target = const_cast<double*>(in(step.target, chunk).data);
    const Values first = in(step.a, chunk), second = in(step.b, chunk);
    const int count = chunk.count;
#define JAXLAC_VECTORS(op, formula)                           \
  case Op::op:                                                \
    for (int j = 0; j < count; ++j) {                         \
      [[maybe_unused]] const Vec a = first[j], b = second[j]; \
      write(target + j * kWidth, Vec(formula));               \
    }                                                         \
    return;
#define JAXLAC_LANES(op, function)                                                  \
  case Op::op:                                                                      \
    for (int i = 0; i < count * kWidth; ++i) target[i] = ::function(first.data[i]); \
    return;
    switch (step.op) {
      JAXLAC_FORMULAS(JAXLAC_VECTORS)
      JAXLAC_LIBRARY_CALLS(JAXLAC_LANES)
      JAXLAC_VECTORS(kPow, small_powers_ ? pow(a, b) : any_pow(a, b))
      JAXLAC_LANES(kLgamma, jaxlac::log_gamma)
      case Op::kSelect: {
        const Values third = in(step.c, chunk);
        for (int j = 0; j < count; ++j)
          write(target + j * kWidth, select(first[j] != 0.0, second[j], third[j]));
        return;
      }
      case Op::kRank:
        return (is_double_ ? rank<double> : rank<float>)(target, addresses(first), rows_of(step.a),
                                                         second.data, count * kWidth);
      case Op::kTake:
        return (is_double_ ? take<double> : take<float>)(target, addresses(first), rows_of(step.a),
                                                         second, count);
    }
#undef JAXLAC_VECTORS
#undef JAXLAC_LANES
  }

  static const int64_t* addresses(Values table) {
    return reinterpret_cast<const int64_t*>(table.data);
  }
  int64_t rows_of(int64_t slot) const { return table_rows_[slot - kArguments]; }

  const Program& program_;
  const bool is_double_, small_powers_, is_quadratic_;
  const int64_t* table_rows_;
  const Instruction* code_;
  Slot* slots_;
};

}  // namespace
}  // namespace jaxlac
