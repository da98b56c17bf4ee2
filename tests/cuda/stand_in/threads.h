// An emulator of warps and blocks. Each thread is a fibre, and runs until it must meet others.
#pragma once

#include <cstdint>

namespace emulator {

struct Place {
  unsigned x;
};
extern Place threadIdx, blockIdx, blockDim;

enum class Meeting { kShuffle, kVote, kBarrier, kExit };

// `site` tells calls apart. A shuffle gives lane `source`'s value; the others give the OR of all.
unsigned meet(Meeting kind, const char* site, unsigned mask, unsigned value, int source);

// Blocks, warps and lanes run in an order that the seed decides. Returns what went wrong, or null.
const char* run(void (*kernel)(void*), void* parameter, unsigned blocks, unsigned threads,
                uint64_t seed);

}  // namespace emulator
