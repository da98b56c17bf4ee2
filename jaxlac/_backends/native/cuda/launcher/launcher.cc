// The FFI handlers for an NVIDIA GPU. A module is loaded while XLA initialises a program, because
// loading may wait for the device. Running one only launches it, so it can be captured
// into a CUDA graph.
#include <cstring>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include "images.h"
#include "common/fill_job.h"

// After the constants that it uses.
#include "cuda/device/launch.h"

namespace jaxlac {
namespace {

// The limit on a kernel's parameters, and on a grid's first dimension.
constexpr int64_t kParameterWords = 4096 / 8, kMostBlocks = (int64_t{1} << 31) - 1;

class Runtime {
 public:
  Runtime(std::string driver, std::string nvrtc, const std::string& options, std::string cache)
      : driver_path_(driver), nvrtc_path_(nvrtc), cache_(cache) {
    std::istringstream lines(options);
    for (std::string line; std::getline(lines, line);) options_.push_back(line);
  }

  const Driver& driver() { return opened(driver_, driver_path_); }
  const Nvrtc& nvrtc() { return opened(nvrtc_, nvrtc_path_); }

  // `context` is the stream's, and is current. `key` is a digest of the source and its headers.
  CUfunc_st* function(CUctx_st* context, CUstream_st* stream, std::string_view key,
                      std::string_view source) {
    Loaded& loaded = entry(context, key);
    const std::lock_guard lock(loaded.mutex);
    if (!loaded.function) loaded.function = load(stream, std::string(key), std::string(source));
    return loaded.function;
  }

  int capability(int device) {
    int major, minor;
    JAXLAC_CALL(driver(), cuDeviceGetAttribute, &major, kCapabilityMajor, device);
    JAXLAC_CALL(driver(), cuDeviceGetAttribute, &minor, kCapabilityMinor, device);
    return 10 * major + minor;
  }

 private:
  // Each has its own lock, so that compiling one kernel does not hold up the others.
  struct Loaded {
    std::mutex mutex;
    CUfunc_st* function = nullptr;
  };

  template <class T>
  const T& opened(std::optional<T>& library, const std::string& path) {
    const std::lock_guard lock(mutex_);
    return library ? *library : library.emplace(path);
  }

  Loaded& entry(CUctx_st* context, std::string_view key) {
    const std::lock_guard lock(mutex_);
    return loaded_[{context, std::string(key)}];
  }

  CUfunc_st* load(CUstream_st* stream, const std::string& key, const std::string& source) {
    int capture, device;
    JAXLAC_CALL(driver(), cuStreamIsCapturing, stream, &capture);
    if (capture != kNotCapturing)
      throw Failure("the kernel cannot be loaded while its stream is captured");
    JAXLAC_CALL(driver(), cuCtxGetDevice, &device);
    const int target = capability(device);
    const std::string path =
        cache_ + "/" + key + "-sm" + std::to_string(target) + "-" + nvrtc().version();
    if (const std::string cached = cache_.empty() ? "" : read_image(path); !cached.empty()) {
      try {
        return load_image(cached);
      } catch (const Failure&) {  // If the image is not at fault, a new one fails in the same way.
      }
    }
    const std::string image = compile(nvrtc(), source, target, options_);
    CUfunc_st* const function = load_image(image);
    if (!cache_.empty()) write_image(path, image);
    return function;
  }

  CUfunc_st* load_image(const std::string& image) {
    CUmod_st* module;
    CUfunc_st* function;
    JAXLAC_CALL(driver(), cuModuleLoadData, &module, image.c_str());
    const int code = driver().cuModuleGetFunction(&function, module, "jaxlac");
    if (code) driver().cuModuleUnload(module);
    driver().require(code, "cuModuleGetFunction");
    return function;
  }

  const std::string driver_path_, nvrtc_path_, cache_;
  std::vector<std::string> options_;
  std::mutex mutex_;
  std::optional<Driver> driver_;
  std::optional<Nvrtc> nvrtc_;
  std::map<std::pair<CUctx_st*, std::string>, Loaded> loaded_;
};

// It is set before a handler is registered, and lasts as long as XLA's threads may.
Runtime* runtime;

// The kernel's one parameter, as device/launch.h describes it.
std::vector<int64_t> parameter(const Job& job, const LaunchConfig& config) {
  Launch head = {config.n, job.rows, config.items, config.big_m_exponent, config.scratch_length,
                 {}};
  std::memcpy(head.outputs, job.outputs, sizeof head.outputs);
  std::vector<int64_t> words(sizeof head / sizeof(int64_t));
  std::memcpy(words.data(), &head, sizeof head);
  auto add_axes = [&](const int64_t* values, int64_t given, int64_t filler) {
    words.insert(words.end(), values, values + given);
    words.insert(words.end(), config.axes - given, filler);
  };
  add_axes(job.batch, job.batch_axes, 1);
  for (const Input* input = job.inputs; input != job.inputs + config.inputs; ++input) {
    words.insert(words.end(),
                 {reinterpret_cast<int64_t>(input->data), input->data ? input->length : 0});
    add_axes(input->strides, input->data ? job.batch_axes : 0, 0);
  }
  if (static_cast<int64_t>(words.size()) > kParameterWords)
    throw Failure("the cost has too many arrays for so many batch axes: merge some of the axes");
  return words;
}

void launch(CUfunc_st* function, CUstream_st* stream, const Job& job, const LaunchConfig& config) {
  const int64_t blocks = (job.rows + config.rows_per_block - 1) / config.rows_per_block;
  if (blocks > kMostBlocks) throw Failure("the batch has too many rows for one launch");
  if (!blocks) return;
  std::vector<int64_t> words = parameter(job, config);
  void* parameters[] = {words.data()};
  JAXLAC_CALL(runtime->driver(), cuLaunchKernel, function, blocks, 1, 1, config.threads, 1, 1, 0,
              stream, parameters, nullptr);
}

template <bool kLaunches>
ffi::Error handle(CUstream_st* stream, ffi::RemainingArgs args, ffi::RemainingRets rets,
                  Names operands, Names results, Names given, std::string_view key,
                  std::string_view source) try {
  const Driver& driver = runtime->driver();
  CUctx_st *context, *popped;
  JAXLAC_CALL(driver, cuStreamGetCtx, stream, &context);
  JAXLAC_CALL(driver, cuCtxPushCurrent_v2, context);
  try {
    CUfunc_st* const function = runtime->function(context, stream, key, source);
    if constexpr (kLaunches) {
      Job job;
      LaunchConfig config;
      std::memcpy(&config, given.begin(), sizeof config);
      fill_job(job, args, operands, rets, results);
      launch(function, stream, job, config);
    }
  } catch (...) {
    driver.cuCtxPopCurrent_v2(&popped);
    throw;
  }
  JAXLAC_CALL(driver, cuCtxPopCurrent_v2, &popped);
  return ffi::Error::Success();
} catch (const std::exception& error) {
  return ffi::Error::Internal(std::string("jaxlac's \"cuda\" back end: ") + error.what() +
                              ". backend=\"jax\" does not need it.");
}

template <ffi::ExecutionStage stage>
auto binding() {
  return ffi::Ffi::Bind<stage>()
      .template Ctx<ffi::PlatformStream<CUstream_st*>>()
      .RemainingArgs()
      .RemainingRets()
      .template Attr<Names>("operands")
      .template Attr<Names>("results")
      .template Attr<Names>("config")
      .template Attr<std::string_view>("key")
      .template Attr<std::string_view>("source");
}

ffi::Error refuse(ffi::RemainingArgs, ffi::RemainingRets, ffi::Dictionary) {
  return ffi::Error::InvalidArgument(
      "backend=\"cuda\" needs its arrays on an NVIDIA GPU, but they are on the CPU. Use "
      "backend=\"auto\".");
}

XLA_FFI_DEFINE_HANDLER(initialize, handle<false>, binding<ffi::ExecutionStage::kInitialize>());
XLA_FFI_DEFINE_HANDLER(execute, handle<true>, binding<ffi::ExecutionStage::kExecute>(),
                       {ffi::Traits::kCmdBufferCompatible});
XLA_FFI_DEFINE_HANDLER(on_cpu, refuse, ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs());

std::string identify(int ordinal) {
  const Driver& driver = runtime->driver();
  int device, version;
  char name[256];
  JAXLAC_CALL(driver, cuInit, 0);
  JAXLAC_CALL(driver, cuDriverGetVersion, &version);
  JAXLAC_CALL(driver, cuDeviceGet, &device, ordinal);
  JAXLAC_CALL(driver, cuDeviceGetName, name, sizeof name, device);
  return std::string(name) + ", sm_" + std::to_string(runtime->capability(device)) +
         ", driver API " + std::to_string(version) + ", NVRTC " + runtime->nvrtc().version();
}

}  // namespace

JAXLAC_EXPORT XLA_FFI_Error* jaxlac_cuda_initialize(XLA_FFI_CallFrame* frame) {
  return initialize(frame);
}
JAXLAC_EXPORT XLA_FFI_Error* jaxlac_cuda_execute(XLA_FFI_CallFrame* frame) {
  return execute(frame);
}
JAXLAC_EXPORT XLA_FFI_Error* jaxlac_cuda_on_cpu(XLA_FFI_CallFrame* frame) { return on_cpu(frame); }

// `options` has one on each line. With an empty `cache`, nothing is kept on disk.
JAXLAC_EXPORT void jaxlac_cuda_configure(const char* driver, const char* nvrtc, const char* options,
                                         const char* cache) {
  runtime = new Runtime(driver, nvrtc, options, cache);
}

// Writes the type of a GPU and its software, or else why that is unknown.
JAXLAC_EXPORT bool jaxlac_cuda_identify(int ordinal, char* text, size_t size) try {
  std::snprintf(text, size, "%s", identify(ordinal).c_str());
  return true;
} catch (const std::exception& error) {
  std::snprintf(text, size, "%s", error.what());
  return false;
}

}  // namespace jaxlac
