/* Shrinking groups of patches towards low rank, and averaging them back.
 *
 * With the centred patches as the rows of Y and M = (I + Y Y^T / edge)^-1, the noise is
 * M^2 Y: all of a component well under the edge, and none of one well over it.
 * Unlike a function of the squared Gram matrix, this stays accurate in float32.
 *
 * Each lane of a vector holds another group. So no sum crosses lanes, symmetry halves the work,
 * and a small patch wastes none. Y's transpose has the transposed noise, so the matrices are
 * those of Y's shorter side. */

#define TILE 4
#define TILE_ROWS (LANES == 16 ? 4 : 2) /* as many as the registers hold */
#define ROUNDING 1e-6f /* of the Gram matrix's trace: the least edge that keeps it definite */

typedef Vector Line[GROUP_PITCH];

/* sums[r][s] = sum_k a[r a_row + k a_step] b[k][s]. */
INLINE void tile_product(const Vector *a, const ptrdiff_t a_row, const ptrdiff_t a_step,
                         const Vector *b, ptrdiff_t depth, Vector sums[TILE_ROWS][TILE]) {
    UNROLL for (int t = 0; t < TILE_ROWS * TILE; t++)
        sums[t / TILE][t % TILE] = ZERO;
    for (ptrdiff_t k = 0; k < depth; k++, a += a_step, b += GROUP_PITCH) {
        Vector left[TILE_ROWS];
        UNROLL for (int r = 0; r < TILE_ROWS; r++)
            left[r] = held(a[r * a_row]);
        UNROLL for (int s = 0; s < TILE; s++) {
            const Vector right = held(b[s]);
            UNROLL for (int r = 0; r < TILE_ROWS; r++)
                sums[r][s] += left[r] * right;
        }
    }
}

/* The tiles of z^T z on and below the diagonal. */
INLINE void lower_gram(Line *z, ptrdiff_t depth, int n, Line *gram) {
    for (int j = 0; j < n; j += TILE)
        for (int i = j; i < n; i += TILE_ROWS) {
            Vector sums[TILE_ROWS][TILE];
            tile_product(&z[0][i], 1, GROUP_PITCH, &z[0][j], depth, sums);
            UNROLL for (int t = 0; t < TILE_ROWS * TILE; t++)
                gram[i + t / TILE][j + t % TILE] = sums[t / TILE][t % TILE];
        }
}

INLINE void mirror_lower(Line *a, int n) {
    for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++)
            a[j][i] = a[i][j];
}

/* The sweeps of one tile on the diagonal. pivots[c] gets row c as its sweep found it, with the
 * reciprocal on the diagonal. */
INLINE void sweep_diagonal(Line *a, int p, Vector pivots[TILE][TILE]) {
    Vector x[TILE][TILE];
    UNROLL for (int t = 0; t < TILE * TILE; t++)
        x[t / TILE][t % TILE] = a[p + MAX(t / TILE, t % TILE)][p + MIN(t / TILE, t % TILE)];
    UNROLL for (int c = 0; c < TILE; c++) {
        UNROLL for (int s = 0; s < TILE; s++)
            pivots[c][s] = x[c][s];
        pivots[c][c] = 1 / x[c][c];
        UNROLL for (int r = 0; r < TILE; r++) {
            Vector ratio = -pivots[c][c];
            if (r != c)
                ratio = pivots[c][r] * pivots[c][c];
            UNROLL for (int s = 0; s <= r; s++)
                if (r != c && s != c)
                    x[s][r] = x[r][s] -= ratio * pivots[c][s];
            x[r][c] = x[c][r] = ratio;
        }
    }
    UNROLL for (int t = 0; t < TILE * TILE; t++)
        a[p + t / TILE][p + t % TILE] = x[t / TILE][t % TILE];
}

/* Minus the inverse of a positive definite matrix, in its lower half, by the sweep operator:
 * Gauss-Jordan that keeps the symmetry. A tile's sweeps reach the rest together, which saves
 * stores and changes no arithmetic. */
INLINE void sweep(Line *a, int n) {
    for (int p = 0; p < n; p += TILE) {
        Vector pivots[TILE][TILE], columns[MEMBERS][TILE], ratios[MEMBERS][TILE];
        sweep_diagonal(a, p, pivots);
        for (int i = 0; i < n; i++) {
            if (i / TILE == p / TILE)
                continue;
            Vector x[TILE], *entries = i < p ? &a[p][i] : &a[i][p];
            const ptrdiff_t step = i < p ? GROUP_PITCH : 1;
            UNROLL for (int c = 0; c < TILE; c++)
                x[c] = entries[c * step];
            UNROLL for (int c = 0; c < TILE; c++) {
                columns[i][c] = x[c];
                ratios[i][c] = x[c] *= pivots[c][c];
                UNROLL for (int s = 0; s < TILE; s++)
                    if (s != c)
                        x[s] -= x[c] * pivots[c][s];
            }
            UNROLL for (int c = 0; c < TILE; c++)
                entries[c * step] = x[c];
        }
        for (int i = 0; i < n; i += TILE_ROWS) {
            if (i / TILE == p / TILE)
                continue;
            Vector left[TILE_ROWS][TILE];
            UNROLL for (int t = 0; t < TILE_ROWS * TILE; t++)
                left[t / TILE][t % TILE] = ratios[i + t / TILE][t % TILE];
            for (int j = 0; j < i + TILE_ROWS; j++) {
                if (j / TILE == p / TILE)
                    continue;
                Vector x[TILE_ROWS];
                UNROLL for (int r = 0; r < TILE_ROWS; r++)
                    x[r] = a[i + r][j];
                UNROLL for (int c = 0; c < TILE; c++) {
                    const Vector right = held(columns[j][c]);
                    UNROLL for (int r = 0; r < TILE_ROWS; r++)
                        x[r] -= left[r][c] * right;
                }
                UNROLL for (int r = 0; r < TILE_ROWS; r++)
                    a[i + r][j] = x[r];
            }
        }
    }
}

/* M^2 for the columns of z. Returns how many components it keeps. */
SEPARATE Vector noise_filter(Line *z, ptrdiff_t depth, int n, float edge, Line *inverse,
                             Line *filter) {
    Vector trace = ZERO, kept = ZERO;
    lower_gram(z, depth, n, inverse);
    for (int i = 0; i < n; i++)
        trace += inverse[i][i];
    const Vector scale = 1 / (edge + ROUNDING * trace);
    for (int i = 0; i < n; i++) {
        for (int j = 0; j <= i; j++)
            inverse[i][j] *= scale;
        inverse[i][i] += 1;
    }
    sweep(inverse, n);
    mirror_lower(inverse, n);
    lower_gram(inverse, n, n, filter);
    mirror_lower(filter, n);
    for (int i = 0; i < n; i++)
        kept += 1 - filter[i][i];
    return kept;
}

/* z = z filter. */
SEPARATE void apply_filter(Line *z, ptrdiff_t depth, int n, Line *filter) {
    for (ptrdiff_t x = 0; x < depth; x += TILE_ROWS) {
        Line rows[TILE_ROWS];
        UNROLL for (int r = 0; r < TILE_ROWS; r++)
            for (int k = 0; k < n; k++)
                rows[r][k] = held(z[x + r][k]);
        for (int j = 0; j < n; j += TILE) {
            Vector sums[TILE_ROWS][TILE];
            tile_product(rows[0], GROUP_PITCH, 1, &filter[0][j], n, sums);
            UNROLL for (int t = 0; t < TILE_ROWS * TILE; t++)
                z[x + t / TILE][j + t % TILE] = sums[t / TILE][t % TILE];
        }
    }
}

/* Entry x of member m, in each of LANES groups, is values[m * member_step + x * entry_step]. */
typedef struct {
    ptrdiff_t corners[MEMBERS][LANES], offsets[LARGEST_PATCH], runs, member_step, entry_step;
    Vector *values;
} GroupBatch;

INLINE void gather_centred(const int run, const GroupBatch *batch, const float *field) {
    const ptrdiff_t member_step = batch->member_step, entry_step = batch->entry_step;
    for (ptrdiff_t r = 0; r < batch->runs; r++) {
        Vector *values = batch->values + r * run * entry_step, sums[LONGEST_RUN], x[LONGEST_RUN];
        UNROLL for (int l = 0; l < run; l++)
            sums[l] = ZERO;
        for (int m = 0; m < MEMBERS; m++) {
            load_runs(field + batch->offsets[r], batch->corners[m], run, x);
            UNROLL for (int l = 0; l < run; l++)
                sums[l] += values[m * member_step + l * entry_step] = x[l];
        }
        for (int m = 0; m < MEMBERS; m++)
            UNROLL for (int l = 0; l < run; l++)
                values[m * member_step + l * entry_step] -= sums[l] * (1.0f / MEMBERS);
    }
}

INLINE void scatter_weighted(const int run, const GroupBatch *batch, Vector weight, float *total) {
    const ptrdiff_t member_step = batch->member_step, entry_step = batch->entry_step;
    for (int m = 0; m < MEMBERS; m++)
        for (ptrdiff_t r = 0; r < batch->runs; r++) {
            const Vector *values = batch->values + m * member_step + r * run * entry_step;
            Vector x[LONGEST_RUN] = {0};
            UNROLL for (int l = 0; l < run; l++)
                x[l] = weight * values[l * entry_step];
            add_runs(total + batch->offsets[r], batch->corners[m], run, x);
        }
}

/* With the run's length as a constant, so that it stays in registers. */
#define FOR_RUN(run, function, ...)                                                                \
    switch (run) {                                                                                 \
    case 1: function(1, __VA_ARGS__); break;                                                       \
    case 2: function(2, __VA_ARGS__); break;                                                       \
    case 3: function(3, __VA_ARGS__); break;                                                       \
    case 4: function(4, __VA_ARGS__); break;                                                       \
    case 5: function(5, __VA_ARGS__); break;                                                       \
    case 6: function(6, __VA_ARGS__); break;                                                       \
    case 7: function(7, __VA_ARGS__); break;                                                       \
    default: function(LONGEST_RUN, __VA_ARGS__);                                                   \
    }

static void filter_groups(const GroupFilter *job) {
    const ptrdiff_t *patch = job->patch, size = patch[0] * patch[1] * patch[2];
    /* The padding starts as zeros, and filtering keeps it so. */
    const ptrdiff_t padded = ROUND_UP(size, TILE), depth = MAX(padded, MEMBERS);
    const int n = (int)MIN(padded, MEMBERS);
    Line *inverse = (Line *)job->scratch, *filter = inverse + MEMBERS, *z = filter + MEMBERS;
    GroupBatch batch;
    batch.values = z[0], batch.runs = patch[0] * patch[1];
    batch.member_step = n < MEMBERS ? GROUP_PITCH : 1;
    batch.entry_step = n < MEMBERS ? 1 : GROUP_PITCH;
    for (ptrdiff_t r = 0; r < batch.runs; r++)
        batch.offsets[r] = (r / patch[1] * job->shape[1] + r % patch[1]) * job->shape[2];

    for (ptrdiff_t g = 0; g < job->count; g += LANES) {
        const ptrdiff_t used = MIN(LANES, job->count - g); /* spare lanes get no weight */
        for (ptrdiff_t l = 0; l < LANES; l++) {
            const int64_t *group = job->groups + (g + MIN(l, used - 1)) * MEMBERS;
            for (int m = 0; m < MEMBERS; m++)
                batch.corners[m][l] = group[m] - job->first;
        }
        FOR_RUN(patch[2], gather_centred, &batch, job->field + job->first)
        /* A group that needs few components is the better denoised. */
        float weights[LANES];
        AT(weights) = 1 / (1 + noise_filter(z, depth, n, job->edge, inverse, filter));
        for (ptrdiff_t l = used; l < LANES; l++)
            weights[l] = 0;
        apply_filter(z, depth, n, filter);
        FOR_RUN(patch[2], scatter_weighted, &batch, AT(weights), job->total)
        for (int m = 0; m < MEMBERS; m++)
            for (int l = 0; l < LANES; l++)
                job->weight[batch.corners[m][l]] += weights[l];
    }
}

/* out[x] = the sum of in[x - s step] for s < side. */
INLINE void box_sums(const float *in, ptrdiff_t side, ptrdiff_t step, ptrdiff_t length,
                     float *out) {
    for (ptrdiff_t x = 0; x < length; x += LANES) {
        Vector sum = AT(in + x);
        for (ptrdiff_t s = 1; s < side; s++)
            sum += AT(in + x - s * step);
        AT(out + x) = sum;
    }
}

static void subtract_noise(const GroupFilter *job) {
    const ptrdiff_t *patch = job->patch, line = job->shape[2], plane = job->shape[1] * line;
    /* Each has a plane of zeros in front. No corner is near enough a line's end to spill over. */
    float *first = job->scratch + plane, *second = first + 2 * plane + SLACK;
    for (ptrdiff_t i = 0; i < job->shape[0]; i++) {
        const float *restrict field = job->field + i * plane;
        float *restrict total = job->total + i * plane;
        box_sums(job->weight + i * plane, MIN(patch[0], i + 1), plane, plane, first);
        box_sums(first, patch[1], line, plane, second);
        box_sums(second, patch[2], 1, plane, first);
        for (ptrdiff_t x = 0; x < plane; x++) /* an entry in no patch has no noise */
            total[x] = field[x] - total[x] / (first[x] + FLT_MIN);
    }
}
