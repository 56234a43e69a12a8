/* Decompositions of small slices, one in each lane of a vector: a template on REAL.
 *
 * On such a slice LAPACK spends its time in calls and in scalar latency. Here every lane takes the
 * same steps, so nothing branches on the data. Matrices are by columns, and an entry is `parts`
 * vectors: its real part, and if any slice of the batch is complex, its imaginary part. */

#define BY_SIZE(narrow, wide) (sizeof(REAL) == 4 ? (narrow) : (wide))
#define EPSILON ((REAL)BY_SIZE(FLT_EPSILON, DBL_EPSILON))
#define TINY ((REAL)BY_SIZE(FLT_MIN, DBL_MIN) / EPSILON)
#define IMAG(entry) TYPED(imaginary)(parts, entry)
#define MOST_SWEEPS 60 /* ten are usual */

INLINE Pack TYPED(imaginary)(const int parts, const Pack *entry) {
    if (parts == 2)
        return entry[1];
    return ALL(0);
}

INLINE Pack TYPED(larger)(Pack a, Pack b) { return PICK(a > b, a, b); }
INLINE Pack TYPED(absolute)(Pack a) { return TYPED(larger)(a, -a); }

INLINE Pack TYPED(root)(Pack a) {
    REAL lanes[PACK];
    memcpy(lanes, &a, sizeof a);
#pragma omp simd
    for (int l = 0; l < PACK; l++)
        lanes[l] = BY_SIZE(sqrtf((float)lanes[l]), (REAL)sqrt(lanes[l]));
    memcpy(&a, lanes, sizeof a);
    return a;
}

INLINE int TYPED(any)(Pack a) {
    const Pack zero = {0};
    return memcmp(&a, &zero, sizeof a) != 0;
}

INLINE Pack TYPED(peak)(ptrdiff_t count, const Pack *a) {
    Pack peak = {0};
    for (ptrdiff_t i = 0; i < count; i++)
        peak = TYPED(larger)(peak, TYPED(absolute)(a[i]));
    return peak;
}

INLINE Pack TYPED(squares)(ptrdiff_t count, const Pack *a) {
    Pack sum = {0};
    for (ptrdiff_t i = 0; i < count; i++)
        sum += a[i] * a[i];
    return sum;
}

/* y += (re + i im) x */
INLINE void TYPED(add_multiple)(const int parts, ptrdiff_t count, Pack re, Pack im,
                                const Pack *restrict x, Pack *restrict y) {
    for (ptrdiff_t i = 0; i < parts * count; i += parts)
        if (parts == 2) {
            y[i] = y[i] + re * x[i] - im * x[i + 1];
            y[i + 1] = y[i + 1] + re * x[i + 1] + im * x[i];
        } else
            y[i] += re * x[i];
}

/* x *= re + i im */
INLINE void TYPED(times)(const int parts, ptrdiff_t count, Pack re, Pack im, Pack *x) {
    for (ptrdiff_t i = 0; i < parts * count; i += parts)
        if (parts == 2) {
            const Pack real = re * x[i] - im * x[i + 1];
            x[i + 1] = re * x[i + 1] + im * x[i], x[i] = real;
        } else
            x[i] *= re;
}

/* Between a spectrum's slices of `rows` by `columns` and the lanes, which hold their adjoints if
 * `flip`, in columns of `height`. Spare lanes repeat the last slice. */
static void TYPED(move)(const SliceBatch *job, int parts, int to_lanes, const void *spectrum,
                        ptrdiff_t rows, ptrdiff_t columns, int flip, Pack *a, ptrdiff_t height) {
    const ptrdiff_t down = PACK * parts * (flip ? height : 1);
    const ptrdiff_t across = PACK * parts * (flip ? 1 : height);
    const REAL sign = flip ? -1 : 1;
    for (int l = 0; l < (to_lanes ? PACK : job->count); l++) {
        const ptrdiff_t index = job->first + MIN(l, job->count - 1);
        const int own = 1 + (index >= job->n_real);
        REAL *far = (REAL *)spectrum + (own * index - (own - 1) * job->n_real) * rows * columns;
        for (ptrdiff_t i = 0; i < rows; i++) {
            REAL *near = (REAL *)a + l + i * down;
            for (ptrdiff_t j = 0; j < columns; j++, near += across, far += own)
                if (to_lanes) {
                    near[0] = far[0];
                    if (parts == 2)
                        near[PACK] = own == 2 ? sign * far[1] : 0;
                } else {
                    far[0] = near[0];
                    if (own == 2)
                        far[1] = sign * near[PACK];
                }
        }
    }
}

/* Divides each lane by a power of two near its largest entry, so that squares stay in range. */
INLINE Pack TYPED(normalise)(ptrdiff_t count, Pack *a) {
    Pack unit = TYPED(larger)(TYPED(peak)(count, a), ALL(TINY));
    for (int l = 0; l < PACK; l++)
        LANE(unit, l) = (REAL)ldexp(1, ilogb(LANE(unit, l)));
    TYPED(times)(1, count, 1 / unit, unit, a);
    return unit;
}

/* y -= (re + i im) v v^H y, where v's first entry stands for 1. */
INLINE void TYPED(reflect)(const int parts, ptrdiff_t count, Pack re, Pack im,
                           const Pack *restrict v, Pack *restrict y) {
    Pack rr = y[0], ri = IMAG(y), ii = {0}, ir = {0};
    for (ptrdiff_t i = parts; i < parts * count; i += parts) {
        rr += v[i] * y[i];
        if (parts == 2)
            ri += v[i] * y[i + 1], ii += v[i + 1] * y[i + 1], ir += v[i + 1] * y[i];
    }
    Pack dot[2] = {rr + ii, ri - ir};
    TYPED(times)(parts, 1, -re, -im, dot);
    for (int part = 0; part < parts; part++)
        y[part] += dot[part];
    TYPED(add_multiple)(parts, count - 1, dot[0], dot[1], v + parts, y + parts);
}

/* Householder's QR in place, stored and signed as by LAPACK's geqrf. */
INLINE void TYPED(triangulate)(const int parts, ptrdiff_t m, ptrdiff_t n, Pack *a, Pack *tau) {
    for (ptrdiff_t k = 0; k < MIN(m, n); k++, tau += 2) {
        Pack *x = a + parts * k * (m + 1);
        const ptrdiff_t length = parts * (m - k);
        const Pack rest = TYPED(peak)(length - 1, x + 1), first = x[0];
        const Pack acts = PICK(rest > TINY, ALL(1), ALL(0));
        const Pack unit = PICK(rest > TINY, TYPED(larger)(rest, TYPED(absolute)(first)), ALL(1));
        TYPED(times)(1, length, acts / unit, unit, x);
        const Pack size = TYPED(root)(TYPED(squares)(length, x)) + (1 - acts);
        const Pack beta = PICK(x[0] < 0, size, -size), re = x[0] - beta, im = IMAG(x);
        const Pack inverse = 1 / (re * re + im * im);
        tau[0] = -acts * re / beta, tau[1] = -im / beta;
        TYPED(times)(parts, m - k - 1, re * inverse, -im * inverse, x + parts);
        x[parts - 1] = ALL(0), x[0] = PICK(rest > TINY, beta * unit, first);
        for (ptrdiff_t j = 1; j < n - k; j++)
            TYPED(reflect)(parts, m - k, tau[0], -tau[1], x, x + parts * j * m);
    }
}

/* The QR of a, and so many columns of its Q if there is a q. */
static void TYPED(lane_qr)(int parts, ptrdiff_t m, ptrdiff_t n, Pack *a, Pack *tau, Pack *q,
                           ptrdiff_t columns) {
    if (parts == 2)
        TYPED(triangulate)(2, m, n, a, tau);
    else
        TYPED(triangulate)(1, m, n, a, tau);
    for (ptrdiff_t j = 0; j < columns; j++, q += parts * m) {
        memset(q, 0, parts * m * sizeof(Pack));
        q[parts * j] = ALL(1);
        for (ptrdiff_t k = MIN(j, n - 1); k >= 0; k--) {
            const Pack *v = a + parts * k * (m + 1);
            if (parts == 2)
                TYPED(reflect)(2, m - k, tau[2 * k], tau[2 * k + 1], v, q + 2 * k);
            else
                TYPED(reflect)(1, m - k, tau[2 * k], tau[2 * k + 1], v, q + k);
        }
    }
}

/* Turns two columns until they are orthogonal. Returns whether any lane needed that. */
INLINE int TYPED(rotate)(const int parts, ptrdiff_t n, Pack *restrict p, Pack *restrict q) {
    Pack pp[2] = {0}, qq[2] = {0}, rr = {0}, ri = {0}, ii = {0}, ir = {0};
    for (ptrdiff_t i = 0; i < parts * n; i += parts) {
        pp[0] += p[i] * p[i], qq[0] += q[i] * q[i], rr += p[i] * q[i];
        if (parts == 2) {
            pp[1] += p[i + 1] * p[i + 1], qq[1] += q[i + 1] * q[i + 1];
            ri += p[i] * q[i + 1], ii += p[i + 1] * q[i + 1], ir += p[i + 1] * q[i];
        }
    }
    const Pack alpha = pp[0] + pp[1], beta = qq[0] + qq[1], re = rr + ii, im = ri - ir;
    const Pack overlap = re * re + im * im, gap = beta - alpha;
    /* The added epsilons leave alone two columns that are both mere rounding. */
    const Pack limit = (REAL)(n + 2) * EPSILON * EPSILON * (alpha + EPSILON) * (beta + EPSILON);
    const Pack acts = PICK(overlap > limit, ALL(1), ALL(0));
    if (!TYPED(any)(acts))
        return 0;
    const Pack wide = TYPED(absolute)(gap) + TYPED(root)(gap * gap + 4 * overlap) + (1 - acts);
    const Pack slope = PICK(gap < 0, ALL(-2), ALL(2)) * acts / wide;
    /* 1 - cos is kept apart, since a cosine rounded to 1 would lengthen both columns. */
    const Pack tangent2 = slope * slope * overlap, secant = TYPED(root)(1 + tangent2);
    const Pack fall = tangent2 / (secant * (1 + secant));
    const Pack sr = (1 - fall) * slope * re, si = (1 - fall) * slope * im;
    for (ptrdiff_t i = 0; i < parts * n; i += parts)
        if (parts == 2) {
            const Pack a = p[i], b = p[i + 1], c = q[i], d = q[i + 1];
            p[i] = a - fall * a - sr * c - si * d, p[i + 1] = b - fall * b - sr * d + si * c;
            q[i] = c - fall * c + sr * a - si * b, q[i + 1] = d - fall * d + sr * b + si * a;
        } else {
            const Pack a = p[i], c = q[i];
            p[i] = a - (fall * a + sr * c), q[i] = c - (fall * c - sr * a);
        }
    return 1;
}

/* One-sided Jacobi: the left singular vectors of the square b, if wanted, and its singular
 * values, largest first. b is destroyed. Returns whether it failed to converge. */
static int TYPED(jacobi)(int parts, ptrdiff_t n, Pack *b, Pack *values, Pack *tau, Pack *vectors) {
    const ptrdiff_t column = parts * n;
    int moved = 1;
    for (int sweep = 0; moved && sweep < MOST_SWEEPS; sweep++) {
        moved = 0;
        /* Pairs with one sum share no column, so their latencies overlap. */
        for (ptrdiff_t sum = 1; sum < 2 * n - 2; sum++)
            for (ptrdiff_t q = MIN(sum, n - 1); 2 * q > sum; q--) {
                Pack *first = b + (sum - q) * column, *second = b + q * column;
                moved |= parts == 2 ? TYPED(rotate)(2, n, first, second)
                                    : TYPED(rotate)(1, n, first, second);
            }
    }
    for (ptrdiff_t j = 0; j < n; j++) {
        values[j] = TYPED(root)(TYPED(squares)(column, b + j * column));
        for (ptrdiff_t k = j; k > 0; k--) {
            const Pack swaps = PICK(values[k] > values[k - 1], ALL(1), ALL(0)), last = values[k];
            if (!TYPED(any)(swaps))
                break;
            values[k] = PICK(swaps > 0, values[k - 1], last);
            values[k - 1] = PICK(swaps > 0, last, values[k - 1]);
            for (Pack *x = b + k * column; vectors && x < b + (k + 1) * column; x++) {
                const Pack later = x[0], earlier = x[-column];
                x[0] = PICK(swaps > 0, earlier, later);
                x[-column] = PICK(swaps > 0, later, earlier);
            }
        }
    }
    /* Unlike a division by the norms, this also completes the basis of a deficient slice. */
    if (vectors)
        TYPED(lane_qr)(parts, n, n, b, tau, vectors, n);
    return moved;
}

INLINE void TYPED(store_values)(const SliceBatch *job, ptrdiff_t n, const Pack *values, Pack shift,
                                Pack unit) {
    for (ptrdiff_t j = 0; j < n; j++) {
        const Pack value = (values[j] - shift) * unit;
        for (int l = 0; l < job->count; l++)
            ((REAL *)job->values)[(job->first + l) * n + j] = LANE(value, l);
    }
}

static void TYPED(batch_qr)(const SliceBatch *job, int parts) {
    const ptrdiff_t m = job->rows, n = job->columns, width = job->left_width;
    Pack *a = job->scratch, *q = a + parts * m * n, *tau = q + parts * m * width;
    TYPED(move)(job, parts, 1, job->a, m, n, 0, a, m);
    const Pack unit = TYPED(normalise)(parts * m * n, a);
    TYPED(lane_qr)(parts, m, n, a, tau, q, width);
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i < parts * width; i++)
            a[parts * j * m + i] = i < parts * (j + 1) ? a[parts * j * m + i] * unit : ALL(0);
    TYPED(move)(job, parts, 0, job->left, m, width, 0, q, m);
    TYPED(move)(job, parts, 0, job->right, width, n, 0, a, m);
}

/* For a tall A = Q R, Jacobi on R^H gives V in few sweeps, and the QR of A V gives U. */
static int TYPED(batch_svd)(const SliceBatch *job, int parts) {
    const int flip = job->rows < job->columns;
    const ptrdiff_t m = flip ? job->columns : job->rows, n = flip ? job->rows : job->columns;
    const ptrdiff_t u_width = flip ? job->right_width : job->left_width;
    const ptrdiff_t v_width = flip ? job->left_width : job->right_width;
    Pack *a = job->scratch, *r = a + parts * m * n, *b = r + parts * m * n, *v = b + parts * n * n;
    Pack *values = v + parts * n * n, *tau = values + n, *u = tau + 2 * n;
    TYPED(move)(job, parts, 1, job->a, job->rows, job->columns, flip, a, m);
    const Pack unit = TYPED(normalise)(parts * m * n, a);
    memcpy(r, a, parts * m * n * sizeof(Pack));
    TYPED(lane_qr)(parts, m, n, r, tau, NULL, 0);
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i < n; i++)
            for (int part = 0; part < parts; part++)
                b[parts * (j * n + i) + part] =
                    i < j ? ALL(0) : r[parts * (i * m + j) + part] * (REAL)(1 - 2 * part);
    const int failed = TYPED(jacobi)(parts, n, b, values, tau, job->left ? v : NULL);
    TYPED(store_values)(job, n, values, ALL(0), unit);
    if (!job->left)
        return failed;
    memset(r, 0, parts * m * v_width * sizeof(Pack));
    for (ptrdiff_t j = 0; j < v_width; j++)
        for (ptrdiff_t k = 0; k < n; k++) {
            const Pack *entry = v + parts * (j * n + k);
            if (parts == 2)
                TYPED(add_multiple)(2, m, entry[0], entry[1], a + 2 * k * m, r + 2 * j * m);
            else
                TYPED(add_multiple)(1, m, entry[0], entry[0], a + k * m, r + j * m);
        }
    TYPED(lane_qr)(parts, m, v_width, r, tau, u, u_width);
    for (ptrdiff_t j = 0; j < v_width; j++) {
        const Pack sign = PICK(r[parts * j * (m + 1)] < 0, ALL(-1), ALL(1));
        TYPED(times)(1, parts * n, sign, sign, v + parts * j * n);
    }
    TYPED(move)(job, parts, 0, flip ? job->right : job->left, m, u_width, 0, u, m);
    TYPED(move)(job, parts, 0, flip ? job->left : job->right, n, v_width, 0, v, n);
    return failed;
}

/* Shifted by its norm, the Hermitian part is semidefinite, and its SVD is what is wanted. */
static int TYPED(batch_eigh)(const SliceBatch *job, int parts) {
    const ptrdiff_t n = job->rows, size = parts * n * n;
    Pack *a = job->scratch, *b = a + size, *values = b + size, *tau = values + n;
    TYPED(move)(job, parts, 1, job->a, n, n, 0, a, n);
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i < n; i++)
            for (int part = 0; part < parts; part++)
                b[parts * (j * n + i) + part] = a[parts * (j * n + i) + part] * (REAL)0.5 +
                                                a[parts * (i * n + j) + part] * (REAL)(0.5 - part);
    const Pack unit = TYPED(normalise)(size, b), shift = TYPED(root)(TYPED(squares)(size, b));
    for (ptrdiff_t j = 0; j < n; j++)
        b[parts * j * (n + 1)] += shift;
    const int failed = TYPED(jacobi)(parts, n, b, values, tau, job->left ? a : NULL);
    TYPED(store_values)(job, n, values, shift, unit);
    if (job->left)
        TYPED(move)(job, parts, 0, job->left, n, n, 0, a, n);
    return failed;
}

/* Gauss's elimination with partial pivoting, on a and the right-hand sides that follow it. */
INLINE void TYPED(eliminate)(const int parts, ptrdiff_t n, ptrdiff_t total, Pack *a) {
    const ptrdiff_t column = parts * n;
    for (ptrdiff_t k = 0; k < n; k++) {
        Pack *pivot = a + k * (column + parts), best = ALL(-1), place = {0};
        for (ptrdiff_t i = 0; i < n - k; i++) {
            const Pack *entry = pivot + parts * i;
            const Pack size = TYPED(absolute)(entry[0]) + TYPED(absolute)(IMAG(entry));
            place = PICK(size > best, ALL(i), place), best = TYPED(larger)(size, best);
        }
        for (int l = 0; l < PACK; l++) {
            const ptrdiff_t below = (ptrdiff_t)LANE(place, l) * parts * PACK;
            for (ptrdiff_t j = 0; below && j < total - k; j++)
                for (int part = 0; part < parts; part++) {
                    REAL *x = (REAL *)(pivot + j * column + part) + l, upper = x[0];
                    x[0] = x[below], x[below] = upper;
                }
        }
        const Pack re = pivot[0] / best, im = IMAG(pivot) / best;
        const Pack inverse = 1 / ((re * re + im * im) * best);
        for (ptrdiff_t j = 1; j < total - k; j++) {
            Pack *x = pivot + j * column;
            TYPED(times)(parts, 1, re * inverse, -im * inverse, x);
            TYPED(add_multiple)(parts, n - k - 1, -x[0], -IMAG(x), pivot + parts, x + parts);
        }
    }
    for (Pack *x = a + n * column; x < a + total * column; x += column)
        for (ptrdiff_t k = n - 1; k > 0; k--)
            TYPED(add_multiple)(parts, k, -x[parts * k], -IMAG(x + parts * k), a + k * column, x);
}

/* A singular slice gives values that are not finite. */
static void TYPED(batch_solve)(const SliceBatch *job, int parts) {
    const ptrdiff_t n = job->rows, width = job->left_width;
    Pack *a = job->scratch, *x = a + parts * n * n;
    TYPED(move)(job, parts, 1, job->a, n, n, 0, a, n);
    if (job->b)
        TYPED(move)(job, parts, 1, job->b, n, width, 0, x, n);
    else
        for (ptrdiff_t i = 0; i < parts * n * n; i++)
            x[i] = ALL(i % (parts * (n + 1)) == 0);
    if (parts == 2)
        TYPED(eliminate)(2, n, n + width, a);
    else
        TYPED(eliminate)(1, n, n + width, a);
    TYPED(move)(job, parts, 0, job->left, n, width, 0, x, n);
}

static int TYPED(decompose_batch)(const SliceBatch *job) {
    const int parts = 1 + (job->first + job->count > job->n_real);
    switch (job->task) {
    case SVD: return TYPED(batch_svd)(job, parts);
    case EIGH: return TYPED(batch_eigh)(job, parts);
    case QR: TYPED(batch_qr)(job, parts); return 0;
    default: TYPED(batch_solve)(job, parts); return 0;
    }
}

enum { TYPED(batch_width) = PACK };

#undef BY_SIZE
#undef EPSILON
#undef TINY
#undef IMAG
#undef MOST_SWEEPS
