#include <stdint.h>

#include "vectors.h"

#define AT(pointer) (*(Vector *)(pointer))

typedef double Vector __attribute__((vector_size(32), aligned(8), may_alias));

static int64_t length_of(int64_t piece, int64_t size)
{
    const int64_t left = size - piece * VECTOR_PIECE;
    return left < VECTOR_PIECE ? left : VECTOR_PIECE;
}

static double inner(int64_t n, const double *x, const double *y)
{
    Vector even = {0}, odd = {0};
    int64_t i = 0;
    for (; i + 8 <= n; i += 8) even += AT(x + i) * AT(y + i), odd += AT(x + i + 4) * AT(y + i + 4);
    even += odd;
    double sum = (even[0] + even[2]) + (even[1] + even[3]);
    for (; i < n; i++) sum += x[i] * y[i];
    return sum;
}

void vectors_products(int64_t first, int64_t last, int64_t size, int64_t count,
                      const uintptr_t *vectors, const double *x, const double *weights, double *sums)
{
    double weighed[VECTOR_PIECE];
    for (int64_t piece = first; piece < last; piece++) {
        const int64_t at = piece * VECTOR_PIECE, n = length_of(piece, size);
        if (weights) {
            int64_t i = 0;
            for (; i + 4 <= n; i += 4) AT(weighed + i) = AT(weights + at + i) * AT(x + at + i);
            for (; i < n; i++) weighed[i] = weights[at + i] * x[at + i];
        }
        for (int64_t k = 0; k < count; k++)
            sums[piece * count + k] = inner(n, weights ? weighed : x + at, (const double *)vectors[k] + at);
    }
}

void vectors_add(int64_t first, int64_t last, int64_t size, int64_t count, const uintptr_t *vectors,
                 const double *factors, double *x)
{
    for (int64_t piece = first; piece < last; piece++) {
        const int64_t at = piece * VECTOR_PIECE, end = at + length_of(piece, size);
        for (int64_t k = 0; k < count; k++) {
            const double *vector = (const double *)vectors[k], factor = factors[k];
            int64_t i = at;
            for (; i + 4 <= end; i += 4) AT(x + i) += factor * AT(vector + i);
            for (; i < end; i++) x[i] += factor * vector[i];
        }
    }
}
