/* Between scattered doubles in memory and the lanes of vectors. */
#ifndef NSGP_LANES_H
#define NSGP_LANES_H

#include "simd.h"

#if LANES == 8
#define EACH_LANE(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#elif LANES == 4
#define EACH_LANE(f) f(0), f(1), f(2), f(3)
#elif LANES == 2
#define EACH_LANE(f) f(0), f(1)
#else
#define EACH_LANE(f) f(0)
#endif

/* out[j], lane l = base[index[l * step] * width + j], for j < 8. */
static inline void load_records(const double *base, const int *index, ptrdiff_t step,
                                ptrdiff_t width, vec *out) {
    for (int j = 0; j < 8; j += LANES) {
        vec rows[LANES];
        for (int l = 0; l < LANES; l++)
            rows[l] = *(const vec *)(base + index[l * step] * width + j);
        transpose(rows, out + j);
    }
}

/* Lane l is base[index[l * step] * width]. */
static inline vec load_singles(const double *base, const int *index, ptrdiff_t step,
                               ptrdiff_t width) {
#define SINGLE(l) base[index[l * step] * width]
    return (vec){EACH_LANE(SINGLE)};
}

/* As load_records, for j < 2. */
static inline void load_couples(const double *base, const int *index, ptrdiff_t step,
                                ptrdiff_t width, vec *out) {
#define COUPLE(l) _mm_loadu_pd(base + index[(l) * step] * width)
#define TWO_COUPLES(l) _mm256_insertf128_pd(_mm256_castpd128_pd256(COUPLE(l)), COUPLE(l + 2), 1)
#if LANES == 8
    vec even = _mm512_insertf64x4(_mm512_castpd256_pd512(TWO_COUPLES(0)), TWO_COUPLES(4), 1);
    vec odd = _mm512_insertf64x4(_mm512_castpd256_pd512(TWO_COUPLES(1)), TWO_COUPLES(5), 1);
    out[0] = _mm512_unpacklo_pd(even, odd), out[1] = _mm512_unpackhi_pd(even, odd);
#elif LANES == 4
    vec even = TWO_COUPLES(0), odd = TWO_COUPLES(1);
    out[0] = _mm256_unpacklo_pd(even, odd), out[1] = _mm256_unpackhi_pd(even, odd);
#else
    out[0] = load_singles(base, index, step, width);
    out[1] = load_singles(base + 1, index, step, width);
#endif
}

/* base[index[l * step] * width + j] += in[j], lane l, for j < 4. Lanes may name one record. */
static inline void add_fours(double *base, const int *index, ptrdiff_t step, ptrdiff_t width,
                             const vec *in) {
#if LANES == 8
    typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
    const __m512i halves[2] = {{0, 1, 8, 9, 2, 3, 10, 11}, {4, 5, 12, 13, 6, 7, 14, 15}};
    vec front[2] = {_mm512_unpacklo_pd(in[0], in[1]), _mm512_unpackhi_pd(in[0], in[1])};
    vec back[2] = {_mm512_unpacklo_pd(in[2], in[3]), _mm512_unpackhi_pd(in[2], in[3])};
    UNROLLED for (int half = 0; half < 2; half++)
        UNROLLED for (int odd = 0; odd < 2; odd++) {
            int l = 4 * half + odd;
            vec rows = _mm512_permutex2var_pd(front[odd], halves[half], back[odd]);
            *(four *)(base + index[l * step] * width) += _mm512_castpd512_pd256(rows);
            *(four *)(base + index[(l + 2) * step] * width) += _mm512_extractf64x4_pd(rows, 1);
        }
#else
    for (int j = 0; j < 4; j += LANES) {
        vec rows[LANES];
        transpose(in + j, rows);
        for (int l = 0; l < LANES; l++) *(vec *)(base + index[l * step] * width + j) += rows[l];
    }
#endif
}

/* Lane l is table[slot[l]]. Plain loads, since many processors' gather instructions are slower. */
static inline vec gather(const double *table, const uint16_t *slot) {
#if LANES >= 4 /* loads are the bottleneck, so four slots share one; x86 is little-endian */
    uint64_t words[LANES / 4];
    memcpy(words, slot, sizeof words);
#define SLOT(l) table[(uint16_t)(words[l / 4] >> l % 4 * 16)]
#else
#define SLOT(l) table[slot[l]]
#endif
    return (vec){EACH_LANE(SLOT)};
}

/* The adjoint of gather. Lanes may name the same slot. */
static inline void scatter_add(double *table, const uint16_t *slot, vec x) {
#if LANES == 1
    table[*slot] += x;
#else
    UNROLLED for (int l = 0; l < LANES; l++) table[slot[l]] += x[l];
#endif
}

#endif
