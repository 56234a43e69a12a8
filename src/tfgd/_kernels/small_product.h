/* Matrix products too small to repay a BLAS call: a template on REAL. */

static void TYPED(small_product)(const MatrixProduct *job) {
    const ptrdiff_t parts = job->is_complex ? 2 : 1;
    const ptrdiff_t a_row = parts * (job->adjoint_a ? 1 : job->lda);
    const ptrdiff_t a_step = parts * (job->adjoint_a ? job->lda : 1);
    const ptrdiff_t b_column = parts * (job->adjoint_b ? job->ldb : 1);
    const ptrdiff_t b_step = parts * (job->adjoint_b ? 1 : job->ldb);
    const REAL a_sign = job->adjoint_a ? -1 : 1, b_sign = job->adjoint_b ? -1 : 1;
    const REAL alpha = (REAL)job->alpha, beta = (REAL)job->beta;

    for (ptrdiff_t i = 0; i < job->m; i++)
        for (ptrdiff_t j = 0; j < job->n; j++) {
            const REAL *a = (const REAL *)job->a + i * a_row;
            const REAL *b = (const REAL *)job->b + j * b_column;
            REAL *c = (REAL *)job->c + parts * (i * job->ldc + j);
            REAL sum[2] = {0, 0};
            for (ptrdiff_t l = 0; l < job->k; l++) {
                const REAL *p = a + l * a_step, *q = b + l * b_step;
                sum[0] += p[0] * q[0];
                if (job->is_complex) {
                    sum[0] -= a_sign * b_sign * p[1] * q[1];
                    sum[1] += b_sign * p[0] * q[1] + a_sign * p[1] * q[0];
                }
            }
            /* With beta zero, c may hold anything, NaN too. */
            for (ptrdiff_t part = 0; part < parts; part++)
                c[part] = alpha * sum[part] + (beta == 0 ? 0 : beta * c[part]);
        }
}
