cmake_minimum_required(VERSION 3.20)
project(jaxlac LANGUAGES CXX)

option(JAXLAC_SANITIZE "Build with the address and undefined-behaviour sanitisers" OFF)
option(JAXLAC_HOST_ONLY "Build for this processor's best instruction set only" OFF)

# When anything here fails, pyproject.toml has the package installed without its kernel.
if(WIN32 OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The native kernel needs GCC or Clang, and does not build on Windows.")
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0])"
  OUTPUT_VARIABLE JAXLIB_DIR OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# Without contraction every instruction set, and a row alone or in a tile, gives the same bits.
add_compile_options(-ffp-contract=off -fno-strict-aliasing -Wall -Wextra -Wno-unused-function)
# Conditions are combined with & and |, so that one line serves a bool and a vector mask.
add_compile_options($<$<CXX_COMPILER_ID:Clang,AppleClang>:-Wno-bitwise-instead-of-logical>)
# Apple's math.h declares lgamma_r only with this.
add_compile_definitions(_REENTRANT)
if(JAXLAC_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -O1 -g1)
  add_link_options(-fsanitize=address,undefined)
endif()

set(NATIVE ${CMAKE_CURRENT_SOURCE_DIR}/jaxlac/_backends/native)
include_directories(${NATIVE})
# The launcher opens NVIDIA's libraries at run time, so it builds without a CUDA toolkit.
add_library(jaxlac_kernel MODULE ${NATIVE}/cpu/runtime/handler.cc ${NATIVE}/cuda/launcher/launcher.cc)
target_link_libraries(jaxlac_kernel PRIVATE ${CMAKE_DL_LIBS})
target_include_directories(jaxlac_kernel SYSTEM PRIVATE "${JAXLIB_DIR}/include")

# These two only unpack a call, and most of their code is XLA's templates, which are slow to optimise.
target_compile_options(jaxlac_kernel PRIVATE -O1)

# bindings/library.py computes the same digest, and refuses a library that has another.
file(GLOB_RECURSE SOURCES CONFIGURE_DEPENDS ${NATIVE}/*.h ${NATIVE}/*.cc)
list(SORT SOURCES)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${SOURCES})
foreach(source IN LISTS SOURCES)
  file(SHA256 ${source} hash)
  string(APPEND hashes ${hash})
endforeach()
string(SHA256 digest ${hashes})
target_compile_definitions(jaxlac_kernel PRIVATE JAXLAC_DIGEST="${digest}")

set(avx2_flags -mavx2)
set(avx512_flags -mavx512f -mavx512dq -mavx512vl -mavx512bw)
set(instruction_sets baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  if(JAXLAC_HOST_ONLY)
    include(CheckCXXSourceRuns)
    foreach(name avx2 avx512)
      list(TRANSFORM ${name}_flags REPLACE "-m(.*)" "__builtin_cpu_supports(\"\\1\")" OUTPUT_VARIABLE tests)
      list(JOIN tests " && " supported)
      check_cxx_source_runs("int main() { return !(${supported}); }" host_has_${name})
      if(host_has_${name})
        set(instruction_sets ${name})
      endif()
    endforeach()
  else()
    list(APPEND instruction_sets avx2 avx512)
  endif()
endif()

foreach(name IN LISTS instruction_sets)
  add_library(${name} OBJECT ${NATIVE}/cpu/runtime/kernel.cc ${NATIVE}/cpu/fast_projection/float32.cc)
  target_compile_definitions(${name} PRIVATE JAXLAC_KERNEL=${name}_kernel JAXLAC_FLOAT32_KERNEL=${name}_float32)
  target_compile_options(${name} PRIVATE ${${name}_flags})
  target_compile_definitions(jaxlac_kernel PRIVATE JAXLAC_HAS_${name})
  target_link_libraries(jaxlac_kernel PRIVATE ${name})
endforeach()

install(TARGETS jaxlac_kernel LIBRARY DESTINATION jaxlac/_backends/native/bindings)
