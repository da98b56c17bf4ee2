// What the FFI handler hands to a kernel. The constants mirror ../interface.py and Status.
#pragma once

#include <cstddef>
#include <cstdint>

namespace jaxlac {

enum Operation : int64_t { kSolve, kRefine, kCheck, kAdvance, kSettle, kBlockRatio };
enum Family : int64_t { kQuadratic, kPower, kPole, kExponential };

constexpr int64_t kOk = 0, kInfeasible = 1, kUnbounded = 2, kInvalid = 3, kMaxSteps = 6,
                  kNoMemory = 7;
constexpr int64_t kFree = 0, kAtLower = 1, kAtUpper = 2, kOnKink = 3;
constexpr int64_t kPinLower = 4, kPinUpper = 8, kLowBits = 3, kPinBits = 12;
constexpr int64_t kLive = 0, kSolved = 1, kTangent = 2, kCollapsed = 3;

// The tolerances of jaxlac/_rounding.py, in the order that native.py lists them.
struct Limits {
  double sum_tolerance, tangent_tolerance, grain, tiny, largest;  // in the levels' dtype
  double bound_slack, horizon;                                    // in the data's
  double free_rounds, max_rounds;
};

constexpr int kMaxOperands = 13, kMaxResults = 5, kMaxBatchAxes = 32;

// An array whose axes each have the job's length or length 1.
struct Operand {
  const char* data;
  bool varies;                     // along the last axis
  int64_t strides[kMaxBatchAxes];  // in bytes; 0 on a shared axis
};

struct Job {
  Operation operation;
  Family family;
  bool has_total, is_double;
  Limits limits;
  int64_t n, rows, batch_axes, batch[kMaxBatchAxes];
  Operand operands[kMaxOperands];
  char* results[kMaxResults];  // dense; null where the caller wants none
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
