// A module, as the parser leaves it.
#pragma once

#include <algorithm>
#include <array>
#include <map>
#include <string_view>
#include "ptx.h"

namespace ptx {

// A register, in each thread of a warp. Narrower values are in the low bits.
using Lanes = std::array<uint64_t, kWarp>;
// A bit for each thread of a warp.
using Mask = uint32_t;
constexpr Mask kAllLanes = ~Mask{0};

// The register that holds the carry flag.
constexpr int kCarry = 0;

struct Type {
  char kind = 0;  // 'b', 's', 'u' or 'f'
  int bits = 0;   // 1 for a predicate
};

// An instruction of the first kind has a `compute` function.
enum class Kind {
  kCompute,
  kLoad,
  kStore,
  kShuffle,
  kVote,
  kBarrier,
  kBranch,
  kCall,
  kReturn,
  kTrap
};

struct Instruction {
  using Compute = void (*)(const Instruction&, Lanes* registers, Mask active);

  Kind kind = Kind::kCompute;
  Compute compute = nullptr;
  Type type, source_type;  // only `cvt` has the second
  int guard = -1;          // the register of the predicate, if there is one
  bool guard_negated = false, source_negated = false;
  bool is_shared = false;  // whether its address is in shared memory
  bool is_approximate = false;
  // Registers, the result first. An operand has several if it is a vector, or a value and a flag.
  std::vector<std::vector<int>> operands;
  std::array<int, 5> first = {};   // the first register of each operand
  int64_t offset = 0;              // added to the address
  int target = -1;                 // of a branch or a call
  int reconvergence = -1;          // the first instruction that both ways of a branch must reach
  std::vector<std::string> words;  // the opcode, then its modifiers
  std::string text;
  size_t place = 0;  // of the text in the module

  bool has(std::string_view word) const {
    return std::find(words.begin(), words.end(), word) != words.end();
  }
};

// A register whose value is given at the start. Constants and addresses are held in such registers.
struct Given {
  enum Source { kConstant, kLocalAddress, kParameter, kThread, kLane, kThreads, kBlock } source;
  uint64_t value = 0;  // the constant, or the offset in the thread's local memory

  bool operator<(const Given& other) const {
    return std::pair(source, value) < std::pair(other.source, other.value);
  }
};

struct Program {
  std::vector<Instruction> code;  // of all functions; each returns to `code.size()`
  int entry = 0, registers = kCarry + 1;
  std::map<Given, int> given;
  unsigned most_threads = 1024;
  size_t local_bytes = 0, shared_bytes = 0, parameter_bytes = 0;
  std::vector<std::vector<uint8_t>> tables;  // the module's global variables
};

template <class Visit>
inline void each_lane(Mask mask, Visit visit) {
  if (mask == kAllLanes)
    for (int lane = 0; lane < kWarp; ++lane) visit(lane);
  else
    for (; mask; mask &= mask - 1) visit(__builtin_ctz(mask));
}

// The low bits of a register as a 64-bit number, with its sign if the type has one.
inline uint64_t extended(uint64_t value, Type type) {
  const int unused = 64 - type.bits;
  return type.kind == 's' ? int64_t(value << unused) >> unused : value << unused >> unused;
}

// Null if the instruction is not known.
Instruction::Compute compute_function(const Instruction& instruction);
void find_reconvergence(std::vector<Instruction>& code);

}  // namespace ptx
