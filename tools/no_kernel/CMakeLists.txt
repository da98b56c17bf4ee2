# pyproject.toml runs this after the kernel's build has failed. If there is a compiler, it installs
# a note that names it, so that the warning at run time does not ask the user to install one.
cmake_minimum_required(VERSION 3.20)
project(jaxlac LANGUAGES NONE)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  file(WRITE ${CMAKE_BINARY_DIR}/failed_compiler.txt "${CMAKE_CXX_COMPILER}")
  install(FILES ${CMAKE_BINARY_DIR}/failed_compiler.txt DESTINATION jaxlac/_backends/native/bindings)
endif()
