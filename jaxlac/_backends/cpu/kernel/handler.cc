// The FFI handler: describes the job, picks the instruction set, and shares rows among threads.
#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <vector>

#include "describe.h"

namespace jaxlac {
namespace {

// Waking a thread costs about as much as solving this many coordinates.
constexpr int64_t kChunkElements = 4096;
// More chunks even out the threads' work, but each starts without prefetched rows.
constexpr int64_t kChunksAThread = 12;
// A thread keeps its scratch between calls up to this size: fresh pages cost as much as a round.
constexpr size_t kKeptScratchBytes = size_t{320} << 20;

const Kernel* find_kernel(const char* name) {
#if defined(JAXLAC_X86)
  if (!std::strcmp(name, "avx512") && __builtin_cpu_supports("avx512f") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512bw"))
    return &avx512_kernel;
  if (!std::strcmp(name, "avx2") && __builtin_cpu_supports("avx2")) return &avx2_kernel;
#endif
  return std::strcmp(name, "baseline") ? nullptr : &baseline_kernel;
}

std::atomic<const Kernel*> selected_kernel = &baseline_kernel;

class Scratch {
 public:
  ~Scratch() { release(); }

  // Null if there is no memory.
  void* reserve(size_t bytes) {
    if (bytes > bytes_) {
      release();
      data_ = std::aligned_alloc(64, (bytes + 63) / 64 * 64);
      bytes_ = data_ ? bytes : 0;
    }
    return data_;
  }

  void trim() {
    if (bytes_ > kKeptScratchBytes) release();
  }

 private:
  void release() {
    std::free(data_);
    data_ = nullptr, bytes_ = 0;
  }

  void* data_ = nullptr;
  size_t bytes_ = 0;
};

thread_local Scratch scratch;

// A Program and all that follows it. Only kSolve has one.
using Words = ffi::Span<const int64_t>;

// Threads take chunks of parts until none is left. The last chunk done, not the last thread to
// wake, completes the call.
struct SharedWork {
  SharedWork(const Job& given, Words words, const Kernel& kernel, const Plan& plan, int64_t chunk,
             int64_t chunks)
      : job(given),
        program(words.begin(), words.end()),
        notes(plan.needs_notes ? job.rows : 0),
        kernel(kernel),
        plan(plan),
        chunk(chunk),
        done(chunks) {
    job.program = reinterpret_cast<const Program*>(program.data()), job.notes = notes.data();
  }

  void work() {
    const int64_t parts = job.rows * plan.parts_a_row;
    for (int64_t begin; (begin = next_part.fetch_add(chunk)) < parts; done.CountDown())
      kernel.run(job, begin, std::min(begin + chunk, parts), scratch.reserve(plan.scratch_bytes));
    scratch.trim();
  }

  Job job;
  const std::vector<int64_t> program;  // the work may outlive the call's attributes
  std::vector<RowNote> notes;
  const Kernel& kernel;
  const Plan plan;
  const int64_t chunk;
  std::atomic<int64_t> next_part = 0;
  ffi::CountDownPromise done;
};

ffi::Future handle(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets rets,
                   int64_t operation, int64_t n, Names operands, Names results,
                   ffi::Span<const double> limits, Words program) {
  Job job;
  job.operation = Operation(operation), job.n = n;
  std::memcpy(&job.limits, limits.begin(), sizeof job.limits);
  job.program = reinterpret_cast<const Program*>(program.begin());
  describe(job, args, operands, rets, results);

  const Kernel& kernel = *selected_kernel;
  const Plan plan = kernel.plan(job);
  const int64_t parts = job.rows * plan.parts_a_row,
                least = plan.together * job.n / plan.parts_a_row;
  const int64_t fair =
      parts / (plan.together * kChunksAThread * std::max<int64_t>(1, pool.num_threads()));
  const int64_t chunk = plan.together * std::max<int64_t>({1, kChunkElements / least, fair});
  const int64_t chunks = (parts + chunk - 1) / chunk;
  if (chunks <= 1) {
    std::vector<RowNote> notes(plan.needs_notes ? job.rows : 0);
    job.notes = notes.data();
    kernel.run(job, 0, parts, scratch.reserve(plan.scratch_bytes));
    scratch.trim();
    ffi::Promise promise;
    ffi::Future future(promise);
    promise.SetAvailable();
    return future;
  }

  const auto shared = std::make_shared<SharedWork>(job, program, kernel, plan, chunk, chunks);
  ffi::Future future(shared->done);
  for (int64_t thread = 1; thread < std::min(chunks, pool.num_threads()); ++thread)
    pool.Schedule([shared] { shared->work(); });
  shared->work();
  return future;
}

XLA_FFI_DEFINE_HANDLER(handler, handle,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .RemainingArgs()
                           .RemainingRets()
                           .Attr<int64_t>("operation")
                           .Attr<int64_t>("n")
                           .Attr<Names>("operands")
                           .Attr<Names>("results")
                           .Attr<ffi::Span<const double>>("limits")
                           .Attr<Words>("program"));

}  // namespace

JAXLAC_EXPORT XLA_FFI_Error* jaxlac_handler(XLA_FFI_CallFrame* frame) { return handler(frame); }

// Selects the named instruction set if this build and this processor have it.
JAXLAC_EXPORT bool jaxlac_select(const char* name) {
  const Kernel* kernel = find_kernel(name);
  if (kernel) selected_kernel = kernel;
  return kernel;
}

JAXLAC_EXPORT int jaxlac_ffi_major() { return XLA_FFI_API_MAJOR; }
JAXLAC_EXPORT int jaxlac_ffi_minor() { return XLA_FFI_API_MINOR; }

}  // namespace jaxlac
