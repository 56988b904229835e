cmake_minimum_required(VERSION 3.18)
project(nnsembed LANGUAGES CXX)

option(NNSEMBED_WERROR "Treat compiler warnings as errors" OFF)
option(NNSEMBED_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
option(NNSEMBED_EVERY_CPU "Build AVX-512 kernels even if this machine cannot run them" OFF)
option(NNSEMBED_BEST_ONLY "Build only the best instruction set that this machine runs" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
# The files of a module share most of their templates, so together they compile much sooner.
set(CMAKE_UNITY_BUILD ON)
set(CMAKE_UNITY_BUILD_BATCH_SIZE 0)
set(CMAKE_CXX_FLAGS_RELEASE "-O1 -DNDEBUG") # For nanobind's own library.
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

set(sources module.cpp spaces/bind.cpp spaces/bind_matrices.cpp embeddings/bind.cpp scan/bind.cpp
            boxes/bind.cpp forest/bind.cpp graph/bind.cpp graph/bind_inverted_file.cpp
            graph/scores.cpp graph/search.cpp postings/bind.cpp ivf/bind.cpp join/bind.cpp
            labels.cpp)

# A module for each instruction set, so the linker never mixes their copies of an inline function.
function(add_kernels name vector_bytes)
  nanobind_add_module(${name} NOMINSIZE NB_DOMAIN nnsembed_${name} ${sources})
  target_include_directories(${name} PRIVATE .)
  target_compile_definitions(${name} PRIVATE NNSEMBED_MODULE=${name}
                                             NNSEMBED_VECTOR_BYTES=${vector_bytes})
  target_compile_options(${name} PRIVATE -O2 -Wall -Wextra -Wno-psabi -ffp-contract=fast
                                         -fno-math-errno ${ARGN})
  # What the kernels need of GCC's -O3. The rest only takes longer to compile.
  if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND NOT NNSEMBED_SANITIZE)
    target_compile_options(${name} PRIVATE -fpeel-loops -ftree-vectorize -fvect-cost-model=dynamic
                                           -fno-schedule-insns2)
  endif()
  if(NNSEMBED_WERROR)
    target_compile_options(${name} PRIVATE -Werror)
  endif()
  if(NNSEMBED_SANITIZE)
    set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
    target_compile_options(${name} PRIVATE -O1 -g1 ${sanitizers})
    target_link_options(${name} PRIVATE ${sanitizers})
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION nnsembed/_native)
endfunction()

# Whether the machine that builds has an x86 feature. A cross-compiler's target is taken to.
include(CheckCXXSourceRuns)
function(check_cpu feature result)
  if(NNSEMBED_EVERY_CPU OR CMAKE_CROSSCOMPILING)
    set(${result} ON CACHE BOOL "")
  endif()
  check_cxx_source_runs("int main() { return !__builtin_cpu_supports(\"${feature}\"); }" ${result})
endfunction()

include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" is_x86_64)
set(instruction_sets portable)
if(is_x86_64)
  check_cpu(ssse3 NNSEMBED_SSSE3)
  check_cpu(avx2 NNSEMBED_AVX2)
  check_cpu(avx512bw NNSEMBED_AVX512)
  if(NNSEMBED_AVX2 OR NOT NNSEMBED_BEST_ONLY)
    list(APPEND instruction_sets avx2)
  endif()
  if(NNSEMBED_AVX512)
    list(APPEND instruction_sets avx512)
  endif()
endif()
if(NNSEMBED_BEST_ONLY)
  list(GET instruction_sets -1 instruction_sets)
endif()

set(portable_options 16 $<$<AND:$<BOOL:${is_x86_64}>,$<BOOL:${NNSEMBED_SSSE3}>>:-mssse3>)
set(avx2_options 32 -mavx2 -mfma -mpopcnt)
set(avx512_options 64 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mpopcnt)
foreach(name IN LISTS instruction_sets)
  add_kernels(${name} ${${name}_options})
endforeach()
