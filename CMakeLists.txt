cmake_minimum_required(VERSION 3.20)
project(jaxlac LANGUAGES CXX)

option(JAXLAC_SANITIZE "Build with the address and undefined-behaviour sanitisers" OFF)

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
if(JAXLAC_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -O1 -g1)
  add_link_options(-fsanitize=address,undefined)
endif()

set(KERNEL_DIR jaxlac/_backends/cpu/kernel)
include_directories(jaxlac/_backends ${KERNEL_DIR})
# The launcher opens NVIDIA's libraries at run time, so it builds without a CUDA toolkit.
add_library(jaxlac_kernel MODULE ${KERNEL_DIR}/handler.cc jaxlac/_backends/cuda/launcher/launcher.cc)
target_link_libraries(jaxlac_kernel PRIVATE ${CMAKE_DL_LIBS})
target_include_directories(jaxlac_kernel SYSTEM PRIVATE "${JAXLIB_DIR}/include")

function(add_instruction_set name)
  add_library(${name} OBJECT ${KERNEL_DIR}/kernel.cc ${KERNEL_DIR}/single.cc)
  target_compile_definitions(${name} PRIVATE JAXLAC_KERNEL=${name}_kernel JAXLAC_SINGLE_KERNEL=${name}_single)
  target_compile_options(${name} PRIVATE ${ARGN})
  target_link_libraries(jaxlac_kernel PRIVATE ${name})
endfunction()

add_instruction_set(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  target_compile_definitions(jaxlac_kernel PRIVATE JAXLAC_X86)
  add_instruction_set(avx2 -mavx2)
  add_instruction_set(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw)
endif()

install(TARGETS jaxlac_kernel LIBRARY DESTINATION jaxlac/_backends/cpu)
