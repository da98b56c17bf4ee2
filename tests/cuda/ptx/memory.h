// The memory that a block sees, with a check of each access.
#pragma once

#include "program.h"

namespace ptx {

// Any address but a shared one is the host's own.
class GlobalMemory {
 public:
  explicit GlobalMemory(std::vector<Buffer> buffers) : buffers_(std::move(buffers)) {}

  char* at(uint64_t address, size_t bytes) {
    for (size_t tried = 0; tried < buffers_.size();
         ++tried, latest_ = (latest_ + 1) % buffers_.size()) {
      const Buffer& buffer = buffers_[latest_];
      const uint64_t offset = address - uint64_t(buffer.data);
      if (offset < buffer.bytes && offset + bytes <= buffer.bytes)
        return reinterpret_cast<char*>(address);
    }
    throw Fault("an access out of bounds");
  }

 private:
  std::vector<Buffer> buffers_;
  size_t latest_ = 0;
};

// Two threads race if they touch one byte with no barrier between, and one of them writes.
class SharedMemory {
 public:
  explicit SharedMemory(size_t bytes) : bytes_(bytes), uses_(bytes) {}

  char* at(uint64_t address, size_t bytes, int thread, bool writes) {
    if (address + bytes > bytes_.size()) throw Fault("an access out of bounds");
    for (Use* use = &uses_[address]; use != &uses_[address] + bytes; ++use) {
      if (use->barriers != barriers_) *use = {barriers_, kNobody, kNobody, use->is_written};
      auto is_other = [&](int who) { return who != kNobody && who != thread; };
      if (is_other(use->writer) || (writes && is_other(use->reader))) throw Fault("a race");
      if (writes) use->writer = thread, use->is_written = true;
      else use->reader = is_other(use->reader) ? kSeveral : thread;
      if (!use->is_written)
        throw Fault("a read of shared memory that no thread has written, or a race");
    }
    return &bytes_[address];
  }

  void pass_barrier() { ++barriers_; }

 private:
  static constexpr int kNobody = -1, kSeveral = -2;
  struct Use {
    int barriers = 0;  // that had been passed when `writer` and `reader` were noted
    int writer = kNobody, reader = kNobody;
    bool is_written = false;
  };

  std::vector<char> bytes_;
  std::vector<Use> uses_;
  int barriers_ = 0;
};

}  // namespace ptx
