#include "vectors.h"
#include "simd.h"

static int64_t length_of(int64_t piece, int64_t size)
{
    const int64_t left = size - piece * VECTOR_PIECE;
    return left < VECTOR_PIECE ? left : VECTOR_PIECE;
}

static double inner(int64_t n, const double *x, const double *y)
{
    vec even = {0}, odd = {0};
    int64_t i = 0;
    for (; i + 8 <= n; i += 8)
        even += VEC(x + i) * VEC(y + i), odd += VEC(x + i + 4) * VEC(y + i + 4);
    double sum = total(even + odd);
    for (; i < n; i++) sum += x[i] * y[i];
    return sum;
}

int64_t vectors_products(int64_t first, int64_t last, const void *arguments)
{
    const struct vectors_products args = *(const struct vectors_products *)arguments;
    double weighed[VECTOR_PIECE];
    for (int64_t piece = first; piece < last; piece++) {
        const int64_t at = piece * VECTOR_PIECE, n = length_of(piece, args.size);
        if (args.weights) {
            int64_t i = 0;
            for (; i + 4 <= n; i += 4)
                VEC(weighed + i) = VEC(args.weights + at + i) * VEC(args.x + at + i);
            for (; i < n; i++) weighed[i] = args.weights[at + i] * args.x[at + i];
        }
        for (int64_t k = 0; k < args.count; k++)
            args.sums[piece * args.count + k] = inner(n, args.weights ? weighed : args.x + at,
                                                      (const double *)args.vectors[k] + at);
    }
    return 0;
}

int64_t vectors_add(int64_t first, int64_t last, const void *arguments)
{
    const struct vectors_add args = *(const struct vectors_add *)arguments;
    for (int64_t piece = first; piece < last; piece++) {
        const int64_t at = piece * VECTOR_PIECE, end = at + length_of(piece, args.size);
        for (int64_t k = 0; k < args.count; k++) {
            const double *vector = (const double *)args.vectors[k], factor = args.factors[k];
            int64_t i = at;
            for (; i + 4 <= end; i += 4) VEC(args.x + i) += factor * VEC(vector + i);
            for (; i < end; i++) args.x[i] += factor * vector[i];
        }
    }
    return 0;
}
