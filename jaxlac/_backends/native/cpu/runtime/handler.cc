// The FFI handler: describes the job, picks the instruction set, and shares rows among threads.
#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <vector>
#include "cpu/runtime/kernel.h"
#include "common/fill_job.h"

namespace jaxlac {
namespace {

// Waking a thread costs about as much as solving this many coordinates.
constexpr int64_t kTaskElements = 4096;
// More tasks balance the threads better, but each starts with a cold cache.
constexpr int64_t kTasksPerThread = 12;
// A thread keeps its scratch between calls up to this size: fresh pages cost as much as a round.
constexpr size_t kKeptScratchBytes = size_t{640} << 20;

const Kernel* find_kernel(const char* name) {
#if defined(JAXLAC_HAS_avx512)
  if (!std::strcmp(name, "avx512") && __builtin_cpu_supports("avx512f") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512bw"))
    return &avx512_kernel;
#endif
#if defined(JAXLAC_HAS_avx2)
  if (!std::strcmp(name, "avx2") && __builtin_cpu_supports("avx2")) return &avx2_kernel;
#endif
#if defined(JAXLAC_HAS_baseline)
  if (!std::strcmp(name, "baseline")) return &baseline_kernel;
#endif
  return nullptr;
}

// Python selects one before it registers the handler.
std::atomic<const Kernel*> selected_kernel = nullptr;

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

// For kSolve, a Program and all that follows it. For kSolveStore, a StoreLayout and two of those.
// For kSolveQuadraticStore, the bytes of scratch for a row.
using Words = ffi::Span<const int64_t>;

// Threads take tasks of several parts until none is left. The call completes when the last task is
// done, without waiting for threads that have yet to wake.
struct SharedWork {
  SharedWork(const Job& given, Words words, const Kernel& kernel, const Partition& partition,
             int64_t task_size, int64_t tasks)
      : job(given),
        program(words.begin(), words.end()),
        progress(partition.needs_progress ? job.rows : 0),
        kernel(kernel),
        partition(partition),
        task_size(task_size),
        done(tasks) {
    job.program = reinterpret_cast<const Program*>(program.data()), job.progress = progress.data();
  }

  void work() {
    const int64_t parts = job.rows * partition.parts_per_row;
    for (int64_t begin; (begin = next_part.fetch_add(task_size)) < parts; done.CountDown())
      kernel.run(job, begin, std::min(begin + task_size, parts),
                 scratch.reserve(partition.scratch_bytes));
    scratch.trim();
  }

  Job job;
  const std::vector<int64_t> program;  // the work may outlive the call's attributes
  std::vector<RowProgress> progress;
  const Kernel& kernel;
  const Partition partition;
  const int64_t task_size;
  std::atomic<int64_t> next_part = 0;
  ffi::CountDownPromise done;
};

ffi::Future handle(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets rets,
                   int64_t operation, int64_t n, Names operands, Names results,
                   ffi::Span<const double> settings, Words program) {
  Job job;
  job.operation = Operation(operation), job.n = n;
  std::memcpy(&job.settings, settings.begin(), sizeof job.settings);
  job.program = reinterpret_cast<const Program*>(program.begin());
  fill_job(job, args, operands, rets, results);

  const Kernel& kernel = *selected_kernel;
  const Partition partition = kernel.partition(job);
  const int64_t parts = job.rows * partition.parts_per_row,
                least = partition.together * job.n / partition.parts_per_row;
  const int64_t fair =
      parts / (partition.together * kTasksPerThread * std::max<int64_t>(1, pool.num_threads()));
  const int64_t task_size =
      partition.together * std::max<int64_t>({1, kTaskElements / least, fair});
  const int64_t tasks = (parts + task_size - 1) / task_size;
  if (tasks <= 1) {
    std::vector<RowProgress> progress(partition.needs_progress ? job.rows : 0);
    job.progress = progress.data();
    kernel.run(job, 0, parts, scratch.reserve(partition.scratch_bytes));
    scratch.trim();
    ffi::Promise promise;
    ffi::Future future(promise);
    promise.SetAvailable();
    return future;
  }

  const auto shared =
      std::make_shared<SharedWork>(job, program, kernel, partition, task_size, tasks);
  ffi::Future future(shared->done);
  for (int64_t thread = 1; thread < std::min(tasks, pool.num_threads()); ++thread)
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
                           .Attr<ffi::Span<const double>>("settings")
                           .Attr<Words>("program"));

}  // namespace

JAXLAC_EXPORT XLA_FFI_Error* jaxlac_handler(XLA_FFI_CallFrame* frame) { return handler(frame); }

// Operation::kNearest, for NumPy's arrays. Returns whether there was memory.
JAXLAC_EXPORT bool jaxlac_nearest(int64_t count, int64_t size, const char* rows, const char* limits,
                                  const char* low, const char* high, char* result) {
  Job job = {};
  job.operation = Operation::kNearest, job.is_double = true, job.n = size + count + 1, job.rows = 1;
  auto give = [&](Operand name, const char* data, int64_t length) {
    job.inputs[static_cast<int>(name)] = {data, length, {}};
  };
  give(Operand::kTerms, rows, count * size), give(Operand::kSupply, limits, count);
  give(Operand::kLow, low, size), give(Operand::kHigh, high, size);
  job.outputs[static_cast<int>(Result::kY)] = result;
  const Kernel& kernel = *selected_kernel;
  void* const memory = scratch.reserve(kernel.partition(job).scratch_bytes);
  if (memory) kernel.run(job, 0, 1, memory);
  return memory;
}

// Selects the named instruction set if this build and this processor have it.
JAXLAC_EXPORT bool jaxlac_select(const char* name) {
  const Kernel* kernel = find_kernel(name);
  if (kernel) selected_kernel = kernel;
  return kernel;
}

// A hash of the sources that this library was built from.
JAXLAC_EXPORT const char* jaxlac_digest() { return JAXLAC_DIGEST; }
JAXLAC_EXPORT int jaxlac_ffi_major() { return XLA_FFI_API_MAJOR; }
JAXLAC_EXPORT int jaxlac_ffi_minor() { return XLA_FFI_API_MINOR; }

}  // namespace jaxlac
