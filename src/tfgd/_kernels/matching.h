/* For each reference patch, the most similar patches in a window around it. */

/* Candidates above one another share their loads. The height that wastes less is used. */
#define TALL 9
#define SHORT 7
#define FINALISTS 64

/* The squared distances of `height` vectors of candidates, each a row below the last. An entry
 * is loaded once for `rows` of the patch's rows, which must divide them. */
INLINE void column_distances(const int height, const int rows, const PatchSearch *job,
                             const float *candidate, const float *reference, float *out,
                             ptrdiff_t out_step) {
    const ptrdiff_t *patch = job->patch, line = job->shape[2], plane = job->shape[1] * line;
    Vector sums[TALL];
    UNROLL for (int v = 0; v < height; v++)
        sums[v] = ZERO;
    for (ptrdiff_t i = 0; i < patch[0]; i += rows)
        for (ptrdiff_t j = 0; j < patch[1]; j++)
            for (ptrdiff_t k = i * plane + j * line, end = k + patch[2]; k < end; k++) {
                float values[LONGEST_RUN];
                UNROLL for (int r = 0; r < rows; r++)
                    values[r] = reference[k + r * plane];
                UNROLL for (int v = 0; v < height + rows - 1; v++) {
                    const Vector entries = held(AT(candidate + k + v * plane));
                    UNROLL for (int r = 0; r < rows; r++)
                        if (v - r >= 0 && v - r < height) {
                            const Vector difference = entries - values[r];
                            sums[v - r] += difference * difference;
                        }
                }
            }
    UNROLL for (int v = 0; v < height; v++)
        AT(out + v * out_step) = sums[v];
}

INLINE void window_distances(const int height, const int rows, const PatchSearch *job,
                             const float *origin, const float *reference, int width, float *out) {
    const ptrdiff_t *window = job->window, line = job->shape[2], plane = job->shape[1] * line;
    for (ptrdiff_t j = 0; j < window[1]; j++)
        for (ptrdiff_t next = 0; next < window[0]; next += height) {
            const ptrdiff_t i = MIN(next, window[0] - height);
            for (int k = 0; k < width; k += LANES)
                column_distances(height, rows, job, origin + i * plane + j * line + k, reference,
                                 out + (i * window[1] + j) * width + k, window[1] * width);
        }
}

INLINE void distances_by_rows(const int height, const PatchSearch *job, const float *origin,
                              const float *reference, int width, float *out) {
    if (job->patch[0] % 3 == 0)
        window_distances(height, 3, job, origin, reference, width, out);
    else if (job->patch[0] % 4 == 0)
        window_distances(height, 4, job, origin, reference, width, out);
    else if (job->patch[0] % 5 == 0)
        window_distances(height, 5, job, origin, reference, width, out);
    else
        window_distances(height, 1, job, origin, reference, width, out);
}

SEPARATE void patch_distances(const PatchSearch *job, const float *origin, const float *reference,
                              int width, float *out) {
    const ptrdiff_t height = job->window[0];
    if (height < SHORT)
        window_distances(1, 1, job, origin, reference, width, out);
    else if (height < TALL || ROUND_UP(height, SHORT) < ROUND_UP(height, TALL))
        distances_by_rows(SHORT, job, origin, reference, width, out);
    else
        distances_by_rows(TALL, job, origin, reference, width, out);
}

/* A bound with `wanted` to FINALISTS of the distinct keys below it. The search gallops from a
 * guess and then bisects: no branch in it depends on a single key. */
INLINE int32_t loose_bound(const int32_t *keys, int count, int wanted, int32_t guess) {
    int64_t low = 0, high = INT32_MAX, step = 1 << 22; /* half an octave of distance */
    for (int32_t bound = guess;; step = MIN(2 * step, INT32_MAX)) {
        const int below = count_below(keys, count, bound);
        if (below < wanted)
            low = bound, bound = (int32_t)MIN(low + step, (low + high + 1) / 2);
        else if (below > FINALISTS)
            high = bound, bound = (int32_t)MAX(high - step, (low + high) / 2);
        else
            return bound;
    }
}

/* The `wanted` smallest keys, in the order they came in. Returns a guess for the next call. */
SEPARATE int32_t smallest_keys(const int32_t *keys, int count, int wanted, int32_t guess,
                               int32_t *chosen) {
    int32_t finalists[FINALISTS + LANES], ranks[FINALISTS] = {0}, last = 0;
    const int32_t bound = loose_bound(keys, count, wanted, guess);
    const int found = keep_below(keys, count, bound, finalists);
    for (int i = found; i < FINALISTS; i++)
        finalists[i] = INT32_MAX;
    for (int j = 0; j < found; j++)
#pragma omp simd
        for (int i = 0; i < FINALISTS; i++)
            ranks[i] += finalists[j] < finalists[i];
    for (int i = 0; i < FINALISTS; i++)
        last = MAX(last, ranks[i] < wanted ? finalists[i] : 0);
    keep_below(finalists, FINALISTS, wanted ? last + 1 : 0, chosen);
    return bound;
}

static void match_patches(const PatchSearch *job) {
    const ptrdiff_t *shape = job->shape, *patch = job->patch, *window = job->window;
    const ptrdiff_t strides[3] = {shape[1] * shape[2], shape[2], 1};
    const int width = (int)ROUND_UP(window[2], LANES);
    const int count = (int)(window[0] * window[1]) * width;
    const int others = (int)MIN(MEMBERS, window[0] * window[1] * window[2]) - 1;
    _Alignas(64) union {
        float distances[LARGEST_WINDOW];
        int32_t keys[LARGEST_WINDOW];
    } found;
    _Alignas(64) int32_t labels[LARGEST_WINDOW];
    int32_t chosen[MEMBERS + LANES], guess = 0x3F800000;
    ptrdiff_t shifts[LARGEST_WINDOW];

    for (int index = 0, line = 0; index < count; line++) {
        const ptrdiff_t start = line / window[1] * strides[0] + line % window[1] * strides[1];
        for (int k = 0; k < width; k++, index++)
            labels[index] = k < window[2] ? index : INT32_MAX, shifts[index] = start + k;
    }
    for (ptrdiff_t g = 0; g < job->count; g++) {
        const ptrdiff_t reference = job->references[g];
        ptrdiff_t origin = 0, inside[3], rest = reference;
        UNROLL for (int axis = 0; axis < 3; axis++) { /* the window slides to stay in the field */
            const ptrdiff_t corner = rest / strides[axis];
            const ptrdiff_t last = shape[axis] - patch[axis] + 1 - window[axis];
            const ptrdiff_t first = MIN(corner - MIN(corner, window[axis] / 2), last);
            origin += first * strides[axis], rest -= corner * strides[axis];
            inside[axis] = corner - first;
        }
        patch_distances(job, job->field + origin, job->field + reference, width, found.distances);
        /* Positive floats sort as their bits do. The candidate's number breaks ties. */
        int32_t *keys = found.keys;
        for (int i = 0; i < count; i++)
            keys[i] = (MIN(keys[i] & INT32_MAX, 0x7F000000) & -LARGEST_WINDOW) | labels[i];
        keys[(inside[0] * window[1] + inside[1]) * width + inside[2]] = INT32_MAX;
        guess = smallest_keys(keys, count, others, guess, chosen);
        int64_t *group = job->groups + g * MEMBERS;
        for (int m = 0; m < MEMBERS; m++)
            group[m] = m == 0 || m > others ? reference
                                            : origin + shifts[chosen[m - 1] & (LARGEST_WINDOW - 1)];
    }
}
