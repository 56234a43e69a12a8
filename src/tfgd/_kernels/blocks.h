/* Shrinking the spectra of overlapping blocks, and summing them back.
 *
 * Blocks start at every place along the last axis, so a strip of them shares the transforms along
 * the first two axes, and vector lanes hold neighbouring blocks. */

/* out[p] = sum_i matrix[p, i] in[i] for lines of `length`, or by the transposed matrix. */
INLINE void mix_lines(const int transposed, const int adding, const float *matrix, ptrdiff_t side,
                      const float *in, ptrdiff_t in_step, float *out, ptrdiff_t out_step,
                      ptrdiff_t length) {
    for (ptrdiff_t p = 0; p < side; p++) {
        const float *factors = matrix + (transposed ? p : p * side);
        const ptrdiff_t step = transposed ? side : 1;
        float *target = out + p * out_step;
        ptrdiff_t x = 0;
        for (; x + 4 * LANES <= length; x += 4 * LANES) {
            Vector sums[4];
            UNROLL for (int v = 0; v < 4; v++)
                sums[v] = adding ? AT(target + x + v * LANES) : ZERO;
            for (ptrdiff_t i = 0; i < side; i++)
                UNROLL for (int v = 0; v < 4; v++)
                    sums[v] += factors[i * step] * AT(in + i * in_step + x + v * LANES);
            UNROLL for (int v = 0; v < 4; v++)
                AT(target + x + v * LANES) = sums[v];
        }
        for (ptrdiff_t rest = x; !adding && rest < length; rest++)
            target[rest] = 0;
        for (ptrdiff_t i = 0; i < side; i++)
            for (ptrdiff_t rest = x; rest < length; rest++)
                target[rest] += factors[i * step] * in[i * in_step + rest];
    }
}

/* Replace a line by the sum of its windows' noise. `basis` is LONGEST_RUN square, padded with
 * zeros; `parts` has LONGEST_RUN rows, each with that many zeros in front. */
INLINE void line_noise(float *line, ptrdiff_t length, ptrdiff_t windows, const float *basis,
                       float bar, int has_mean, float *parts, ptrdiff_t pitch) {
    for (ptrdiff_t x = 0; x < windows; x += LANES) {
        Vector noise[LONGEST_RUN];
        UNROLL for (int q = 0; q < LONGEST_RUN; q++)
            noise[q] = ZERO;
        UNROLL for (int l = 0; l < LONGEST_RUN; l++) {
            const Vector entry = AT(line + x + l);
            UNROLL for (int q = 0; q < LONGEST_RUN; q++)
                noise[q] += basis[q * LONGEST_RUN + l] * entry;
        }
        if (has_mean)
            noise[0] = ZERO;
        UNROLL for (int q = 0; q < LONGEST_RUN; q++) {
            const Vector power = noise[q] * noise[q] * (1 / bar);
            noise[q] /= 1 + power * power;
        }
        UNROLL for (int l = 0; l < LONGEST_RUN; l++) {
            Vector entry = ZERO;
            UNROLL for (int q = 0; q < LONGEST_RUN; q++)
                entry += basis[q * LONGEST_RUN + l] * noise[q];
            AT(parts + l * pitch + LONGEST_RUN + x) = entry;
        }
    }
    for (int l = 0; l < LONGEST_RUN; l++)
        memset(parts + l * pitch + LONGEST_RUN + windows, 0, LONGEST_RUN * sizeof(float));
    for (ptrdiff_t x = 0; x < length; x += LANES) {
        Vector sum = ZERO;
        UNROLL for (int l = 0; l < LONGEST_RUN; l++)
            sum += AT(parts + l * pitch + LONGEST_RUN + x - l);
        AT(line + x) = sum;
    }
    memset(line + length, 0, LANES * sizeof(float));
}

static void filter_blocks(const BlockFilter *job) {
    const ptrdiff_t *block = job->block, length = job->shape[2], pitch = job->pitch;
    const ptrdiff_t plane = job->shape[1] * length, lines = block[0] * block[1];
    float *half = job->scratch, *whole = half + lines * pitch, *parts = whole + lines * pitch;
    float basis[LONGEST_RUN * LONGEST_RUN] = {0};
    for (ptrdiff_t q = 0; q < block[2]; q++)
        memcpy(basis + q * LONGEST_RUN, job->bases[2] + q * block[2], (size_t)block[2] * 4);

    for (ptrdiff_t s = 0; s < job->count; s++) {
        const float *source = job->field + job->strips[s];
        float *target = job->total + (job->strips[s] - job->first);
        for (ptrdiff_t j = 0; j < block[1]; j++)
            mix_lines(0, 0, job->bases[0], block[0], source + j * length, plane, half + j * pitch,
                      block[1] * pitch, length);
        for (ptrdiff_t i = 0; i < lines; i += block[1]) {
            mix_lines(0, 0, job->bases[1], block[1], half + i * pitch, pitch, whole + i * pitch,
                      pitch, length);
            for (ptrdiff_t j = i; j < i + block[1]; j++)
                line_noise(whole + j * pitch, length, length - block[2] + 1, basis, job->bar,
                           j == 0, parts, pitch);
            mix_lines(1, 0, job->bases[1], block[1], whole + i * pitch, pitch, half + i * pitch,
                      pitch, length);
        }
        for (ptrdiff_t j = 0; j < block[1]; j++)
            mix_lines(1, 1, job->bases[0], block[0], half + j * pitch, block[1] * pitch,
                      target + j * length, plane, length);
    }
}
