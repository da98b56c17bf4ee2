// Running a launch: block by block, and in a block each warp in turn up to the next barrier.
#include <cfenv>
#include <cstring>
#include <numeric>
#include <random>
#include "memory.h"

namespace ptx {
namespace {

// Some threads of a warp, which run together from `next` until they reach `end`.
struct Path {
  int next, end;
  Mask lanes;
};

// A GPU's special function units round differently from the C library. So a float32 that is not a
// round number is moved by up to `ulps`, in a way that its own bits decide.
uint64_t roughly(uint64_t bits, int ulps) {
  if (!__builtin_isnormal(__builtin_bit_cast(float, uint32_t(bits))) || !(bits & 0xfff))
    return bits;
  return bits + (bits * 0x9e3779b97f4a7c15 >> 40) % (2 * ulps + 1) - ulps;
}

struct Block {
  const Program& program;
  const Launch& launch;
  unsigned number;
  GlobalMemory& global;
  SharedMemory shared;
  Counts& counts;
};

class Warp {
 public:
  Warp(Block& block, int number, Lanes* registers, char* local)
      : block_(block), first_thread_(number * kWarp), registers_(registers) {
    paths_.push_back({block.program.entry, exit(), kAllLanes});
    for (const auto& [given, index] : block.program.given)
      for (int lane = 0; lane < kWarp; ++lane)
        registers[index][lane] = value_of(given, lane, local + lane * block.program.local_bytes);
  }

  // Returns the barrier at which it waits, or null if it has finished.
  const Instruction* run() {
    while (!paths_.empty()) {
      Path& path = paths_.back();
      if (path.next == path.end || path.next == exit()) {
        paths_.pop_back();
        continue;
      }
      const Instruction& step = block_.program.code[path.next++];
      ++block_.counts.instructions;
      try {
        execute(step,
                step.guard < 0 ? path.lanes : path.lanes & holds(step.guard, step.guard_negated));
      } catch (const Fault& fault) {
        throw Fault(fault.what() + (" at " + step.text));
      }
      if (step.kind == Kind::kBarrier) return &step;
    }
    return nullptr;
  }

  Mask holds(int predicate, bool negated) const {
    Mask found = 0;
    for (int lane = 0; lane < kWarp; ++lane) found |= Mask(registers_[predicate][lane] & 1) << lane;
    return negated ? ~found : found;
  }

  void set(int index, uint64_t value) { registers_[index].fill(value); }

 private:
  int exit() const { return block_.program.code.size(); }

  uint64_t value_of(Given given, int lane, char* local) const {
    switch (given.source) {
      case Given::kLocalAddress: return uint64_t(local) + given.value;
      case Given::kParameter: return uint64_t(block_.launch.parameter);
      case Given::kThread: return first_thread_ + lane;
      case Given::kLane: return lane;
      case Given::kThreads: return block_.launch.threads;
      case Given::kBlock: return block_.number;
      default: return given.value;
    }
  }

  void execute(const Instruction& step, Mask active) {
    switch (step.kind) {
      case Kind::kCompute: return compute(step, active);
      case Kind::kLoad:
      case Kind::kStore: return access(step, active);
      case Kind::kShuffle: return require_all(step, active), shuffle(step);
      case Kind::kVote: return require_all(step, active), vote(step);
      case Kind::kBarrier: return require_all(step, active);
      case Kind::kBranch: return branch(step, step.target, active);
      case Kind::kReturn: return branch(step, exit(), active);
      case Kind::kCall: return paths_.push_back({step.target, exit(), active});
      case Kind::kTrap:
        if (active) throw Fault("a trap");
    }
  }

  void compute(const Instruction& step, Mask active) {
    step.compute(step, registers_, active);
    if (!step.is_approximate || step.type.bits != 32) return;
    Lanes& result = registers_[step.first[0]];
    each_lane(active, [&](int lane) { result[lane] = roughly(result[lane], block_.launch.ulps); });
  }

  void branch(const Instruction& step, int target, Mask taking) {
    const Path path = paths_.back();
    if (taking == path.lanes) paths_.back().next = target;
    if (taking == path.lanes || !taking) return;
    if (step.has("uni")) throw Fault("threads diverged");
    paths_.back().next = step.reconvergence;
    paths_.push_back({path.next, step.reconvergence, path.lanes & ~taking});
    paths_.push_back({target, step.reconvergence, taking});
  }

  void access(const Instruction& step, Mask active) {
    const bool writes = step.kind == Kind::kStore;
    const std::vector<int>& values = step.operands[writes];
    const size_t each = step.type.bits / 8, bytes = each * values.size();
    each_lane(active, [&](int lane) {
      const uint64_t address = registers_[step.first[!writes]][lane] + step.offset;
      if (address & (bytes - 1)) throw Fault("a misaligned access");
      char* place = step.is_shared
                        ? block_.shared.at(uint32_t(address), bytes, first_thread_ + lane, writes)
                        : block_.global.at(address, bytes);
      for (const int index : values) {
        uint64_t& value = registers_[index][lane];
        if (writes) std::memcpy(place, &value, each);
        else std::memcpy(&value, place, each), value = extended(value, step.type);
        place += each;
      }
    });
  }

  // The last operand of a shuffle or a vote names the threads that take part.
  void require_all(const Instruction& step, Mask active) const {
    if (active != kAllLanes) throw Fault("threads diverged");
    if (step.kind == Kind::kBarrier) return;
    for (const uint64_t named : registers_[step.operands.back()[0]])
      if (Mask(named) != kAllLanes) throw Fault("only part of a warp is named");
  }

  // The third source gives the size of the groups within which lanes are counted, and their limit.
  void shuffle(const Instruction& step) {
    const Lanes given = registers_[step.first[1]];
    const bool by_index = step.has("idx"), up = step.has("up");
    if (!by_index && !up && !step.has("down")) throw Fault("an unknown shuffle");
    for (int lane = 0; lane < kWarp; ++lane) {
      const int b = registers_[step.first[2]][lane] & 31, c = registers_[step.first[3]][lane];
      const int group = c >> 8 & 31, limit = (lane & group) | (c & 31 & ~group);
      const int source = by_index ? (lane & group) | (b & ~group) : up ? lane - b : lane + b;
      const bool is_inside = up ? source >= limit : source <= limit;
      registers_[step.first[0]][lane] = given[is_inside ? source : lane];
      if (step.operands[0].size() > 1) registers_[step.operands[0][1]][lane] = is_inside;
    }
  }

  void vote(const Instruction& step) {
    const Mask found = holds(step.first[1], step.source_negated);
    if (!step.has("ballot") && !step.has("any")) throw Fault("an unknown vote");
    set(step.first[0], step.has("ballot") ? found : found != 0);
  }

  Block& block_;
  int first_thread_;
  Lanes* registers_;
  std::vector<Path> paths_;
};

void run_block(Block& block, std::vector<Warp>& warps, std::mt19937_64& random) {
  std::vector<int> order(warps.size());
  std::iota(order.begin(), order.end(), 0);
  while (true) {
    std::shuffle(order.begin(), order.end(), random);
    const Instruction* const barrier = warps[order[0]].run();
    for (size_t i = 1; i < order.size(); ++i)
      if (warps[order[i]].run() != barrier) throw Fault("warps diverged at a barrier");
    if (!barrier) return;
    ++block.counts.barriers, block.shared.pass_barrier();
    if (!barrier->has("red")) continue;
    if (!barrier->has("or")) throw Fault("an unknown reduction at " + barrier->text);
    bool found = false;
    for (const Warp& warp : warps)
      found |= warp.holds(barrier->operands.back()[0], barrier->source_negated) != 0;
    for (Warp& warp : warps) warp.set(barrier->first[0], found);
  }
}

// XLA's threads flush subnormal numbers to zero, and a GPU does not.
struct DefaultFloatingPoint {
  std::fenv_t outer;
  DefaultFloatingPoint() { std::fegetenv(&outer), std::fesetenv(FE_DFL_ENV); }
  ~DefaultFloatingPoint() { std::fesetenv(&outer); }
};

}  // namespace

void run(const Program& program, const Launch& launch, Counts& counts) {
  if (launch.threads % kWarp) throw Fault("a block must have whole warps");
  const DefaultFloatingPoint environment;
  const size_t count = launch.threads / kWarp;
  // As on a GPU, registers start with whatever was left in them. The caller runs one launch at a
  // time.
  static std::vector<Lanes> registers;
  Lanes junk;
  junk.fill(0xfdfdfdfdfdfdfdfd);
  registers.resize(std::max(registers.size(), count * program.registers), junk);
  std::vector<char> local(launch.threads * program.local_bytes, char(junk[0]));

  std::vector<Buffer> buffers = launch.buffers;
  buffers.push_back({launch.parameter, program.parameter_bytes}),
      buffers.push_back({local.data(), local.size()});
  for (const auto& table : program.tables) buffers.push_back({table.data(), table.size()});
  GlobalMemory global(buffers);

  std::mt19937_64 random(launch.seed);
  std::vector<unsigned> order(launch.blocks);
  std::iota(order.begin(), order.end(), 0), std::shuffle(order.begin(), order.end(), random);
  for (const unsigned number : order) {
    Block block = {program, launch, number, global, SharedMemory(program.shared_bytes), counts};
    std::vector<Warp> warps;
    for (size_t i = 0; i < count; ++i)
      warps.emplace_back(block, i, &registers[i * program.registers],
                         &local[i * kWarp * program.local_bytes]);
    run_block(block, warps, random);
    counts.warps += count;
  }
}

}  // namespace ptx
