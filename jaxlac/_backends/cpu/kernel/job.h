// What the FFI handler hands to a kernel.
//
// Python declares every enumeration, constant and limit here too, most of them in ../calls.py.
// tests/backends/cpu/test_boundary.py fails when the two sides differ.
#pragma once

#include <cstddef>
#include <cstdint>

namespace jaxlac {

// The first four solve the family of that name.
enum class Operation {
  kQuadratic,
  kPower,
  kPole,
  kExponential,
  kRefine,
  kCheck,
  kAdvance,
  kSettle,
  kBlockRatio,
  kRunningSum,
  kMisfit
};

// clang-format off
enum class Operand {
  kLower, kUpper, kPrefixLower, kPrefixUpper, kTotal,
  kCenter, kWeights, kLinear, kScale, kExponent, kPole, kUnderage, kOverage,
  kTrial, kLow, kHigh, kFlags, kY, kRate, kGap, kRound,
  kLevel, kLeft, kRight, kPins, kTerms, kActive,
  kCount
};

enum class Result {
  kY, kLevel, kTrial, kLow, kHigh, kRatio, kSums,  // n floats a row
  kActive, kFlags,                          // n bytes
  kMisfit,                                  // one float
  kStatus, kSteps,                          // one int32
  kCount
};
// clang-format on

// The statuses that the kernel gives.
constexpr int64_t kOk = 0, kInfeasible = 1, kUnbounded = 2, kInvalid = 3, kMaxSteps = 6,
                  kNoMemory = 7;
// The bits of an active set, and the outcomes of a search.
constexpr int64_t kFree = 0, kAtLower = 1, kAtUpper = 2, kOnKink = 3;
constexpr int64_t kPinLower = 4, kPinUpper = 8, kLowBits = 3, kPinBits = 12;
constexpr int64_t kLive = 0, kSolved = 1, kTangent = 2, kCollapsed = 3;

constexpr int64_t kMaxBatchAxes = 32;

struct Limits {
  double sum_tolerance, tangent_tolerance, grain, tiny, largest;  // in the levels' dtype
  double bound_slack, horizon, faint;                             // in the data's
  double confirmed_ulps, free_rounds, max_rounds;
};

// An array that is shared along each axis whose length is not the job's.
struct Input {
  const char* data;
  bool varies;                     // along the last axis
  int64_t strides[kMaxBatchAxes];  // in bytes; 0 on a shared axis
};

struct Job {
  Operation operation;
  bool has_total, is_double;
  Limits limits;
  int64_t n, rows, batch_axes, batch[kMaxBatchAxes];
  Input inputs[static_cast<int>(Operand::kCount)];  // only those that the operation takes are set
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
