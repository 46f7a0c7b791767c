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
    for (int i = 0; i < rows * columns; i++) out[i] = 0;
    for (int i = 0; i < rows; i++)
        for (int k = 0; k < inner; k++)
#pragma omp simd
            for (int j = 0; j < columns; j++)
                out[i * columns + j] += in[i * inner + k] * right[k * columns + j];
}

static inline void rotate(double *a, double *b, double cosine, double sine) {
    const double first = *a;
    *a = cosine * first - sine * *b;
    *b = sine * first + cosine * *b;
}

/* Cyclic Jacobi. `out` receives the eigenvalues, unsorted, then the eigenvectors as columns. */
static inline void eigh(int n, double *a, double *out) {
    double *vectors = out + n, norm = 0;
    for (int i = 0; i < n * n; i++) vectors[i] = i / n == i % n, norm += a[i] * a[i];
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
    for (int i = 0; i < n; i++) out[i] = a[i * n + i];
}
