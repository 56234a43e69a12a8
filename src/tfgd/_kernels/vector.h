/* One register of floats, for kernels that tile their registers by hand. A compiler without
 * vector types gets a single lane. */

#if defined(__GNUC__)
#define LANES (VECTOR_BYTES / 4)
typedef float Vector __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));
#else
#define LANES 1
typedef float Vector;
#endif

#define AT(address) (*(Vector *)(address))
#define ZERO ((Vector){0})
#define ROUND_UP(count, size) (((count) + (size) - 1) / (size) * (size))

#if defined(__AVX2__)
#include <immintrin.h>

/* out[i] = the sum of the lanes of v[i], for eight vectors. */
INLINE void sum_lanes(const Vector *v, float *out) {
    __m256 h[8];
    UNROLL for (int i = 0; i < 8; i++)
#if LANES == 16
        h[i] = _mm512_castps512_ps256(v[i]) + _mm512_extractf32x8_ps(v[i], 1);
#else
        h[i] = v[i];
#endif
    UNROLL for (int i = 0; i < 4; i++)
        h[i] = _mm256_unpacklo_ps(h[2 * i], h[2 * i + 1]) +
               _mm256_unpackhi_ps(h[2 * i], h[2 * i + 1]);
    UNROLL for (int i = 0; i < 2; i++) {
        __m256 four = _mm256_shuffle_ps(h[2 * i], h[2 * i + 1], 0x44) +
                      _mm256_shuffle_ps(h[2 * i], h[2 * i + 1], 0xEE);
        _mm_storeu_ps(out + 4 * i, _mm256_castps256_ps128(four) + _mm256_extractf128_ps(four, 1));
    }
}
#else
INLINE void sum_lanes(const Vector *v, float *out) {
    for (int i = 0; i < 8; i++) {
        float lanes[LANES];
        AT(lanes) = v[i];
        out[i] = 0;
        for (int l = 0; l < LANES; l++)
            out[i] += lanes[l];
    }
}
#endif
