cmake_minimum_required(VERSION 3.20...4.1)
project(mfrl LANGUAGES CXX)

option(MFRL_WERROR "Treat warnings as errors" OFF)
set(MFRL_SANITIZE "" CACHE STRING "A value for -fsanitize, such as address")

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

# cmeel-eigen unpacks into a folder of its own on the Python path. Eigen3_DIR overrides it.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import sys; print(';'.join(p + '/cmeel.prefix' for p in sys.path), end='')"
  OUTPUT_VARIABLE cmeel_prefixes)
find_package(Eigen3 CONFIG REQUIRED HINTS ${cmeel_prefixes})

add_library(common INTERFACE)
target_include_directories(common INTERFACE cpp)
target_link_libraries(common INTERFACE Threads::Threads)
# The two -fno flags change no result; they let sqrt and comparisons vectorise.
target_compile_options(common INTERFACE -Wall -Wextra -Wno-psabi -fno-math-errno -fno-trapping-math
                                        $<$<BOOL:${MFRL_WERROR}>:-Werror>)
if(MFRL_SANITIZE)
  target_compile_options(common INTERFACE -fsanitize=${MFRL_SANITIZE} -fno-sanitize-recover=all -O1 -g1)
  target_link_options(common INTERFACE -fsanitize=${MFRL_SANITIZE})
endif()

file(GLOB kernel_sources CONFIGURE_DEPENDS cpp/*/*.cpp)
list(FILTER kernel_sources EXCLUDE REGEX "/cpp/bindings/[^/]*$")
file(GLOB binding_sources CONFIGURE_DEPENDS cpp/bindings/*.cpp)
list(FILTER binding_sources EXCLUDE REGEX "/cpu\\.cpp$")

# The bindings see no Eigen type and do no arithmetic, so both extensions share one build of them.
add_library(bindings OBJECT ${binding_sources})
target_link_libraries(bindings PUBLIC common pybind11::module)
target_compile_options(bindings PRIVATE -O1)

# Most of a build is spent on pybind11's and Eigen's templates, so the files of a folder compile as one.
set(grouped UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
set_target_properties(bindings PROPERTIES ${grouped})
foreach(source IN LISTS kernel_sources binding_sources)
  if(source MATCHES "/cpp/(bindings|lq|neural)/[^/]*$")
    set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${CMAKE_MATCH_1})
  endif()
endforeach()
set_source_files_properties(cpp/simplex/locator.cpp PROPERTIES COMPILE_OPTIONS -ffp-contract=off)
set_source_files_properties(cpp/lq/rollouts.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
set_source_files_properties(cpp/lq/schur.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON COMPILE_OPTIONS -O2)

function(add_extension name)
  Python_add_library(${name} MODULE WITH_SOABI ${kernel_sources})
  set_target_properties(${name} PROPERTIES ${grouped})
  target_link_libraries(${name} PRIVATE bindings Eigen3::Eigen)
  target_compile_definitions(${name} PRIVATE EIGEN_MPL2_ONLY EIGEN_DONT_PARALLELIZE)
  target_compile_options(${name} PRIVATE ${ARGN})
  install(TARGETS ${name} LIBRARY DESTINATION mfrl/_core)
endfunction()

add_extension(_baseline)

include(CheckCXXSourceCompiles)
set(CMAKE_REQUIRED_FLAGS -march=x86-64-v3)
check_cxx_source_compiles("#include <immintrin.h>\nint main() { _mm256_zeroupper(); }" MFRL_HAS_V3)
if(MFRL_HAS_V3)
  add_extension(_x86_64_v3 -march=x86-64-v3)
endif()

Python_add_library(_cpu MODULE WITH_SOABI cpp/bindings/cpu.cpp)
target_link_libraries(_cpu PRIVATE common)
target_compile_definitions(_cpu PRIVATE $<$<BOOL:${MFRL_HAS_V3}>:MFRL_HAS_V3>)
install(TARGETS _cpu LIBRARY DESTINATION mfrl/_core)
