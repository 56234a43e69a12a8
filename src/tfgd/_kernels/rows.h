/* Kernels over the rows of a dense operator: a template on REAL. */

#define GROUP 4

/* Dot one group of rows with x while the group before it, still in cache, is
 * added to the gradient: memory never waits for the accumulation. */
INLINE void TYPED(sweep)(const int with_dots, const int with_sum, ptrdiff_t length,
                         const REAL *const *fresh, const REAL *restrict x, REAL *dots,
                         const REAL *const *cached, const REAL *factors,
                         REAL *restrict gradient) {
    const REAL *a0 = fresh[0], *a1 = fresh[1], *a2 = fresh[2], *a3 = fresh[3];
    const REAL *b0 = cached[0], *b1 = cached[1], *b2 = cached[2], *b3 = cached[3];
    const REAL f0 = factors[0], f1 = factors[1], f2 = factors[2], f3 = factors[3];
    REAL d0 = 0, d1 = 0, d2 = 0, d3 = 0;
#pragma omp simd reduction(+ : d0, d1, d2, d3)
    for (ptrdiff_t j = 0; j < length; j++) {
        if (with_dots) {
            d0 += a0[j] * x[j];
            d1 += a1[j] * x[j];
            d2 += a2[j] * x[j];
            d3 += a3[j] * x[j];
        }
        if (with_sum)
            gradient[j] += (f0 * b0[j] + f1 * b1[j]) + (f2 * b2[j] + f3 * b3[j]);
    }
    dots[0] = d0, dots[1] = d1, dots[2] = d2, dots[3] = d3;
}

static void TYPED(stream_rows)(const RowStream *job) {
    const REAL *rows = job->rows, *x = job->x, *y = job->y, *weights = job->weights;
    REAL *residual = job->residual, *gradient = job->gradient;
    const ptrdiff_t count = job->count, length = job->length;
    const REAL *fresh[GROUP], *cached[GROUP] = {rows, rows, rows, rows};
    REAL dots[GROUP], factors[GROUP] = {0};

    for (ptrdiff_t start = 0; start < count; start += GROUP) {
        /* A short last group repeats its last row, with a factor of zero. */
        for (int i = 0; i < GROUP; i++)
            fresh[i] = rows + (start + i < count ? start + i : count - 1) * length;
        if (x && gradient && start)
            TYPED(sweep)(1, 1, length, fresh, x, dots, cached, factors, gradient);
        else if (x)
            TYPED(sweep)(1, 0, length, fresh, x, dots, cached, factors, gradient);
        else if (start)
            TYPED(sweep)(0, 1, length, fresh, x, dots, cached, factors, gradient);
        for (int i = 0; i < GROUP; i++) {
            const ptrdiff_t row = start + i;
            cached[i] = fresh[i];
            if (row >= count) {
                factors[i] = 0;
            } else if (x) {
                residual[row] = y ? dots[i] - y[row] : dots[i];
                factors[i] = weights ? weights[row] * residual[row] : residual[row];
            } else {
                factors[i] = y[row];
            }
        }
    }
    if (gradient && count)
        TYPED(sweep)(0, 1, length, cached, x, dots, cached, factors, gradient);
}

static double TYPED(energy)(const void *data, ptrdiff_t length) {
    const REAL *row = data;
    const ptrdiff_t quarter = length / 4;
    const REAL *a = row, *b = a + quarter, *c = b + quarter, *d = c + quarter;
    double sum = 0;
    /* Four streams at once keep more cache lines in flight than one. */
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t j = 0; j < quarter; j++)
        sum += ((double)a[j] * a[j] + (double)b[j] * b[j]) +
               ((double)c[j] * c[j] + (double)d[j] * d[j]);
    for (ptrdiff_t j = 4 * quarter; j < length; j++)
        sum += (double)row[j] * row[j];
    return sum;
}

/* The gather defeats the hardware prefetcher, so it fetches the next row itself. */
#define DEFINE_PACK(name, OUT)                                                        \
    static void TYPED(name)(const RowPacking *job) {                                  \
        const ptrdiff_t *first = job->first, *second = job->second;                   \
        const ptrdiff_t length = job->length, packed_length = job->packed_length;     \
        const ptrdiff_t line = 64 / sizeof(REAL);                                     \
        const double *scale = job->scale;                                             \
        for (ptrdiff_t i = 0; i < job->count; i++) {                                  \
            const REAL *row = (const REAL *)job->rows + i * length;                   \
            const REAL *next = i + 1 < job->count ? row + length : row;               \
            OUT *restrict out = (OUT *)job->out + i * packed_length;                  \
            if (!first) {                                                             \
                for (ptrdiff_t p = 0; p < length; p++)                                \
                    out[p] = (OUT)(scale[0] * row[p]);                                \
                continue;                                                             \
            }                                                                         \
            for (ptrdiff_t p = 0; p < packed_length; p++) {                           \
                if (p % (line / 2) == 0 && 2 * p < length)                            \
                    PREFETCH(next + 2 * p);                                           \
                out[p] = (OUT)(scale[p] * ((double)row[first[p]] + row[second[p]]));  \
            }                                                                         \
        }                                                                             \
    }

DEFINE_PACK(pack_to_float, float)
DEFINE_PACK(pack_to_double, double)

#undef DEFINE_PACK
#undef GROUP
