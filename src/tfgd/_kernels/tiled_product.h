/* The product of two slices, c = op(a) op(b), in register tiles: a template on REAL.
 *
 * BLAS clears c and copies both factors before it starts, and a t-product's slices are too small
 * or too thin to repay that. Here only a strip of b is copied, and c is written once. */

#define SUMS (VECTOR_BYTES == 64 ? 12 : 6) /* pairs of vectors in registers */
#define DEPTH 192                          /* a strip of b stays in the L1 cache */
#define BAND 192                           /* and these rows of a in the L2 cache */

/* Two vectors of SUMS / parts rows of c. A short tile repeats its last row. */
INLINE void TYPED(product_tile)(const int parts, const MatrixProduct *job, const REAL *a,
                                ptrdiff_t rows, ptrdiff_t depth, const Pack *strip, REAL *c,
                                ptrdiff_t width, int adds) {
    const ptrdiff_t down = parts * (job->adjoint_a ? 1 : job->lda);
    const ptrdiff_t along = parts * (job->adjoint_a ? job->lda : 1);
    const REAL *row[SUMS];
    Pack sums[SUMS][2];
    UNROLL for (int i = 0; i < SUMS; i++) {
        row[i] = a + MIN(i / parts, rows - 1) * down;
        sums[i][0] = sums[i][1] = ALL(0);
    }
    for (ptrdiff_t k = 0, at = 0; k < depth; k++, at += along) {
        const Pack first = strip[2 * k], second = strip[2 * k + 1];
        UNROLL for (int i = 0; i < SUMS; i++) {
            const REAL entry = row[i - i % parts][at + i % parts];
            sums[i][0] += entry * first, sums[i][1] += entry * second;
        }
    }
    const Pack signs = TYPED(conjugator)() * (REAL)(job->adjoint_a ? 1 : -1);
    Pack tile[SUMS][2];
    UNROLL for (int i = 0; i < SUMS / parts; i++) UNROLL for (int half = 0; half < 2; half++) {
        tile[i][half] = sums[parts * i][half];
        if (parts == 2)
            tile[i][half] += signs * TYPED(swapped)(sums[2 * i + 1][half]);
    }
    for (ptrdiff_t i = 0; i < MIN(rows, SUMS / parts); i++, c += parts * job->ldc)
        if (width < 2 * PACK)
            for (ptrdiff_t j = 0; j < width; j++)
                c[j] = ((REAL *)tile[i])[j] + (adds ? c[j] : 0);
        else if (adds)
            ((Pack *)c)[0] += tile[i][0], ((Pack *)c)[1] += tile[i][1];
        else
            ((Pack *)c)[0] = tile[i][0], ((Pack *)c)[1] = tile[i][1];
}

INLINE void TYPED(copy_strip)(const int parts, const MatrixProduct *job, ptrdiff_t first,
                              ptrdiff_t depth, ptrdiff_t left, ptrdiff_t width, Pack *strip) {
    const REAL *b = job->b;
    const ptrdiff_t line = parts * job->ldb;
    if (width < 2 * PACK)
        memset(strip, 0, 2 * depth * sizeof(Pack));
    for (ptrdiff_t k = first; k < first + depth; k++, strip += 2)
        if (job->adjoint_b)
            for (ptrdiff_t j = 0; j < width; j += parts) {
                const REAL *entry = b + (left + j) / parts * line + parts * k;
                ((REAL *)strip)[j] = entry[0];
                if (parts == 2)
                    ((REAL *)strip)[j + 1] = -entry[1];
            }
        else if (width < 2 * PACK)
            memcpy(strip, b + k * line + left, width * sizeof(REAL));
        else
            memcpy(strip, b + k * line + left, 2 * sizeof(Pack));
}

INLINE void TYPED(product_in_tiles)(const int parts, const MatrixProduct *job) {
    const ptrdiff_t down = parts * (job->adjoint_a ? 1 : job->lda);
    const ptrdiff_t along = parts * (job->adjoint_a ? job->lda : 1);
    const ptrdiff_t rounds = (job->k + DEPTH - 1) / DEPTH, step = (job->k + rounds - 1) / rounds;
    char room[2 * DEPTH * sizeof(Pack) + 64];
    Pack *strip = (Pack *)(room + -(uintptr_t)room % 64);
    for (ptrdiff_t top = 0; top < job->m; top += BAND)
        for (ptrdiff_t k = 0; k < job->k; k += step)
            for (ptrdiff_t left = 0; left < parts * job->n; left += 2 * PACK) {
                const ptrdiff_t depth = MIN(step, job->k - k);
                const ptrdiff_t width = MIN(2 * PACK, parts * job->n - left);
                TYPED(copy_strip)(parts, job, k, depth, left, width, strip);
                for (ptrdiff_t i = top; i < MIN(top + BAND, job->m); i += SUMS / parts)
                    TYPED(product_tile)(parts, job, (const REAL *)job->a + i * down + k * along,
                                        job->m - i, depth, strip,
                                        (REAL *)job->c + parts * i * job->ldc + left, width, k > 0);
            }
}

/* It takes alpha as 1 and beta as 0, and needs k > 0 and two lanes or more. */
static void TYPED(tiled_product)(const MatrixProduct *job) {
    if (job->is_complex)
        TYPED(product_in_tiles)(2, job);
    else
        TYPED(product_in_tiles)(1, job);
}

#undef SUMS
#undef DEPTH
#undef BAND
