/* One read of the rows for several right-hand sides: a template on REAL.
 *
 * These are two thin matrix products on a block of rows. BLAS would copy the
 * block before each, which costs more than the arithmetic. */

#define LANES ((int)(VECTOR_BYTES / sizeof(REAL)))
#define TILE 4                               /* rows, or vectors along a row */
#define SIDES (VECTOR_BYTES == 64 ? 4 : 2)   /* so that a tile fills half the registers */
#define BLOCK 24                             /* rows */
#define CHUNK ((int)(4096 / sizeof(REAL)))   /* of a row: a tile of them stays in L1 */

/* sums[i][s] += a[i] . x[s] over [start, stop), lane by lane. */
INLINE void TYPED(dot_tile)(const REAL *const *a, const REAL *const *x, const REAL *upcoming,
                            ptrdiff_t start, ptrdiff_t stop, REAL *restrict sums) {
    REAL tile[TILE][SIDES][LANES] = {{{0}}};
    for (ptrdiff_t j = start; j < stop; j += LANES) {
        PREFETCH_FAR(upcoming + j);
        UNROLL for (int i = 0; i < TILE; i++) UNROLL for (int s = 0; s < SIDES; s++) {
#pragma omp simd
            for (int l = 0; l < LANES; l++)
                tile[i][s][l] += a[i][j + l] * x[s][j + l];
        }
    }
    UNROLL for (int i = 0; i < TILE; i++) UNROLL for (int s = 0; s < SIDES; s++) {
#pragma omp simd
        for (int l = 0; l < LANES; l++)
            sums[(i * MAX_SIDES + s) * LANES + l] += tile[i][s][l];
    }
}

/* gradient[s][j, ...) += sum over the rows of factors[row][s] * row[j, ...). */
INLINE void TYPED(sum_tile)(const REAL *rows, ptrdiff_t count, ptrdiff_t length,
                            const REAL *factors, int upcoming, REAL *const *gradient,
                            int sides, ptrdiff_t j) {
    REAL tile[SIDES][TILE][LANES] = {{{0}}};
    for (ptrdiff_t row = 0; row < count; row++) {
        const REAL *a = rows + row * length + j;
        PREFETCH_FAR(a + (2 * TILE + upcoming) * LANES);
        UNROLL for (int s = 0; s < SIDES; s++) UNROLL for (int v = 0; v < TILE; v++) {
#pragma omp simd
            for (int l = 0; l < LANES; l++)
                tile[s][v][l] += factors[row * MAX_SIDES + s] * a[v * LANES + l];
        }
    }
    UNROLL for (int s = 0; s < SIDES; s++) UNROLL for (int v = 0; v < TILE; v++) {
        if (s < sides) {
            PREFETCH_FAR(gradient[s] + j + (2 * TILE + v) * LANES);
#pragma omp simd
            for (int l = 0; l < LANES; l++)
                gradient[s][j + v * LANES + l] += tile[s][v][l];
        }
    }
}

/* Short tiles repeat their last row or side, into sums that are not read. */
static void TYPED(block_dots)(const REAL *rows, ptrdiff_t count, ptrdiff_t length,
                              const REAL *x, int sides, REAL *sums) {
    const ptrdiff_t whole = length / LANES * LANES;
    for (ptrdiff_t start = 0; start < whole; start += CHUNK)
        for (ptrdiff_t top = 0; top < count; top += TILE)
            for (int side = 0; side < sides; side += SIDES) {
                const REAL *a[TILE], *xs[SIDES];
                for (int i = 0; i < TILE; i++)
                    a[i] = rows + MIN(top + i, count - 1) * length;
                for (int s = 0; s < SIDES; s++)
                    xs[s] = x + MIN(side + s, sides - 1) * length;
                /* Each group of sides fetches one row of the next tile. */
                const ptrdiff_t next = top + TILE + side / SIDES % TILE;
                const REAL *upcoming =
                    next < count ? rows + next * length : rows + next % TILE * length + CHUNK;
                TYPED(dot_tile)(a, xs, upcoming, start, MIN(start + CHUNK, whole),
                                sums + (top * MAX_SIDES + side) * LANES);
            }
    for (ptrdiff_t row = 0; row < count; row++)
        for (int side = 0; side < sides; side++)
            for (ptrdiff_t j = whole; j < length; j++)
                sums[(row * MAX_SIDES + side) * LANES] +=
                    rows[row * length + j] * x[side * length + j];
}

static void TYPED(block_sums)(const REAL *rows, ptrdiff_t count, ptrdiff_t length,
                              const REAL *factors, int sides, REAL *gradient) {
    const ptrdiff_t whole = length / (TILE * LANES) * (TILE * LANES);
    for (ptrdiff_t j = 0; j < whole; j += TILE * LANES)
        for (int side = 0; side < sides; side += SIDES) {
            REAL *targets[SIDES];
            for (int s = 0; s < SIDES; s++)
                targets[s] = gradient + MIN(side + s, sides - 1) * length;
            TYPED(sum_tile)(rows, count, length, factors + side, side / SIDES % TILE, targets,
                            sides - side, j);
        }
    for (ptrdiff_t row = 0; row < count; row++)
        for (int side = 0; side < sides; side++)
            for (ptrdiff_t j = whole; j < length; j++)
                gradient[side * length + j] +=
                    factors[row * MAX_SIDES + side] * rows[row * length + j];
}

static void TYPED(stream_sides)(const RowStream *job, ptrdiff_t all_sides, ptrdiff_t stride) {
    const ptrdiff_t length = job->length;
    REAL sums[BLOCK * MAX_SIDES * LANES], factors[BLOCK * MAX_SIDES] = {0};
    /* Each block moves all of x and the gradient; few sides afford one that stays in L2. */
    const ptrdiff_t block = all_sides <= 6 ? TILE : BLOCK;
    for (ptrdiff_t top = 0; top < job->count; top += block)
        for (ptrdiff_t first = 0; first < all_sides; first += MAX_SIDES) {
            const REAL *rows = (const REAL *)job->rows + top * length;
            const ptrdiff_t count = MIN(block, job->count - top);
            const int sides = (int)MIN(MAX_SIDES, all_sides - first);
            memset(sums, 0, block * MAX_SIDES * LANES * sizeof(REAL));
            TYPED(block_dots)(rows, count, length, (const REAL *)job->x + first * length, sides,
                              sums);
            for (ptrdiff_t row = 0; row < count; row++)
                for (int side = 0; side < sides; side++) {
                    const ptrdiff_t at = row * MAX_SIDES + side;
                    REAL dot = 0;
#pragma omp simd reduction(+ : dot)
                    for (int l = 0; l < LANES; l++)
                        dot += sums[at * LANES + l];
                    factors[at] = TYPED(finish_row)(job, (first + side) * stride + top + row, dot);
                }
            TYPED(block_sums)(rows, count, length, factors, sides,
                              (REAL *)job->gradient + first * length);
        }
}

#undef LANES
#undef TILE
#undef SIDES
#undef BLOCK
#undef CHUNK
