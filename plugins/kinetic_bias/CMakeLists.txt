cmake_minimum_required(VERSION 3.22)
project(openmm_kb_gpu LANGUAGES CXX)

if(NOT CMAKE_SYSTEM_NAME STREQUAL "Linux")
    message(FATAL_ERROR "The plugin builds on Linux only; elsewhere use openmm_kb.KineticBiasReporter")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-Wall)
add_link_options(LINKER:--no-undefined)

# pip hides the environment behind PYTHONPATH while it builds; -E looks past that, to the OpenMM that will be used.
find_package(Python REQUIRED COMPONENTS Interpreter)
foreach(flag -E -B)
    execute_process(
        COMMAND "${Python_EXECUTABLE}" ${flag} "${PROJECT_SOURCE_DIR}/cmake/find_openmm.py"
        OUTPUT_VARIABLE found RESULT_VARIABLE failed ERROR_VARIABLE why)
    if(NOT failed)
        break()
    endif()
endforeach()
if(failed)
    message(FATAL_ERROR "Cannot import OpenMM; install it first.\n${why}")
endif()
list(POP_FRONT found OPENMM_LIB OPENMM_VERSION OPENMM_REVISION OPENMM_LIBRARY_VERSION)
cmake_path(GET OPENMM_LIB PARENT_PATH OPENMM_ROOT)
message(STATUS "Building against OpenMM ${OPENMM_VERSION} in ${OPENMM_ROOT}")
include_directories(SYSTEM "${OPENMM_ROOT}/include")
include_directories("${PROJECT_BINARY_DIR}")
link_libraries("${OPENMM_LIB}/libOpenMM.so")

file(READ src/search.cc SEARCH_SOURCE)
file(READ src/transfer.cc TRANSFER_SOURCE)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS src/search.cc src/transfer.cc)
configure_file(src/Generated.h.in Generated.h @ONLY)
file(WRITE "${PROJECT_BINARY_DIR}/built_against.txt" "${OPENMM_VERSION} ${OPENMM_REVISION}\n")
install(FILES "${PROJECT_BINARY_DIR}/built_against.txt" DESTINATION openmm_kb_gpu)

add_library(kb_force MODULE src/Api.cpp src/Force.cpp src/ForceImpl.cpp src/Integrators.cpp src/Proxy.cpp
    src/Watch.cpp)
target_link_libraries(kb_force PRIVATE ${CMAKE_DL_LIBS})
install(TARGETS kb_force DESTINATION openmm_kb_gpu)

# OpenMM's wheel loads whatever is in this folder, so that any process can read a System that holds the force.
add_library(OpenMMKineticBias MODULE src/Loader.cpp)
target_link_libraries(OpenMMKineticBias PRIVATE ${CMAKE_DL_LIBS})
install(TARGETS OpenMMKineticBias DESTINATION OpenMM.libs/lib/plugins)

add_library(common OBJECT src/CommonBias.cpp)

# A back end is the common code, linked against one platform's library. PREFIX starts that platform's class names.
function(add_back_end platform prefix headers)
    set(library "${OPENMM_LIB}/plugins/libOpenMM${platform}.so")
    if(NOT EXISTS "${library}" OR NOT headers)
        message(STATUS "No ${platform} back end: OpenMM's ${platform} platform or its headers are missing")
        return()
    endif()
    string(TOLOWER ${platform} folder)
    add_library(kb_${platform} MODULE src/BackEnd.cpp)
    target_compile_definitions(kb_${platform} PRIVATE
        PLATFORM_CLASS=${prefix}Platform CONTEXT_HEADER="openmm/${folder}/${prefix}Context.h" ${ARGN})
    target_include_directories(kb_${platform} SYSTEM PRIVATE ${headers})
    target_link_libraries(kb_${platform} PRIVATE common "${library}")
    install(TARGETS kb_${platform} DESTINATION openmm_kb_gpu)
endfunction()

find_package(OpenCL QUIET)
if(OpenCL_FOUND)
    set(OPENCL_HEADERS ${OpenCL_INCLUDE_DIRS})
endif()
add_back_end(OpenCL OpenCL "${OPENCL_HEADERS}" CL_TARGET_OPENCL_VERSION=120)
if(TARGET kb_OpenCL)
    target_link_libraries(kb_OpenCL PRIVATE OpenCL::OpenCL)
    if(EXISTS "${OpenCL_INCLUDE_DIR}/CL/opencl.hpp")  # OpenMM's own copy needs newer C headers than Debian 12 has
        target_compile_definitions(kb_OpenCL PRIVATE HAS_OPENCL_HPP)
    endif()
endif()

# openmm[cuda13] and openmm[cuda12] bring NVIDIA's headers as wheels; a toolkit serves too.
set(nvidia "${OPENMM_ROOT}/../nvidia")
set(places HINTS "${nvidia}/cu13" "${nvidia}/cuda_runtime" "${nvidia}/cuda_nvcc" ENV CUDA_HOME PATHS /usr/local/cuda)
find_path(CUDA_INCLUDE cuda.h ${places} PATH_SUFFIXES include)
find_path(CUDA_CRT_INCLUDE crt/host_defines.h ${places} PATH_SUFFIXES include)
if(CUDA_INCLUDE AND CUDA_CRT_INCLUDE)
    set(CUDA_HEADERS "${CUDA_INCLUDE}" "${CUDA_CRT_INCLUDE}")
endif()
add_back_end(CUDA Cuda "${CUDA_HEADERS}")

find_path(HIP_INCLUDE hip/hip_runtime.h HINTS ENV ROCM_PATH PATHS /opt/rocm PATH_SUFFIXES include)
add_back_end(HIP Hip "${HIP_INCLUDE}" __HIP_PLATFORM_AMD__)

if(NOT (TARGET kb_OpenCL OR TARGET kb_CUDA OR TARGET kb_HIP))
    message(FATAL_ERROR "No back end can be built. For CUDA, pip install 'openmm[cuda13]' or 'openmm[cuda12]'; "
        "for HIP, ROCm and 'openmm[hip7]' or 'openmm[hip6]'; for OpenCL, opencl-headers and ocl-icd-opencl-dev")
endif()
