/* Shrinking groups of patches towards low rank, and averaging them back.
 *
 * With the centred patches as the rows of Y and M = (I + Y Y^T / edge)^-1, the noise is
 * M^2 Y: all of a component well under the edge, and none of one well over it.
 * Unlike a function of the squared Gram matrix, this stays accurate in float32. */

#define TILE (2 * LANES)
#define ROUNDING 1e-6f /* of the Gram matrix's trace: the least edge that keeps it definite */

typedef float Square[MEMBERS][MEMBERS];

/* c = a b for `depth` = MEMBERS, in tiles of four rows. With `lower`, the result is symmetric
 * and tiles above the diagonal are mirrored. */
INLINE void multiply_members(const int lower, Square a, const float *b, ptrdiff_t width, float *c) {
    for (ptrdiff_t x = 0; x < width; x += TILE)
        for (ptrdiff_t i = lower ? x / 4 * 4 : 0; i < MEMBERS; i += 4) {
            Vector sums[8];
            UNROLL for (int r = 0; r < 8; r++)
                sums[r] = ZERO;
            UNROLL for (int k = 0; k < MEMBERS; k++) {
                const Vector first = AT(b + k * width + x), second = AT(b + k * width + x + LANES);
                UNROLL for (int r = 0; r < 4; r++) {
                    sums[2 * r] += a[i + r][k] * first;
                    sums[2 * r + 1] += a[i + r][k] * second;
                }
            }
            UNROLL for (int r = 0; r < 8; r++)
                AT(c + (i + r / 2) * width + x + r % 2 * LANES) = sums[r];
        }
    for (int i = 0; lower && i < MEMBERS; i++)
        for (int j = (i / TILE + 1) * TILE; j < MEMBERS; j++)
            c[i * MEMBERS + j] = c[j * MEMBERS + i];
}

INLINE void gram_matrix(const float *rows, ptrdiff_t width, Square gram) {
    for (int i = 0; i < MEMBERS; i += 2)
        for (int j = 0; j < i + 2; j += 4) {
            Vector sums[8];
            float dots[8];
            UNROLL for (int r = 0; r < 8; r++)
                sums[r] = ZERO;
            for (ptrdiff_t x = 0; x < width; x += LANES) {
                const Vector first = AT(rows + i * width + x);
                const Vector second = AT(rows + (i + 1) * width + x);
                UNROLL for (int r = 0; r < 4; r++) {
                    const Vector other = AT(rows + (j + r) * width + x);
                    sums[r] += first * other;
                    sums[4 + r] += second * other;
                }
            }
            sum_lanes(sums, dots);
            UNROLL for (int r = 0; r < 8; r++)
                gram[j + r % 4][i + r / 4] = dots[r];
            memcpy(&gram[i][j], dots, 4 * sizeof(float));
            memcpy(&gram[i + 1][j], dots + 4, 4 * sizeof(float));
        }
}

/* Gauss-Jordan on a positive definite matrix, which needs no pivoting. Two pivots a sweep
 * halve the stores. */
INLINE void invert_in_place(Square a) {
    enum { VECTORS = MEMBERS / LANES };
    for (int p = 0; p < MEMBERS; p += 2) {
        float keep[MEMBERS];
        Vector first[VECTORS], second[VECTORS];
        const float upper = 1 / a[p][p], ratio = a[p + 1][p] * upper, back = a[p][p + 1] * upper;
        const float lower = 1 / (a[p + 1][p + 1] - ratio * a[p][p + 1]);
        for (int j = 0; j < MEMBERS; j++)
            keep[j] = j / 2 != p / 2;
        a[p][p] = a[p + 1][p + 1] = 1;
        a[p][p + 1] = a[p + 1][p] = 0;
        UNROLL for (int v = 0; v < VECTORS; v++) {
            second[v] = lower * (AT(&a[p + 1][v * LANES]) - ratio * AT(&a[p][v * LANES]));
            first[v] = upper * AT(&a[p][v * LANES]) - back * second[v];
        }
        for (int i = 0; i < MEMBERS; i++) {
            const float f = a[i][p], s = a[i][p + 1];
            UNROLL for (int v = 0; v < VECTORS; v++)
                AT(&a[i][v * LANES]) =
                    AT(&a[i][v * LANES]) * AT(keep + v * LANES) - f * first[v] - s * second[v];
        }
        UNROLL for (int v = 0; v < VECTORS; v++)
            AT(&a[p][v * LANES]) = first[v], AT(&a[p + 1][v * LANES]) = second[v];
    }
}

/* From the Gram matrix, which is destroyed. Returns how many components the filter keeps. */
INLINE float noise_filter(Square gram, float edge, Square filter) {
    float trace = 0, kept = MEMBERS;
    for (int i = 0; i < MEMBERS; i++)
        trace += gram[i][i];
    const float scale = 1 / (edge + ROUNDING * trace);
    for (int i = 0; i < MEMBERS; i++)
        for (int j = 0; j < MEMBERS; j++)
            gram[i][j] = scale * gram[i][j] + (i == j);
    invert_in_place(gram);
    multiply_members(1, gram, gram[0], MEMBERS, filter[0]);
    for (int i = 0; i < MEMBERS; i++)
        kept -= filter[i][i];
    return kept;
}

INLINE void add_run(const float *restrict noise, const float *restrict weights,
                    float *restrict total) {
#pragma omp simd
    for (int l = 0; l < LONGEST_RUN; l++)
        total[l] += weights[l] * noise[l];
}

/* A patch is copied in runs of LONGEST_RUN floats, each of which overwrites the excess of the
 * one before. On the way back the weights are zero over that excess. */
static void filter_groups(const GroupFilter *job) {
    const ptrdiff_t *patch = job->patch, runs = patch[0] * patch[1], run = patch[2];
    const ptrdiff_t size = runs * run, width = ROUND_UP(size, TILE);
    float *rows = job->scratch, *noise = rows + MEMBERS * width + 2 * TILE + 16;
    _Alignas(64) Square gram, filter;
    float weights[LONGEST_RUN];
    ptrdiff_t offsets[LARGEST_PATCH];
    for (ptrdiff_t r = 0; r < runs; r++)
        offsets[r] = (r / patch[1] * job->shape[1] + r % patch[1]) * job->shape[2];

    for (ptrdiff_t g = 0; g < job->count; g++) {
        const int64_t *group = job->groups + g * MEMBERS;
        for (int m = 0; m < MEMBERS; m++) {
            float *row = rows + m * width;
            for (ptrdiff_t r = 0; r < runs; r++)
                memcpy(row + r * run, job->field + group[m] + offsets[r], LONGEST_RUN * 4);
            for (ptrdiff_t x = size; x < width; x += LANES)
                AT(row + x) = ZERO;
        }
        for (ptrdiff_t x = 0; x < width; x += TILE) {
            Vector first = ZERO, second = ZERO;
            for (int m = 0; m < MEMBERS; m++)
                first += AT(rows + m * width + x), second += AT(rows + m * width + x + LANES);
            first *= 1.0f / MEMBERS, second *= 1.0f / MEMBERS;
            for (int m = 0; m < MEMBERS; m++)
                AT(rows + m * width + x) -= first, AT(rows + m * width + x + LANES) -= second;
        }
        gram_matrix(rows, width, gram);
        /* A group that needs few components is the better denoised. */
        const float weight = 1 / (1 + noise_filter(gram, job->edge, filter));
        multiply_members(0, filter, rows, width, noise);
        for (int l = 0; l < LONGEST_RUN; l++)
            weights[l] = l < run ? weight : 0;
        for (int m = 0; m < MEMBERS; m++) {
            const ptrdiff_t corner = group[m] - job->first;
            job->weight[corner] += weight;
            for (ptrdiff_t r = 0; r < runs; r++)
                add_run(noise + m * width + r * run, weights, job->total + corner + offsets[r]);
        }
    }
}
