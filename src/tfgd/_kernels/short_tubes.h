/* A block of tubes to or from a spectrum, by a matrix: a template on REAL.
 *
 * Vectors run across the tubes, so on short ones this beats FFTW's scalar transforms. */

#define RUN ((int)(4 * VECTOR_BYTES / sizeof(REAL))) /* tubes at a time */

/* Between runs[plane][tube] and the spectrum, whose complex slices are interleaved. */
INLINE void TYPED(move_slices)(const TubeProduct *job, const int to_spectrum, ptrdiff_t start,
                               const ptrdiff_t count, REAL *restrict runs) {
    for (ptrdiff_t plane = 0; plane < job->n_real; plane++, runs += RUN) {
        REAL *restrict slice = (REAL *)job->spectrum + plane * job->total + start;
        memcpy(to_spectrum ? slice : runs, to_spectrum ? runs : slice, count * sizeof(REAL));
    }
    for (ptrdiff_t plane = job->n_real; plane < job->n; plane += 2, runs += 2 * RUN) {
        REAL *restrict slice = (REAL *)job->spectrum + plane * job->total + 2 * start;
#pragma omp simd
        for (ptrdiff_t j = 0; j < count; j++) {
            if (to_spectrum)
                slice[2 * j] = runs[j], slice[2 * j + 1] = runs[RUN + j];
            else
                runs[j] = slice[2 * j], runs[RUN + j] = slice[2 * j + 1];
        }
    }
}

INLINE void TYPED(transform_run)(const TubeProduct *job, const ptrdiff_t n, ptrdiff_t start,
                                 const ptrdiff_t count) {
    REAL *restrict in = job->scratch, *restrict out = in + n * RUN;
    REAL *restrict tubes = (REAL *)job->tubes + start * n;
    const REAL *matrix = job->matrix;
    if (count < RUN)
        memset(in, 0, n * RUN * sizeof(REAL));
    if (job->forward)
        for (ptrdiff_t j = 0; j < count; j++)
            for (ptrdiff_t t = 0; t < n; t++)
                in[t * RUN + j] = tubes[j * n + t];
    else
        TYPED(move_slices)(job, 0, start, count, in);
    for (ptrdiff_t row = 0; row < n; row++) {
        REAL sum[RUN] = {0};
        for (ptrdiff_t t = 0; t < n; t++) {
#pragma omp simd
            for (int j = 0; j < RUN; j++)
                sum[j] += matrix[row * n + t] * in[t * RUN + j];
        }
#pragma omp simd
        for (int j = 0; j < RUN; j++)
            out[row * RUN + j] = sum[j];
    }
    if (job->forward)
        TYPED(move_slices)(job, 1, start, count, out);
    else
        for (ptrdiff_t j = 0; j < count; j++)
            for (ptrdiff_t t = 0; t < n; t++)
                tubes[j * n + t] = out[t * RUN + j];
}

/* A constant length lets the compiler shuffle in registers. */
#define WITH_LENGTH(length)                                                                    \
    for (; start + RUN <= job->stop; start += RUN)                                             \
        TYPED(transform_run)(job, length, start, RUN);                                         \
    break

static void TYPED(short_tubes)(const TubeProduct *job) {
    ptrdiff_t start = job->start;
    switch (job->n) {
    case 1: WITH_LENGTH(1);
    case 2: WITH_LENGTH(2);
    case 3: WITH_LENGTH(3);
    case 4: WITH_LENGTH(4);
    case 5: WITH_LENGTH(5);
    case 6: WITH_LENGTH(6);
    case 8: WITH_LENGTH(8);
    default: WITH_LENGTH(job->n);
    }
    if (start < job->stop)
        TYPED(transform_run)(job, job->n, start, job->stop - start);
}

#undef WITH_LENGTH
#undef RUN
