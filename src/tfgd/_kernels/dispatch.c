/* What this processor and this build can run. */
#include <string.h>

#include "streams.h"

#ifdef _OPENMP
#include <omp.h>
int tfgd_has_openmp(void) { return 1; }
int tfgd_openmp_threads(void) { return omp_get_max_threads(); }
#else
int tfgd_has_openmp(void) { return 0; }
int tfgd_openmp_threads(void) { return 1; }
#endif

extern const Kernels kernels_baseline, kernels_avx2, kernels_avx512;

const Kernels *tfgd_kernels(const char *instruction_set) {
#ifdef TFGD_X86_VECTORS
    /* These checks also cover the operating system's support of the registers. */
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (!strcmp(instruction_set, "avx2") && avx2)
        return &kernels_avx2;
    if (!strcmp(instruction_set, "avx512") && avx2 && __builtin_cpu_supports("avx512f") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq"))
        return &kernels_avx512;
#endif
    return strcmp(instruction_set, "baseline") ? NULL : &kernels_baseline;
}
