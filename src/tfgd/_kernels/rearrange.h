/* Copies in another order, which also tell whether every number was finite: a template on REAL. */

/* x - x is 0 for a finite x, and otherwise NaN. */
static int TYPED(all_finite)(const REAL *a, ptrdiff_t count) {
    Pack sums[4] = {0};
    ptrdiff_t i = 0;
    for (; i + 4 * PACK <= count; i += 4 * PACK)
        UNROLL for (int k = 0; k < 4; k++)
            sums[k] += ((const Pack *)(a + i))[k] - ((const Pack *)(a + i))[k];
    const Pack sum = sums[0] + sums[1] + sums[2] + sums[3];
    REAL total = 0;
    for (int l = 0; l < PACK; l++)
        total += LANE(sum, l);
    for (; i < count; i++)
        total += a[i] - a[i];
    return total == 0;
}

INLINE void TYPED(move_tube)(const int parts, const Transposition *job, ptrdiff_t n,
                             const REAL *restrict a, REAL *restrict b) {
    const REAL sign = job->conjugates ? -1 : 1;
    const ptrdiff_t forwards = job->reverses ? 1 : n;
    for (ptrdiff_t k = 0; k < parts * forwards; k += parts) {
        b[k] = a[k];
        if (parts == 2)
            b[k + 1] = sign * a[k + 1];
    }
    for (ptrdiff_t k = parts * forwards; k < parts * n; k += parts) {
        b[k] = a[parts * n - k];
        if (parts == 2)
            b[k + 1] = sign * a[parts * n - k + 1];
    }
}

/* A tile of the source, written in order unless that would make the inner loop too short. */
INLINE void TYPED(transpose_tile)(const int parts, const ptrdiff_t n, const Transposition *job,
                                  ptrdiff_t rows, ptrdiff_t columns, const REAL *a, REAL *b) {
    const ptrdiff_t size = parts * n, a_line = size * job->columns, b_line = size * job->rows;
    if (size == 1 && rows >= PACK && columns >= PACK)
        for (ptrdiff_t left = 0; left < columns; left += PACK)
            for (ptrdiff_t top = 0; top < rows; top += PACK) {
                const ptrdiff_t i = MIN(top, rows - PACK), j = MIN(left, columns - PACK);
                TYPED(transpose_square)(a + i * a_line + j, a_line, b + j * b_line + i, b_line);
            }
    else if (rows >= MIN(columns, 8))
        for (ptrdiff_t j = 0; j < columns; j++)
            for (ptrdiff_t i = 0; i < rows; i++)
                TYPED(move_tube)(parts, job, n, a + i * a_line + j * size,
                                 b + j * b_line + i * size);
    else
        for (ptrdiff_t i = 0; i < rows; i++)
            for (ptrdiff_t j = 0; j < columns; j++)
                TYPED(move_tube)(parts, job, n, a + i * a_line + j * size,
                                 b + j * b_line + i * size);
}

#define TILE_NUMBERS ((ptrdiff_t)(16384 / sizeof(REAL))) /* twice this stays in the L1 cache */

static int TYPED(transpose)(const Transposition *job) {
    const ptrdiff_t rows = job->rows, columns = job->columns, size = job->parts * job->n;
    const REAL *a = job->source;
    REAL *b = job->target;
    int is_finite = 1;
    if (MIN(rows, columns) == 1 && !job->reverses && !job->conjugates) {
        for (ptrdiff_t at = 0, total = rows * columns * size; at < total; at += TILE_NUMBERS) {
            memcpy(b + at, a + at, MIN(TILE_NUMBERS, total - at) * sizeof(REAL));
            is_finite &= TYPED(all_finite)(b + at, MIN(TILE_NUMBERS, total - at));
        }
        return is_finite;
    }
    const ptrdiff_t tubes = TILE_NUMBERS / size + 1, side = size < 16 ? 32 : 4;
    const ptrdiff_t height = MIN(rows, columns < side ? tubes / columns + 1 : side);
    const ptrdiff_t width = tubes / height + 1;
    for (ptrdiff_t top = 0; top < rows; top += height) {
        const ptrdiff_t down = MIN(height, rows - top);
        for (ptrdiff_t left = 0; left < columns; left += width) {
            const ptrdiff_t across = MIN(width, columns - left);
            const REAL *from = a + (top * columns + left) * size;
            REAL *to = b + (left * rows + top) * size;
            if (job->n == 1 && job->parts == 1)
                TYPED(transpose_tile)(1, 1, job, down, across, from, to);
            else if (job->n == 1)
                TYPED(transpose_tile)(2, 1, job, down, across, from, to);
            else if (job->parts == 1)
                TYPED(transpose_tile)(1, job->n, job, down, across, from, to);
            else
                TYPED(transpose_tile)(2, job->n, job, down, across, from, to);
            if (height == rows) /* the tile is then contiguous in the target */
                is_finite &= TYPED(all_finite)(to, across * rows * size);
        }
        if (height < rows)
            is_finite &= TYPED(all_finite)(a + top * columns * size, down * columns * size);
    }
    return is_finite;
}

#undef TILE_NUMBERS
