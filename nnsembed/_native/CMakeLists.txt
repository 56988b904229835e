cmake_minimum_required(VERSION 3.18)
project(nnsembed LANGUAGES CXX)

option(NNSEMBED_WERROR "Treat compiler warnings as errors" OFF)
option(NNSEMBED_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

set(sources module.cpp spaces/bind.cpp spaces/bind_matrices.cpp embeddings/bind.cpp scan/bind.cpp
            boxes/bind.cpp forest/bind.cpp graph/bind.cpp graph/bind_inverted_file.cpp
            graph/scores.cpp graph/search.cpp postings/bind.cpp)

# A module for each instruction set, so the linker never mixes their copies of an inline function.
function(add_kernels name vector_bytes)
  nanobind_add_module(${name} NOMINSIZE NB_DOMAIN nnsembed_${name} ${sources})
  target_include_directories(${name} PRIVATE .)
  target_compile_definitions(${name} PRIVATE NNSEMBED_MODULE=${name}
                                             NNSEMBED_VECTOR_BYTES=${vector_bytes})
  target_compile_options(${name} PRIVATE -Wall -Wextra -Wno-psabi -ffp-contract=fast
                                         -fno-math-errno ${ARGN})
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

add_kernels(portable 16)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(avx2 32 -mavx2 -mfma -mpopcnt)
  add_kernels(avx512 64 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mpopcnt)
endif()
