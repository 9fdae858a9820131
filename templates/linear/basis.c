#include <stdint.h>

#include "basis.h"

#define AT(pointer) (*(Vector *)(pointer))

typedef double Vector __attribute__((vector_size(32), aligned(8), may_alias));

static double inner(int64_t first, int64_t last, const double *weights, const double *x,
                    const double *y)
{
    Vector even = {0}, odd = {0};
    for (int64_t i = first; i < last; i += 8) {
        even += AT(weights + i) * AT(x + i) * AT(y + i);
        odd += AT(weights + i + 4) * AT(x + i + 4) * AT(y + i + 4);
    }
    even += odd;
    return (even[0] + even[2]) + (even[1] + even[3]);
}

static int64_t end_of(const Basis *basis, int64_t piece)
{
    const int64_t end = (piece + 1) * basis->piece;
    return end < basis->size ? end : basis->size;
}

void basis_project(int64_t first, int64_t last, const Basis *basis, int64_t count, const double *x,
                   double *sums)
{
    for (int64_t piece = first; piece < last; piece++)
        for (int64_t k = 0; k < count; k++)
            sums[piece * count + k] = inner(piece * basis->piece, end_of(basis, piece),
                                            basis->weights, x, basis->rows + k * basis->size);
}

void basis_add(int64_t first, int64_t last, const Basis *basis, int64_t count,
               const double *factors, double *x, double *squares)
{
    for (int64_t piece = first; piece < last; piece++) {
        const int64_t begin = piece * basis->piece, end = end_of(basis, piece);
        for (int64_t k = 0; k < count; k++) {
            const double *row = basis->rows + k * basis->size, factor = factors[k];
            for (int64_t i = begin; i < end; i += 4) AT(x + i) += factor * AT(row + i);
        }
        squares[piece] = inner(begin, end, basis->weights, x, x);
    }
}
