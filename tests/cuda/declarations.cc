// Compiles only if the launcher's declarations agree with NVIDIA's headers.
#include <type_traits>
#include "cuda.h"
#include "nvrtc.h"
// After NVIDIA's, so that a name which their headers redirect to another version shows.
#include "nvidia.h"

// An enumeration is passed as an int of its size.
template <class T>
struct Plain {
  using Type = std::conditional_t<std::is_enum_v<T> && sizeof(T) == sizeof(int), int, T>;
};
template <class T>
struct Plain<T*> {
  using Type = std::conditional_t<std::is_enum_v<T>, int, T>*;
};
template <class Result, class... Arguments>
struct Plain<Result(Arguments...)> {
  using Type = typename Plain<Result>::Type(typename Plain<Arguments>::Type...);
};

constexpr bool same(const char* a, const char* b) {
  return *a == *b && (!*a || same(a + 1, b + 1));
}

#define TEXT(name) #name
#define COMPARE(name, ...)                                                                        \
  static_assert(std::is_same_v<Plain<decltype(name)>::Type, int(__VA_ARGS__)>, #name " differs"); \
  static_assert(same(#name, TEXT(name)), #name " has a newer version");
JAXLAC_DRIVER(COMPARE)
JAXLAC_NVRTC(COMPARE)

static_assert(CUDA_SUCCESS == 0 && NVRTC_SUCCESS == 0);
static_assert(jaxlac::kCapabilityMajor == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR);
static_assert(jaxlac::kCapabilityMinor == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR);
static_assert(jaxlac::kNotCapturing == CU_STREAM_CAPTURE_STATUS_NONE);
