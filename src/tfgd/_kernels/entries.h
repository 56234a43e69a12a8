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
INLINE void turn(const EntryStream *job, ptrdiff_t k, const int back, double *restrict row,
                 double *restrict turned) {
    const ptrdiff_t n3 = job->n3;
    double *factor = job->scratch + 2 * job->width * n3;
    ptrdiff_t *source = (ptrdiff_t *)(factor + n3);
    find_turn(job, k, source, factor);
    for (ptrdiff_t c = 0; c < job->width; c++, row += n3, turned += n3)
        for (ptrdiff_t t = 0; t < n3; t++) {
            if (back)
                row[source[t]] += factor[t] * turned[t];
            else
                turned[t] = factor[t] * row[source[t]];
        }
}

static void entry_values(const EntryStream *job) {
    const ptrdiff_t n3 = job->n3, length = job->width * n3;
    double *turned = job->scratch;
    for (ptrdiff_t group = job->row_start * n3; group < job->row_stop * n3; group++) {
        const int64_t start = job->group_starts[group], stop = job->group_starts[group + 1];
        if (start < stop)
            turn(job, group % n3, 0, (double *)job->left + group / n3 * length, turned);
        /* Two entries at once overlap their cache misses; an odd last one is done twice. */
        for (int64_t entry = start; entry < stop; entry += 2) {
            const int64_t other = entry + 1 < stop ? entry + 1 : entry;
            const double *a = job->right + job->columns[entry] * length;
            const double *b = job->right + job->columns[other] * length;
            double first = 0, second = 0;
#pragma omp simd reduction(+ : first, second)
            for (ptrdiff_t t = 0; t < length; t++) {
                first += turned[t] * a[t];
                second += turned[t] * b[t];
            }
            job->values[entry] = first;
            job->values[other] = second;
        }
    }
}

INLINE void add_scaled(ptrdiff_t length, double factor, const double *restrict source,
                       double *restrict target) {
#pragma omp simd
    for (ptrdiff_t t = 0; t < length; t++)
        target[t] += factor * source[t];
}

/* With G holding the values: left_out += G * R and right_out += G^T * L. */
static void entry_products(const EntryStream *job) {
    const ptrdiff_t n3 = job->n3, length = job->width * n3;
    double *turned = job->scratch, *sum = job->scratch + length;
    for (ptrdiff_t group = job->row_start * n3; group < job->row_stop * n3; group++) {
        const int64_t start = job->group_starts[group], stop = job->group_starts[group + 1];
        const ptrdiff_t row = group / n3 * length;
        if (start < stop && job->left_out) {
            memset(sum, 0, length * sizeof(double));
            for (int64_t entry = start; entry < stop; entry++)
                add_scaled(length, job->values[entry],
                           job->right + job->columns[entry] * length, sum);
            turn(job, group % n3, 1, job->left_out + row, sum);
        }
        if (start < stop && job->right_out) {
            turn(job, group % n3, 0, (double *)job->left + row, turned);
            for (int64_t entry = start; entry < stop; entry++)
                add_scaled(length, job->values[entry], turned,
                           job->right_out + job->columns[entry] * length);
        }
    }
}
