/* Matrix products too small to repay a BLAS call: a template on REAL. */

/* `width` columns of c, from the one at `left`. Both counts are constants, so the sums stay in
 * registers, and those of the four real products do not wait for each other. */
INLINE void TYPED(small_columns)(const int parts, const int width, const MatrixProduct *job,
                                 ptrdiff_t left) {
    const ptrdiff_t a_row = parts * (job->adjoint_a ? 1 : job->lda);
    const ptrdiff_t a_step = parts * (job->adjoint_a ? job->lda : 1);
    const ptrdiff_t b_column = parts * (job->adjoint_b ? job->ldb : 1);
    const ptrdiff_t b_step = parts * (job->adjoint_b ? 1 : job->ldb);
    const ptrdiff_t rows = job->m, depth = job->k, c_row = parts * job->ldc;
    const REAL a_sign = job->adjoint_a ? -1 : 1, b_sign = job->adjoint_b ? -1 : 1;
    const REAL alpha = (REAL)job->alpha, beta = (REAL)job->beta;
    const REAL *a = job->a, *b = (const REAL *)job->b + left * b_column;
    REAL *c = (REAL *)job->c + parts * left;

    for (ptrdiff_t i = 0; i < rows; i++, a += a_row, c += c_row) {
        REAL sums[2][2][2] = {{{0}}};
        const REAL *p = a, *q = b;
        for (ptrdiff_t l = 0; l < depth; l++, p += a_step, q += b_step)
            for (int j = 0; j < width; j++)
                for (int u = 0; u < parts; u++)
                    for (int v = 0; v < parts; v++)
                        sums[j][u][v] += p[u] * q[j * b_column + v];
        for (int j = 0; j < width; j++) {
            REAL sum[2] = {sums[j][0][0], 0};
            if (parts == 2) {
                sum[0] -= a_sign * b_sign * sums[j][1][1];
                sum[1] = b_sign * sums[j][0][1] + a_sign * sums[j][1][0];
            }
            /* With beta zero, c may hold anything, NaN too. */
            for (int u = 0; u < parts; u++)
                c[parts * j + u] = alpha * sum[u] + (beta == 0 ? 0 : beta * c[parts * j + u]);
        }
    }
}

INLINE void TYPED(small_parts)(const int parts, const MatrixProduct *job) {
    for (ptrdiff_t left = 0; left + 1 < job->n; left += 2)
        TYPED(small_columns)(parts, 2, job, left);
    if (job->n % 2)
        TYPED(small_columns)(parts, 1, job, job->n - 1);
}

/* GCC 12 vectorises the sums with a load from one step beyond the last, which can fault. */
#if defined(__GNUC__) && !defined(__clang__)
__attribute__((optimize("no-tree-vectorize")))
#endif
static void TYPED(small_product)(const MatrixProduct *job) {
    if (job->is_complex)
        TYPED(small_parts)(2, job);
    else
        TYPED(small_parts)(1, job);
}
