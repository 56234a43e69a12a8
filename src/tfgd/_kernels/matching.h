/* For each reference patch, the most similar patches in a window around it. */

#define BATCH 8 /* vectors of candidates that share each entry of the reference */

/* The squared distances of the candidates at starts[v] + lane, for BATCH vectors v. */
INLINE void patch_distances(const float *field, const float *reference, const ptrdiff_t *offsets,
                            ptrdiff_t size, const ptrdiff_t *starts, float *out) {
    Vector sums[BATCH];
    const float *candidates[BATCH];
    UNROLL for (int v = 0; v < BATCH; v++)
        sums[v] = ZERO, candidates[v] = field + starts[v];
    for (ptrdiff_t k = 0; k < size; k++) {
        const ptrdiff_t offset = offsets[k];
        const float value = reference[offset];
        UNROLL for (int v = 0; v < BATCH; v++) {
            const Vector difference = AT(candidates[v] + offset) - value;
            sums[v] += difference * difference;
        }
    }
    UNROLL for (int v = 0; v < BATCH; v++)
        AT(out + v * LANES) = sums[v];
}

/* A bound that exactly `wanted` of the distinct keys are below, by bisection: no branch in it
 * depends on a single key, which makes it several times faster than a heap. */
INLINE int32_t bound_of_smallest(const int32_t *keys, int count, int wanted) {
    int32_t low = 0, high = INT32_MAX;
    while (high - low > 1) {
        const int32_t middle = low + (high - low) / 2;
        int below = 0;
        for (int i = 0; i < count; i++)
            below += keys[i] < middle;
        if (below == wanted)
            return middle;
        *(below < wanted ? &low : &high) = middle;
    }
    return high;
}

static void match_patches(const PatchSearch *job) {
    const ptrdiff_t *shape = job->shape, *patch = job->patch, *window = job->window;
    const ptrdiff_t strides[3] = {shape[1] * shape[2], shape[2], 1};
    const int width = (int)ROUND_UP(window[2], LANES);
    const int vectors = (int)(window[0] * window[1]) * (width / LANES), count = vectors * LANES;
    ptrdiff_t offsets[LARGEST_PATCH], size = 0, starts[LARGEST_WINDOW + BATCH];
    float distances[LARGEST_WINDOW + BATCH * LANES];
    int32_t keys[LARGEST_WINDOW], labels[LARGEST_WINDOW], chosen[MEMBERS + 1];

    for (ptrdiff_t i = 0; i < patch[0]; i++)
        for (ptrdiff_t j = 0; j < patch[1]; j++)
            for (ptrdiff_t k = 0; k < patch[2]; k++)
                offsets[size++] = i * strides[0] + j * strides[1] + k;
    for (int i = 0; i < count; i++)
        labels[i] = i % width < window[2] ? i : INT32_MAX;
    for (int v = 0; v < vectors + BATCH; v++) {
        const int line = v < vectors ? v * LANES / width : 0;
        starts[v] = line / window[1] * strides[0] + line % window[1] * strides[1] +
                    v * LANES % width;
    }
    const int others = (int)MIN(MEMBERS, window[0] * window[1] * window[2]) - 1;

    for (ptrdiff_t g = 0; g < job->count; g++) {
        const ptrdiff_t reference = job->references[g];
        ptrdiff_t origin = 0, inside[3];
        for (int axis = 0; axis < 3; axis++) { /* the window slides to stay in the field */
            const ptrdiff_t corner = reference / strides[axis] % shape[axis];
            const ptrdiff_t last = shape[axis] - patch[axis] + 1 - window[axis];
            const ptrdiff_t first = MIN(corner - MIN(corner, window[axis] / 2), last);
            origin += first * strides[axis];
            inside[axis] = corner - first;
        }
        for (int v = 0; v < vectors; v += BATCH)
            patch_distances(job->field + origin, job->field + reference, offsets, size, starts + v,
                            distances + v * LANES);
        /* Positive floats sort as their bits do. The candidate's number breaks ties. */
        memcpy(keys, distances, (size_t)count * sizeof(float));
        for (int i = 0; i < count; i++)
            keys[i] = (MIN(keys[i] & INT32_MAX, 0x7F000000) & -LARGEST_WINDOW) | labels[i];
        keys[(inside[0] * window[1] + inside[1]) * width + inside[2]] = INT32_MAX;
        const int32_t bound = bound_of_smallest(keys, count, others);
        for (int i = 0, found = 0; found < others; i++) {
            chosen[found] = i;
            found += keys[i] < bound;
        }
        int64_t *group = job->groups + g * MEMBERS;
        for (int m = 0; m < MEMBERS; m++)
            group[m] = m == 0 || m > others
                           ? reference
                           : origin + starts[chosen[m - 1] / LANES] + chosen[m - 1] % LANES;
    }
}
