/* Between short runs of floats at LANES places, and vectors with a lane for each place.
 * Whatever the run's length, LONGEST_RUN floats at each place may be touched. */

#if defined(__AVX2__)

#if LANES == 16
#define SIMD(name) _mm512_##name
#else
#define SIMD(name) _mm256_##name
#endif

/* Of four vectors, in each 16 bytes. */
INLINE void transpose_fours(Vector *x) {
    const Vector a = SIMD(unpacklo_ps)(x[0], x[1]), b = SIMD(unpackhi_ps)(x[0], x[1]);
    const Vector c = SIMD(unpacklo_ps)(x[2], x[3]), d = SIMD(unpackhi_ps)(x[2], x[3]);
    x[0] = SIMD(shuffle_ps)(a, c, 0x44), x[1] = SIMD(shuffle_ps)(a, c, 0xEE);
    x[2] = SIMD(shuffle_ps)(b, d, 0x44), x[3] = SIMD(shuffle_ps)(b, d, 0xEE);
}

/* Of eight vectors, in each 32 bytes. */
INLINE void transpose_eights(Vector *x) {
    transpose_fours(x), transpose_fours(x + 4);
    UNROLL for (int i = 0; i < 4; i++) {
        const Vector a = x[i], b = x[i + 4];
#if LANES == 16
        const __m512i low =
            _mm512_setr_epi32(0, 1, 2, 3, 16, 17, 18, 19, 8, 9, 10, 11, 24, 25, 26, 27);
        x[i] = _mm512_permutex2var_ps(a, low, b);
        x[i + 4] = _mm512_permutex2var_ps(a, _mm512_add_epi32(low, _mm512_set1_epi32(4)), b);
#else
        x[i] = _mm256_permute2f128_ps(a, b, 0x20), x[i + 4] = _mm256_permute2f128_ps(a, b, 0x31);
#endif
    }
}

/* Lane l of x[k] = field[places[l] + k]. */
INLINE void load_runs(const float *field, const ptrdiff_t *places, const int run, Vector *x) {
    (void)run;
    UNROLL for (int l = 0; l < 8; l++) {
        const __m256 low = _mm256_loadu_ps(field + places[l]);
#if LANES == 16
        x[l] = _mm512_insertf32x8(_mm512_castps256_ps512(low),
                                  _mm256_loadu_ps(field + places[l + 8]), 1);
#else
        x[l] = low;
#endif
    }
    transpose_eights(x);
}

INLINE void add_run(float *target, const int run, __m256 values) {
    if (run <= 4)
        _mm_storeu_ps(target, _mm_loadu_ps(target) + _mm256_castps256_ps128(values));
    else
        _mm256_storeu_ps(target, _mm256_loadu_ps(target) + values);
}

/* The adjoint, for x that is zero past the run. It destroys x. */
INLINE void add_runs(float *total, const ptrdiff_t *places, const int run, Vector *x) {
    transpose_eights(x);
    UNROLL for (int l = 0; l < 8; l++) {
#if LANES == 16
        add_run(total + places[l], run, _mm512_castps512_ps256(x[l]));
        add_run(total + places[l + 8], run, _mm512_extractf32x8_ps(x[l], 1));
#else
        add_run(total + places[l], run, x[l]);
#endif
    }
}

#else

INLINE void load_runs(const float *field, const ptrdiff_t *places, const int run, Vector *x) {
    UNROLL for (int k = 0; k < run; k++) {
        float lanes[LANES];
        UNROLL for (int l = 0; l < LANES; l++)
            lanes[l] = field[places[l] + k];
        x[k] = AT(lanes);
    }
}

INLINE void add_runs(float *total, const ptrdiff_t *places, const int run, Vector *x) {
    UNROLL for (int l = 0; l < LANES; l++)
        UNROLL for (int k = 0; k < run; k++)
            total[places[l] + k] += ((const float *)(x + k))[l];
}

#endif
