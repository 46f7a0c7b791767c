/* Routines that generated loops call. Matrices are row-major. */
#include <math.h>

#if defined(VECTOR_MATH) && defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
/* glibc has vector forms of these, but declares them only under -ffast-math, which drops NaN. */
#define VECTORISED __attribute__((simd("notinbranch"), const))
VECTORISED double sin(double), cos(double), exp(double), log(double);
/* Hidden behind another name, cos is not merged with sin into sincos, which has no vector form. */
VECTORISED double separate_cos(double) __asm__("cos");
#define cos separate_cos
#endif

static inline long within(long index, long last) {
    return index < 0 ? 0 : index > last ? last : index;
}

/* `in` holds the left matrix and then the right one. */
static inline void matmul(int rows, int inner, int columns, const double *restrict in,
                          double *restrict out) {
    const double *right = in + rows * inner;
    int done = 0;
#ifdef __GNUC__
    /* Blocks of 2 × 4 sums stay in registers. The last block of a row or column may overlap. */
    typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
    if (columns >= 4) {
        for (int i = 0; i < rows; i += 2) {
            const int next = i + 1 < rows ? i + 1 : i;
            for (int first = 0; first < columns; first += 4) {
                const int j = first + 4 <= columns ? first : columns - 4;
                four upper = {0}, lower = {0};
                for (int k = 0; k < inner; k++) {
                    const four entries = *(const four *)(right + k * columns + j);
                    upper += in[i * inner + k] * entries;
                    lower += in[next * inner + k] * entries;
                }
                *(four *)(out + i * columns + j) = upper;
                *(four *)(out + next * columns + j) = lower;
            }
        }
        done = rows;
    }
#endif
    for (int i = done; i < rows; i++)
        for (int j = 0; j < columns; j++) {
            double sum = 0;
            for (int k = 0; k < inner; k++) sum += in[i * inner + k] * right[k * columns + j];
            out[i * columns + j] = sum;
        }
}

static inline void rotate(double *a, double *b, double cosine, double sine) {
    const double first = *a;
    *a = cosine * first - sine * *b;
    *b = sine * first + cosine * *b;
}

/* Whether elimination on the lower triangle of `a` meets only positive pivots. */
static inline int is_definite(int n, const double *a) {
    double rest[n * n];
    for (int i = 0; i < n * n; i++) rest[i] = a[i];
    for (int k = 0; k < n; k++) {
        if (!(rest[k * n + k] > 0)) return 0;
        for (int i = k + 1; i < n; i++) {
            const double factor = rest[i * n + k] / rest[k * n + k];
            for (int j = k + 1; j <= i; j++) rest[i * n + j] -= factor * rest[j * n + k];
        }
    }
    return 1;
}

/* `_linalg._negative_part`, by cyclic Jacobi rotations. It reads the lower triangle of `a`. */
static inline void negative_part(int n, double *a, double *out) {
    double vectors[n * n], norm = 0;
    for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++) a[j * n + i] = a[i * n + j];
    for (int i = 0; i < n * n; i++) vectors[i] = i / n == i % n, norm += a[i] * a[i], out[i] = 0;
    if (is_definite(n, a)) return;
    for (int sweep = 0, moved = 1; moved && sweep < 40; sweep++) {
        moved = 0;
        for (int p = 0; p < n; p++)
            for (int q = p + 1; q < n; q++) {
                const double off = a[p * n + q];
                if (!(off * off > 1e-32 * norm)) continue;
                const double ratio = (a[q * n + q] - a[p * n + p]) / (2 * off);
                const double tangent = copysign(1, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio));
                const double cosine = 1 / sqrt(1 + tangent * tangent), sine = tangent * cosine;
                for (int k = 0; k < n; k++) rotate(a + k * n + p, a + k * n + q, cosine, sine);
                for (int k = 0; k < n; k++) rotate(a + p * n + k, a + q * n + k, cosine, sine);
                for (int k = 0; k < n; k++)
                    rotate(vectors + k * n + p, vectors + k * n + q, cosine, sine);
                moved = 1;
            }
    }
    for (int k = 0; k < n; k++)
        if (a[k * n + k] < 0)
            for (int i = 0; i < n; i++)
                for (int j = 0; j < n; j++)
                    out[i * n + j] += vectors[i * n + k] * a[k * n + k] * vectors[j * n + k];
}

/* `_linalg.minimise_quadratic`, whose rounds depend on the data. `in` holds M, s, lower, upper. */
static inline void box_minimum(int m, const double *in, double *u) {
    const double *slope = in + m * m, *lower = slope + m, *upper = lower + m;
    double a[m * m];
    int held[m]; /* -1 at the lower bound, 1 at the upper */
    for (int i = 0; i < m; i++) held[i] = 0;
    for (int attempt = 0, wrong = 1; wrong && attempt < 1000; attempt++) {
        for (int i = 0; i < m; i++) {
            for (int j = 0; j < m; j++) a[i * m + j] = held[i] ? i == j : in[i * m + j];
            u[i] = held[i] < 0 ? lower[i] : held[i] > 0 ? upper[i] : -slope[i];
        }
        for (int k = 0; k < m; k++)
            for (int i = 0; i < m; i++) {
                if (i == k) continue;
                const double factor = a[i * m + k] / a[k * m + k];
                for (int j = k; j < m; j++) a[i * m + j] -= factor * a[k * m + j];
                u[i] -= factor * u[k];
            }
        for (int i = 0; i < m; i++) u[i] /= a[i * m + i];
        wrong = 0;
        for (int i = 0; i < m && !(wrong && attempt > m); i++) {
            double push = slope[i];
            for (int j = 0; j < m; j++) push += in[i * m + j] * u[j];
            const int outside = (u[i] > upper[i]) - (u[i] < lower[i]);
            const int wanted = !held[i] ? outside : held[i] * push > 0 ? 0 : held[i];
            wrong |= wanted != held[i];
            held[i] = wanted;
        }
    }
    for (int i = 0; i < m; i++) u[i] = u[i] < lower[i] ? lower[i] : u[i] > upper[i] ? upper[i] : u[i];
}
