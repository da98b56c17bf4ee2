// What the FFI handler hands to a kernel.
//
// Python declares every enumeration, constant and limit here too, most of them in ../calls.py.
// tests/backends/cpu/test_boundary.py fails when the two sides differ.
#pragma once

#include <cstddef>
#include <cstdint>

namespace jaxlac {

// clang-format off
enum class Operation {
  kProject, kSolve, kRefine, kCheck, kAdvance, kSettle, kBlockRatio, kRunningSum, kMisfit
};

// A program's parameters are numbered on from kCount.
enum class Operand {
  kLower, kUpper, kPrefixLower, kPrefixUpper, kTotal,
  kCenter, kWeights, kValid,
  kTrial, kLow, kHigh, kFlags, kY, kRate, kGap, kRound,
  kLevel, kLeft, kRight, kPins, kTerms, kActive,
  kCount
};

enum class Result {
  kY, kLevel, kSlope, kTrial, kLow, kHigh, kRatio, kSums,  // n floats a row
  kActive, kFlags,                                         // n bytes
  kMisfit, kValue, kResidual,                              // one float
  kStatus, kSteps,                                         // one int32
  kCount
};

// What a cost's program is made of, and what it can be asked: see ../../programs/.
enum class Op : int64_t {
  kAdd, kSub, kMul, kDiv, kMax, kMin, kLt, kLe, kEq, kNe, kSelect,
  kSingle, kNeg, kAbs, kSign, kFloor, kSqrt, kExp, kExpm1, kLog, kLog1p, kPow,
  kErf, kErfc, kNormalQuantile, kLowerGamma, kUpperGamma, kLgamma,
  kCbrt, kSin, kCos, kTan, kAsin, kAcos, kAtan, kAsinh, kAcosh, kAtanh,
  kRank, kTake
};

enum class Routine { kSlope, kBend, kTangent, kInverse, kGuess, kJudge, kChange, kCount };
// clang-format on

// The statuses that the kernel gives.
constexpr int64_t kOk = 0, kInfeasible = 1, kUnbounded = 2, kInvalid = 3, kNotConvex = 4,
                  kNotFinite = 5, kMaxSteps = 6, kNoMemory = 7, kInaccurate = 8;
// The bits of an active set, and the outcomes of a search.
constexpr int64_t kFree = 0, kAtLower = 1, kAtUpper = 2, kOnKink = 3;
constexpr int64_t kPinLower = 4, kPinUpper = 8, kLowBits = 3, kPinBits = 12;
constexpr int64_t kLive = 0, kSolved = 1, kTangent = 2, kCollapsed = 3;

constexpr int64_t kMaxBatchAxes = 32, kMaxParameters = 64, kArguments = 2, kMaxResults = 3;
constexpr int64_t kProbes = 9, kMaxIterations = 200, kMeanRounds = 16;

// clang-format off
struct Limits {
  // For the levels' dtype,
  double sum_tolerance, tangent_tolerance, grain, ulp, tiny, faded, largest;
  // and for the data's.
  double eps, bound_slack, kink_margin, squeeze, faint, reach, horizon;
  double last_step_ulps, confirmed_ulps, free_rounds, max_rounds, least_share, remote;
};
// clang-format on

struct Traits {
  int64_t stepped, lattice, whole, may_kink, may_have_poles, may_jump, spot_checked;
};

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

struct Job {
  Operation operation;
  bool is_double;
  Limits limits;
  const Program* program;
  int64_t n, rows, batch_axes, batch[kMaxBatchAxes];
  Input inputs[static_cast<int>(Operand::kCount) + kMaxParameters];  // null data if not given
  char* outputs[static_cast<int>(Result::kCount)];  // dense; null where the caller wants none
};

// One build of kernel.cc.
struct Kernel {
  int64_t (*lanes)(const Job&);  // how many rows it takes at a time
  size_t (*scratch_bytes)(const Job&);
  // Null scratch means that there was no memory: the rows are then marked as failed.
  void (*run)(const Job&, int64_t begin, int64_t end, void* scratch);
};

extern const Kernel baseline_kernel, avx2_kernel, avx512_kernel;

}  // namespace jaxlac
