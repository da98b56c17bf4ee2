// An interpreter of PTX, for the instructions that NVRTC makes of our kernels. It runs a warp's
// threads in lockstep, and counts the instructions that a GPU would issue.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

namespace ptx {

constexpr int kWarp = 32;

// A race in shared memory, an access that is misaligned or out of bounds, threads that diverge at a
// shuffle or barrier, or an instruction that is not known.
using Fault = std::runtime_error;

struct Program;

// Memory that a kernel may touch.
struct Buffer {
  const void* data;
  size_t bytes;
};

struct Launch {
  unsigned blocks, threads;
  const void* parameter;
  std::vector<Buffer> buffers;
  uint64_t seed;  // decides the order of blocks and of warps
  int ulps;       // by how much an `approx` instruction may be off
};

struct Counts {
  uint64_t instructions = 0;  // one for each warp, however many of its threads take part
  uint64_t barriers = 0;      // one for each block
  uint64_t warps = 0;
};

// The module must have one kernel, with one parameter.
std::shared_ptr<const Program> parse(const std::string& text);
unsigned most_threads(const Program& program);
size_t parameter_bytes(const Program& program);
void run(const Program& program, const Launch& launch, Counts& counts);

}  // namespace ptx
