/* Vector primitives. One `vec` holds LANES doubles; the compiler flags choose LANES. */
#ifndef NSGP_SIMD_H
#define NSGP_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) || defined(_M_X64)
#include <immintrin.h>
/* Far-apart sites give subnormal covariances, which x86 handles 100 times slower. */
static inline unsigned flush_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
}
static inline void restore_subnormals(unsigned mode) { _mm_setcsr(mode); }
#else
static inline unsigned flush_subnormals(void) { return 0; }
static inline void restore_subnormals(unsigned mode) { (void)mode; }
#endif

#if !defined(__GNUC__) || defined(NSGP_SCALAR)
#define LANES 1
#elif defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif

#define PANEL (LANES == 8 ? 8 : 4) /* rows of a dense tile that fit in registers */

#if LANES == 1
typedef double vec;
typedef uint64_t bits;
#define prefetch(address) ((void)0)
#define vgreater(a, b) ((a) > (b) ? ~(bits)0 : (bits)0)
#define UNROLLED
#define INLINED
#else
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));
#define prefetch(address) __builtin_prefetch(address)
#define vgreater(a, b) ((bits)((a) > (b)))
#define UNROLLED _Pragma("GCC unroll 8")
#define INLINED __attribute__((always_inline))
#endif

static inline bits to_bits(vec x) { bits b; memcpy(&b, &x, sizeof b); return b; }
static inline vec from_bits(bits b) { vec x; memcpy(&x, &b, sizeof x); return x; }
static inline vec vset(double x) { vec zero = {0}; return x - zero; }

/* a > b ? yes : no. A NaN compares false. */
static inline vec vselect(vec a, vec b, vec yes, vec no) {
    bits mask = vgreater(a, b);
    return from_bits((mask & to_bits(yes)) | (~mask & to_bits(no)));
}

static const double SIXTEENTHS[16] = { /* 2^(j/16) */
    1.0, 1.0442737824274138, 1.0905077326652577, 1.1387886347566916,
    1.189207115002721, 1.241857812073484, 1.2968395546510096, 1.3542555469368927,
    1.4142135623730951, 1.4768261459394993, 1.5422108254079407, 1.6104903319492543,
    1.681792830507429, 1.7562521603732995, 1.8340080864093424, 1.9152065613971474};

/* vmax and vmin return their second argument when the first is NaN. */
#if LANES == 8
#define vmax _mm512_max_pd
#define vmin _mm512_min_pd

static inline vec vrsqrt(vec x) {
    vec y = _mm512_rsqrt14_pd(x), e = 1.0 - x * y * y;
    return y + y * e * (0.5 + e * (0.375 + e * 0.3125));
}
static inline vec vsqrt(vec x) { return x * vrsqrt(x); } /* x > 0 */

static inline vec inverse_root(vec x, vec *reciprocal) {
    vec root = vrsqrt(x);
    *reciprocal = root * root;
    return root;
}

/* exp(x) for |x| < 708, as 2^(j/16) times a short series. */
static inline vec vexp(vec x) {
    const vec low = *(const vec *)SIXTEENTHS, high = *(const vec *)(SIXTEENTHS + 8);
    vec shifted = x * 1.4426950408889634 + 0x1.8p48, n = shifted - 0x1.8p48;
    vec r = x - n * 0.6931471805599453 - n * 2.3190468138462996e-17;
    vec p = r * (1.0 + r * (1.0 / 2 + r * (1.0 / 6 + r * (1.0 / 24 + r * (1.0 / 120
            + r * (1.0 / 720 + r * (1.0 / 5040)))))));
    vec t = _mm512_permutex2var_pd(low, (__m512i)shifted, high);
    return _mm512_scalef_pd(t + t * p, n);
}

static inline void transpose(const vec *in, vec *out) {
    vec a[8], b[8];
    for (int i = 0; i < 8; i += 2) {
        a[i] = _mm512_unpacklo_pd(in[i], in[i + 1]);
        a[i + 1] = _mm512_unpackhi_pd(in[i], in[i + 1]);
    }
    for (int i = 0; i < 8; i += 4)
        for (int j = i; j < i + 2; j++) {
            b[j] = _mm512_shuffle_f64x2(a[j], a[j + 2], 0x88);
            b[j + 2] = _mm512_shuffle_f64x2(a[j], a[j + 2], 0xdd);
        }
    for (int j = 0; j < 4; j++) {
        out[j] = _mm512_shuffle_f64x2(b[j], b[j + 4], 0x88);
        out[j + 4] = _mm512_shuffle_f64x2(b[j], b[j + 4], 0xdd);
    }
}
#else
#if LANES == 4
#define vmax _mm256_max_pd
#define vmin _mm256_min_pd
#define vsqrt _mm256_sqrt_pd

static inline void transpose(const vec *in, vec *out) {
    vec a = _mm256_unpacklo_pd(in[0], in[1]), b = _mm256_unpackhi_pd(in[0], in[1]);
    vec c = _mm256_unpacklo_pd(in[2], in[3]), d = _mm256_unpackhi_pd(in[2], in[3]);
    out[0] = _mm256_permute2f128_pd(a, c, 0x20);
    out[1] = _mm256_permute2f128_pd(b, d, 0x20);
    out[2] = _mm256_permute2f128_pd(a, c, 0x31);
    out[3] = _mm256_permute2f128_pd(b, d, 0x31);
}
#else
#if LANES == 2 && defined(__x86_64__)
#define vmax _mm_max_pd
#define vmin _mm_min_pd
#else
static inline vec vmax(vec a, vec b) { return vselect(a, b, a, b); }
static inline vec vmin(vec a, vec b) { return vselect(b, a, a, b); }
#endif
#if LANES == 2
static inline vec vsqrt(vec x) { return (vec){sqrt(x[0]), sqrt(x[1])}; }
static inline void transpose(const vec *in, vec *out) {
    out[0] = (vec){in[0][0], in[1][0]};
    out[1] = (vec){in[0][1], in[1][1]};
}
#else
#define vsqrt sqrt
static inline void transpose(const vec *in, vec *out) { *out = *in; }
#endif
#endif
static inline vec vrsqrt(vec x) { return 1.0 / vsqrt(x); }

/* x^(-1/2), and 1 / x. The division does not wait for the square root. */
static inline vec inverse_root(vec x, vec *reciprocal) {
    *reciprocal = 1.0 / x;
    return vsqrt(x) * *reciprocal;
}

#if LANES == 2
/* exp(x) for |x| < 708, as 2^(j/16) times a short series. Two lanes are quickly looked up. */
static inline vec vexp(vec x) {
    vec shifted = x * 1.4426950408889634 + 0x1.8p48, n = shifted - 0x1.8p48;
    vec r = x - n * 0.6931471803691238 - n * 1.9082149292705877e-10, s = r * r;
    vec p = r + s * ((1.0 / 2 + r * (1.0 / 6)) + s * ((1.0 / 24 + r * (1.0 / 120))
            + s * (1.0 / 720 + r * (1.0 / 5040))));
    bits j = to_bits(shifted);
    vec t = {SIXTEENTHS[j[0] & 15], SIXTEENTHS[j[1] & 15]};
    return from_bits(to_bits(t + t * p) + (j >> 4 << 52));
}
#else
/* exp(x) for |x| < 708, as 2^n times a series. */
static inline vec vexp(vec x) {
    vec shifted = x * 1.4426950408889634 + 0x1.8p52, n = shifted - 0x1.8p52;
    vec r = x - n * 0.6931471803691238 - n * 1.9082149292705877e-10, s = r * r;
    vec even = 1.0 / 2 + s * (1.0 / 24 + s * (1.0 / 720 + s * (1.0 / 40320
               + s * (1.0 / 3628800 + s * (1.0 / 479001600)))));
    vec odd = 1.0 / 6 + s * (1.0 / 120 + s * (1.0 / 5040 + s * (1.0 / 362880
              + s * (1.0 / 39916800 + s * (1.0 / 6227020800)))));
    vec p = 1.0 + (r + s * (even + r * odd));
    return from_bits(to_bits(p) + (to_bits(shifted) << 52));
}
#endif
#endif

/* PANEL rows of a forward substitution with U', on `width` <= 8 vectors held in registers.
   Row a is source[v * stride + a], less u[8 p + a] x[p] for p < depth, and goes to x[row + a].
   Given the `inverse` pivots, the panel's own triangle is solved too. */
static inline INLINED void substitute(const double *u, const double *inverse, int depth, int row,
                                      const vec *source, ptrdiff_t stride, vec *x, int width) {
    vec total[PANEL][8];
    UNROLLED for (int a = 0; a < PANEL; a++)
        UNROLLED for (int v = 0; v < width; v++) total[a][v] = source[v * stride + a];
    for (int p = 0; p < depth; p++)
        UNROLLED for (int a = 0; a < PANEL; a++)
            UNROLLED for (int v = 0; v < width; v++) total[a][v] -= u[8 * p + a] * x[p * width + v];
    u += 8 * row, x += row * width;
    UNROLLED for (int c = 0; c < PANEL; c++)
        UNROLLED for (int v = 0; v < width; v++) {
            if (inverse) {
                total[c][v] *= inverse[row + c];
                UNROLLED for (int a = c + 1; a < PANEL; a++)
                    total[a][v] -= u[8 * c + a] * total[c][v];
            }
            x[c * width + v] = total[c][v];
        }
}

/* Cut each octave of q > 0 in 16. Gives the segment, counted from 2^exponent, the place
   within it on [-1/2, 1/2), and that place's derivative in q. */
static inline void locate(vec q, int exponent, int *segment, vec *place, vec *slope) {
    bits b = to_bits(q), top = b >> 48;
    uint64_t lanes[LANES];
    memcpy(lanes, &top, sizeof lanes);
    for (int l = 0; l < LANES; l++) segment[l] = (int)lanes[l] - 16 * (1023 + exponent);
    *place = from_bits(((b << 4) & 0x000fffffffffffffULL) | 0x3ff0000000000000ULL) - 1.5;
    *slope = from_bits((2050ULL << 52) - (b & 0x7ff0000000000000ULL));
}

#endif
