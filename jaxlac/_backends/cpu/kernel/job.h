// What the FFI handler hands to a kernel. As in kernels/names.h, Python declares the same names.
#pragma once

#include <cstddef>
#include <cstdint>

namespace jaxlac {
using Scalar = double;
}

#include "kernels/names.h"

namespace jaxlac {

// What a cost's program is made of: see ../../programs/.
// clang-format off
enum class Op : int64_t {
  kAdd, kSub, kMul, kDiv, kMax, kMin, kLt, kLe, kEq, kNe, kSelect,
  kSingle, kRoundoff, kNeg, kAbs, kSign, kFloor, kSqrt, kExp, kExpm1, kLog, kLog1p, kPow,
  kErf, kErfc, kNormalQuantile, kLowerGamma, kUpperGamma, kLgamma,
  kCbrt, kSin, kCos, kTan, kAsin, kAcos, kAtan, kAsinh, kAcosh, kAtanh,
  kRank, kTake
};

// clang-format on

constexpr int64_t kMaxBatchAxes = 32, kMaxParameters = 64, kArguments = 2, kMaxResults = 3;
// Arguments take the first slots, then parameters, constants, and what is computed. The first
// `prepared` instructions need no argument: they run once, and each keeps a slot of its own.
struct Instruction {
  Op op;
  int64_t target, a, b, c;
};

// A routine's instructions, and the slots of its results. A missing one has no first result: -1.
struct Entry {
  int64_t begin, end, results[kMaxResults];
};

// In memory it is followed by each parameter's count of rows if it is a table and otherwise 0, by
// the constants, and by the instructions.
struct Program {
  Traits traits;
  int64_t parameters, constants, prepared, slots;
  Entry entries[static_cast<int>(Routine::kCount)];
};

// An array that is shared along each axis whose length is not the job's.
struct Input {
  const char* data;
  int64_t length;                  // of the last axis
  int64_t strides[kMaxBatchAxes];  // in bytes; 0 on a shared axis
};

// What the pieces of a row have come to. Several threads may write to it.
struct RowNote {
  int32_t parts_done, rounds, refused;
};

// Coordinates [begin, end) of a row, which make a projection of their own.
struct Piece {
  int64_t row;
  int32_t begin, end;
  double origin, total;  // the row's sums before it and at its end; the second is NaN if free
  int64_t side;          // the bound that pins that end, or kFree at the end of the row
};

struct Job {
  Operation operation;
  bool is_double;
  Limits limits;
  const Program* program;
  int64_t n, rows, batch_axes, batch[kMaxBatchAxes];
  Input inputs[static_cast<int>(Operand::kCount) + kMaxParameters];  // null data if not given
  char* outputs[static_cast<int>(Result::kCount)];  // dense; null where the caller wants none
  RowNote* notes;  // one of zeros for each row, if the plan asks for them
};

// A job's parts are independent. Each is a row, or a span of one.
struct Plan {
  int64_t parts_a_row;
  int64_t together;  // how many parts it takes to fill the lanes
  bool needs_notes;
  size_t scratch_bytes;
};

// One build of kernel.cc.
struct Kernel {
  Plan (*plan)(const Job&);
  // Null scratch means that there was no memory: the rows are then marked as failed.
  void (*run)(const Job&, int64_t begin, int64_t end, void* scratch);
};

// Takes a tile's worth of rows, or of pieces of rows, and returns a bit for each that it has
// solved.
using Attempt = uint32_t(const Job&, const Piece*, int count, bool whole, void* scratch);

Attempt baseline_single, avx2_single, avx512_single;
extern const Kernel baseline_kernel, avx2_kernel, avx512_kernel;

}  // namespace jaxlac
