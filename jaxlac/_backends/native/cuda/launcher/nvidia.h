// The functions of NVIDIA's driver and of NVRTC that the launcher calls, so that it builds without
// a CUDA toolkit. An enumeration is an int. tests/cuda/test_declarations.py compares all of this
// with NVIDIA's own headers.
#pragma once

#include <cstddef>

struct CUctx_st;
struct CUstream_st;
struct CUmod_st;
struct CUfunc_st;
struct _nvrtcProgram;

#define JAXLAC_DRIVER(X)                                                                    \
  X(cuGetErrorName, int, const char**)                                                      \
  X(cuInit, unsigned)                                                                       \
  X(cuDriverGetVersion, int*)                                                               \
  X(cuDeviceGet, int*, int)                                                                 \
  X(cuDeviceGetName, char*, int, int)                                                       \
  X(cuDeviceGetAttribute, int*, int, int)                                                   \
  X(cuStreamGetCtx, CUstream_st*, CUctx_st**)                                               \
  X(cuStreamIsCapturing, CUstream_st*, int*)                                                \
  X(cuCtxPushCurrent_v2, CUctx_st*)                                                         \
  X(cuCtxPopCurrent_v2, CUctx_st**)                                                         \
  X(cuCtxGetDevice, int*)                                                                   \
  X(cuModuleLoadData, CUmod_st**, const void*)                                              \
  X(cuModuleGetFunction, CUfunc_st**, CUmod_st*, const char*)                               \
  X(cuModuleUnload, CUmod_st*)                                                              \
  X(cuLaunchKernel, CUfunc_st*, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, \
    unsigned, CUstream_st*, void**, void**)

#define JAXLAC_NVRTC(X)                                                                     \
  X(nvrtcVersion, int*, int*)                                                               \
  X(nvrtcGetNumSupportedArchs, int*)                                                        \
  X(nvrtcGetSupportedArchs, int*)                                                           \
  X(nvrtcCreateProgram, _nvrtcProgram**, const char*, const char*, int, const char* const*, \
    const char* const*)                                                                     \
  X(nvrtcCompileProgram, _nvrtcProgram*, int, const char* const*)                           \
  X(nvrtcGetProgramLogSize, _nvrtcProgram*, size_t*)                                        \
  X(nvrtcGetProgramLog, _nvrtcProgram*, char*)                                              \
  X(nvrtcGetCUBINSize, _nvrtcProgram*, size_t*)                                             \
  X(nvrtcGetCUBIN, _nvrtcProgram*, char*)                                                   \
  X(nvrtcGetPTXSize, _nvrtcProgram*, size_t*)                                               \
  X(nvrtcGetPTX, _nvrtcProgram*, char*)                                                     \
  X(nvrtcDestroyProgram, _nvrtcProgram**)

namespace jaxlac {

constexpr int kCapabilityMajor = 75, kCapabilityMinor = 76, kNotCapturing = 0;

}  // namespace jaxlac
