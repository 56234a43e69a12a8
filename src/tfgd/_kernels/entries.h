/* Kernels that touch only the observed entries of L * R^T.
 *
 * Entry (i, j, k) is the dot product of row j of R with row i of L "turned" to
 * position k: shifted along its tubes for the FFT, scaled slice by slice for an
 * orthogonal transform. One turn serves every entry of a group (i, k). */

/* Position k's turn takes place t from source[t], times factor[t]. */
static void find_turn(const EntryStream *job, ptrdiff_t k, ptrdiff_t *source, double *factor) {
    const ptrdiff_t parts = 1 + job->is_complex, count = job->n3 / parts, is_imaginary = k % parts;
    ptrdiff_t filled = 1, place = k / parts;
    source[0] = 0;
    for (ptrdiff_t axis = job->n_axes - 1; axis >= 0; filled *= job->lengths[axis--]) {
        const ptrdiff_t length = job->lengths[axis], shift = job->basis ? 0 : place % length;
        place /= length;
        for (ptrdiff_t i = length - 1; i >= 0; i--)
            for (ptrdiff_t t = 0; t < filled; t++)
                source[i * filled + t] =
                    source[t] + (i + shift < length ? i + shift : i + shift - length) * filled;
    }
    for (ptrdiff_t t = count - 1; t >= 0; t--) {
        const double scale = job->basis ? job->basis[k / parts * count + t] : 1;
        const ptrdiff_t first = parts * source[t];
        source[parts * t] = first + is_imaginary, factor[parts * t] = scale;
        if (job->is_complex) /* Im(l conj(r)) = Re(-i l conj(r)) */
            source[2 * t + 1] = first + !is_imaginary,
                           factor[2 * t + 1] = is_imaginary ? -scale : scale;
    }
}

/* turned = the turned row; or going back, row += the adjoint of that. */
static void turn(const EntryStream *job, ptrdiff_t k, int back, double *restrict row,
                 double *restrict turned) {
    const ptrdiff_t n3 = job->n3;
    double *factor = job->scratch + 2 * job->width * n3;
    ptrdiff_t *source = (ptrdiff_t *)(factor + n3);
    if (n3 == 1 && !job->basis) {
        for (ptrdiff_t c = 0; c < job->width; c++)
            back ? (row[c] += turned[c]) : (turned[c] = row[c]);
        return;
    }
    find_turn(job, k, source, factor);
    for (ptrdiff_t c = 0; c < job->width; c++, row += n3, turned += n3)
        for (ptrdiff_t t = 0; t < n3; t++) {
            if (back)
                row[source[t]] += factor[t] * turned[t];
            else
                turned[t] = factor[t] * row[source[t]];
        }
}

INLINE void entry_values_of(const EntryStream *job, const ptrdiff_t length,
                            double *restrict turned) {
    const ptrdiff_t n3 = job->n3;
    for (ptrdiff_t group = job->row_start * n3; group < job->row_stop * n3; group++) {
        const int64_t start = job->group_starts[group], stop = job->group_starts[group + 1];
        if (start == stop)
            continue;
        turn(job, group % n3, 0, (double *)job->left + group / n3 * length, turned);
        for (int64_t entry = start; entry < stop; entry++) {
            const double *row = job->right + job->columns[entry] * length;
            double lanes[4] = {0};
            ptrdiff_t t = 0;
            for (; t + 4 <= length; t += 4) {
#pragma omp simd
                for (int l = 0; l < 4; l++)
                    lanes[l] += turned[t + l] * row[t + l];
            }
            double value = (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
            for (; t < length; t++)
                value += turned[t] * row[t];
            job->values[entry] = value;
        }
    }
}

INLINE void add_scaled(ptrdiff_t length, double factor, const double *restrict source,
                       double *restrict target) {
    for (ptrdiff_t t = 0; t < length; t++)
        target[t] += factor * source[t];
}

/* With G holding the values: left_out += G * R and right_out += G^T * L. */
INLINE void entry_products_of(const EntryStream *job, const ptrdiff_t length,
                              double *restrict own) {
    const ptrdiff_t n3 = job->n3;
    const double *values = job->values, *right = job->right;
    const int32_t *columns = job->columns;
    double *turned = job->scratch, *right_out = job->right_out;
    for (ptrdiff_t group = job->row_start * n3; group < job->row_stop * n3; group++) {
        const int64_t start = job->group_starts[group], stop = job->group_starts[group + 1];
        const ptrdiff_t row = group / n3 * length;
        if (start < stop && job->left_out) {
            for (ptrdiff_t t = 0; t < length; t++)
                own[t] = 0;
            for (int64_t entry = start; entry < stop; entry++)
                add_scaled(length, values[entry], right + columns[entry] * length, own);
            for (ptrdiff_t t = 0; t < length; t++)
                turned[t] = own[t];
            turn(job, group % n3, 1, job->left_out + row, turned);
        }
        if (start < stop && right_out) {
            turn(job, group % n3, 0, (double *)job->left + row, turned);
            for (ptrdiff_t t = 0; t < length; t++)
                own[t] = turned[t];
            int64_t entry = start;
            /* Loads wait for the addresses of earlier stores, so four are found at once. */
            for (; entry + 4 <= stop; entry += 4) {
                double *targets[4], factors[4];
                UNROLL for (int e = 0; e < 4; e++)
                    targets[e] = right_out + columns[entry + e] * length,
                    factors[e] = values[entry + e];
                UNROLL for (int e = 0; e < 4; e++)
                    add_scaled(length, factors[e], own, targets[e]);
            }
            for (; entry < stop; entry++)
                add_scaled(length, values[entry], own, right_out + columns[entry] * length);
        }
    }
}

/* A short row of constant length stays in registers. */
#define CASE(kernel, length)                                                                   \
    case length: {                                                                             \
        double own[length];                                                                    \
        kernel(job, length, own);                                                              \
        break;                                                                                 \
    }
#define FOUR_CASES(kernel, base)                                                               \
    CASE(kernel, base + 1) CASE(kernel, base + 2) CASE(kernel, base + 3) CASE(kernel, base + 4)
#define BY_LENGTH(kernel)                                                                      \
    switch (job->width * job->n3) {                                                            \
        FOUR_CASES(kernel, 0) FOUR_CASES(kernel, 4) FOUR_CASES(kernel, 8) FOUR_CASES(kernel, 12)\
    default:                                                                                   \
        kernel(job, job->width * job->n3, job->scratch + job->width * job->n3);                \
    }

static void entry_values(const EntryStream *job) { BY_LENGTH(entry_values_of) }
static void entry_products(const EntryStream *job) { BY_LENGTH(entry_products_of) }

#undef CASE
#undef FOUR_CASES
#undef BY_LENGTH
