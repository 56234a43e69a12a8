/* Kernels that touch only the observed entries of L * R^T.
 *
 * Entry (i, j, k) is the dot product of row j of R with row i of L "turned" to
 * position k: shifted along its tubes for the FFT, scaled slice by slice for an
 * orthogonal transform. One turn serves every entry of a group (i, k). */

static void turn(const EntryStream *job, ptrdiff_t k, const double *row, double *turned) {
    const ptrdiff_t n3 = job->n3;
    for (ptrdiff_t c = 0; c < job->width; c++, row += n3, turned += n3)
        for (ptrdiff_t t = 0; t < n3; t++)
            turned[t] = job->basis ? row[t] * job->basis[k * n3 + t]
                                   : row[t + k < n3 ? t + k : t + k - n3];
}

static void add_turned_back(const EntryStream *job, ptrdiff_t k, const double *turned,
                            double *row) {
    const ptrdiff_t n3 = job->n3;
    for (ptrdiff_t c = 0; c < job->width; c++, row += n3, turned += n3)
        for (ptrdiff_t t = 0; t < n3; t++) {
            if (job->basis)
                row[t] += turned[t] * job->basis[k * n3 + t];
            else
                row[t + k < n3 ? t + k : t + k - n3] += turned[t];
        }
}

static void entry_values(const EntryStream *job) {
    const ptrdiff_t n3 = job->n3, length = job->width * n3;
    double *turned = job->scratch;
    for (ptrdiff_t group = job->row_start * n3; group < job->row_stop * n3; group++) {
        const int64_t start = job->group_starts[group], stop = job->group_starts[group + 1];
        if (start < stop)
            turn(job, group % n3, job->left + group / n3 * length, turned);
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
            add_turned_back(job, group % n3, sum, job->left_out + row);
        }
        if (start < stop && job->right_out) {
            turn(job, group % n3, job->left + row, turned);
            for (int64_t entry = start; entry < stop; entry++)
                add_scaled(length, job->values[entry], turned,
                           job->right_out + job->columns[entry] * length);
        }
    }
}
