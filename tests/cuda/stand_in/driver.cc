// A stand-in for NVIDIA's driver, with two GPUs. It refuses what the driver's reference says is
// refused. It has no function that allocates or synchronises.
#include <elf.h>
#include <cstdio>
#include <cstring>
#include <set>
#include <vector>
#include "control.h"

struct CUctx_st {
  int device;
};
struct CUstream_st {
  CUcontext context;
};
struct CUmod_st {
  CUcontext context;
  std::shared_ptr<const ptx::Program> program;  // null for machine code, which cannot run here
  std::string image;
};
struct CUfunc_st {
  CUmodule module;
};

namespace stand_in {
namespace {

// The limits of every compute capability from 7.0 on.
constexpr unsigned kMostThreads = 1024, kMostGridX = (1u << 31) - 1, kMostSharedBytes = 48 * 1024;
constexpr size_t kMostParameterBytes = 4096;

CUctx_st contexts[] = {{0}, {1}};
CUstream_st streams[] = {{contexts}, {contexts + 1}};
thread_local std::vector<CUcontext> pushed;
std::set<CUmodule> modules;
std::set<CUfunction> functions;
std::string last_fault = "CUDA_ERROR_LAUNCH_FAILED";

bool is_stream(CUstream given) { return given == streams || given == streams + 1; }
bool is_device(CUdevice given) { return given == 0 || given == 1; }
long capability() { return settings["capability"] ? settings["capability"] : 80; }

CUresult failed(const ptx::Fault& fault) {
  return last_fault = std::string("CUDA_ERROR_LAUNCH_FAILED: ") + fault.what(),
         CUDA_ERROR_LAUNCH_FAILED;
}

CUresult load(CUmod_st& module, const char* image) try {
  if (std::strncmp(image, ELFMAG, SELFMAG)) {
    module.image = image;
    const size_t target = module.image.find(".target sm_");
    if (target == std::string::npos) return CUDA_ERROR_INVALID_IMAGE;
    if (std::atoi(image + target + 11) > capability()) return CUDA_ERROR_INVALID_PTX;
    return module.program = ptx::parse(module.image), CUDA_SUCCESS;
  }
  const auto& header = *reinterpret_cast<const Elf64_Ehdr*>(image);
  module.image.assign(image, header.e_shoff + header.e_shnum * header.e_shentsize);
  // The target's place in the flags depends on the version of the format.
  const unsigned target = header.e_flags >> (header.e_ident[EI_ABIVERSION] > 7 ? 8 : 0) & 0xff;
  return header.e_machine == EM_CUDA && target == capability() ? CUDA_SUCCESS
                                                               : CUDA_ERROR_NO_BINARY_FOR_GPU;
} catch (const ptx::Fault& fault) {
  return failed(fault);
}

CUresult interpret(const ptx::Program& program, unsigned blocks, unsigned threads,
                   const void* parameter) try {
  if (threads > ptx::most_threads(program)) return CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES;
  if (ptx::parameter_bytes(program) > kMostParameterBytes) return CUDA_ERROR_INVALID_VALUE;
  const uint64_t seed = settings["seed"]++;
  ptx::run(program, {blocks, threads, parameter, buffers, seed, int(settings["ulps"])}, counts);
  return CUDA_SUCCESS;
} catch (const ptx::Fault& fault) {
  return failed(fault);
}

}  // namespace

CUstream stream() { return streams + settings["device"]; }
size_t contexts_pushed() { return pushed.size(); }

}  // namespace stand_in

using namespace stand_in;

#define REQUIRE(condition, error) \
  if (!(condition)) return CUDA_ERROR_##error

CUresult cuGetErrorName(CUresult error, const char** name) {
  STAND_IN_CALLED(CUresult);
  *name = error == CUDA_ERROR_LAUNCH_FAILED   ? last_fault.c_str()
          : error == CUDA_ERROR_OUT_OF_MEMORY ? "CUDA_ERROR_OUT_OF_MEMORY"
                                              : nullptr;
  return *name ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}

CUresult cuInit(unsigned flags) {
  STAND_IN_CALLED(CUresult);
  return flags ? CUDA_ERROR_INVALID_VALUE : CUDA_SUCCESS;
}

CUresult cuDriverGetVersion(int* version) {
  STAND_IN_CALLED(CUresult);
  return *version = CUDA_VERSION + settings["driver"], CUDA_SUCCESS;
}

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  STAND_IN_CALLED(CUresult);
  REQUIRE(is_device(ordinal), INVALID_DEVICE);
  return *device = ordinal, CUDA_SUCCESS;
}

CUresult cuDeviceGetName(char* name, int size, CUdevice device) {
  STAND_IN_CALLED(CUresult);
  REQUIRE(is_device(device), INVALID_DEVICE);
  return std::snprintf(name, size, "Stand-in"), CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice device) {
  STAND_IN_CALLED(CUresult);
  REQUIRE(is_device(device), INVALID_DEVICE);
  const bool major = attribute == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR;
  REQUIRE(major || attribute == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR, INVALID_VALUE);
  return *value = major ? capability() / 10 : capability() % 10, CUDA_SUCCESS;
}

CUresult cuStreamGetCtx(CUstream given, CUcontext* context) {
  STAND_IN_CALLED(CUresult);
  REQUIRE(is_stream(given), INVALID_HANDLE);
  return *context = given->context, CUDA_SUCCESS;
}

CUresult cuStreamIsCapturing(CUstream given, CUstreamCaptureStatus* status) {
  STAND_IN_CALLED(CUresult);
  REQUIRE(is_stream(given), INVALID_HANDLE);
  return *status = capturing ? CU_STREAM_CAPTURE_STATUS_ACTIVE : CU_STREAM_CAPTURE_STATUS_NONE,
         CUDA_SUCCESS;
}

CUresult cuCtxPushCurrent(CUcontext context) {
  STAND_IN_CALLED(CUresult);
  REQUIRE(context == contexts || context == contexts + 1, INVALID_CONTEXT);
  return pushed.push_back(context), CUDA_SUCCESS;
}

// Even when it is made to fail it pops, as the caller can do nothing about that.
CUresult cuCtxPopCurrent(CUcontext* context) {
  REQUIRE(!pushed.empty(), INVALID_CONTEXT);
  *context = pushed.back(), pushed.pop_back();
  return CUresult(called(__func__));
}

CUresult cuCtxGetDevice(CUdevice* device) {
  STAND_IN_CALLED(CUresult);
  REQUIRE(!pushed.empty(), INVALID_CONTEXT);
  return *device = pushed.back()->device, CUDA_SUCCESS;
}

CUresult cuModuleLoadData(CUmodule* module, const void* image) {
  STAND_IN_CALLED(CUresult);
  REQUIRE(!pushed.empty(), INVALID_CONTEXT);
  CUmod_st loaded = {pushed.back(), nullptr, ""};
  if (const CUresult error = load(loaded, static_cast<const char*>(image))) return error;
  return modules.insert(*module = new CUmod_st(loaded)), CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  STAND_IN_CALLED(CUresult);
  REQUIRE(modules.count(module), INVALID_HANDLE);
  auto has = [&](const std::string& text) { return module->image.find(text) != std::string::npos; };
  const bool in_image =
      has(std::string(".text.") + name + '\0') || has(std::string(".entry ") + name + "(");
  REQUIRE(in_image, NOT_FOUND);
  return functions.insert(*function = new CUfunc_st{module}), CUDA_SUCCESS;
}

CUresult cuModuleUnload(CUmodule module) {
  STAND_IN_CALLED(CUresult);
  return modules.erase(module) ? CUDA_SUCCESS : CUDA_ERROR_INVALID_HANDLE;
}

CUresult cuLaunchKernel(CUfunction function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                        unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                        CUstream given, void** parameters, void** extra) {
  STAND_IN_CALLED(CUresult);
  REQUIRE(!pushed.empty(), INVALID_CONTEXT);
  REQUIRE(functions.count(function) && modules.count(function->module) && is_stream(given),
          INVALID_HANDLE);
  REQUIRE(function->module->context == pushed.back() && given->context == pushed.back(),
          INVALID_HANDLE);
  REQUIRE(grid_x >= 1 && grid_x <= kMostGridX && block_x >= 1 && block_x <= kMostThreads,
          INVALID_VALUE);
  REQUIRE(shared_bytes <= kMostSharedBytes && parameters && parameters[0] && !extra, INVALID_VALUE);
  REQUIRE(grid_y == 1 && grid_z == 1 && block_y == 1 && block_z == 1, NOT_SUPPORTED);
  const auto& program = function->module->program;
  return program ? interpret(*program, grid_x, block_x, parameters[0]) : CUDA_SUCCESS;
}
