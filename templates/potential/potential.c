/* Fits a potential to the force in each cell.
 *
 * A polynomial is held as coefficients of the monomials of the cell's own coordinates xi. These
 * have mean 0 and are orthonormal, so stretching and rotation do not affect the result. Let g be
 * the force's components along them, fitted with degree k + 1 by least squares. Then
 *
 *     phi(xi) = integral from 0 to 1 of g(t xi) . xi dt,
 *
 * so a term of g_j of degree n gives phi that term times xi_j / (n + 1).
 */
#include "potential.h"
#include "dense.h"

#define UP_TO(n) (((n) + 1) * ((n) + 2) * (DIM == 3 ? (n) + 3 : 3) / 6)
enum {
    BALANCED = UP_TO(DEGREE - 1), /* the monomials of the gradient of a discrete pressure */
    MODES = UP_TO(DEGREE),        /* of that pressure */
    FITTED = UP_TO(DEGREE + 1),   /* of the force */
    TERMS = UP_TO(DEGREE + 2),    /* of the potential */
    FACE_MODES = MODES - BALANCED,
    STRIDE = PADDED(FITTED),
};

/* The correction fades between these shares of the force's square that grad psi leaves. */
static const double WELL_EXPLAINED = 0.01, ILL_EXPLAINED = 0.1;

/* The monomials in order of degree. Each is its `parent` times the coordinate `axis`. */
typedef struct {
    int parent[TERMS], axis[TERMS], degree[TERMS], powers[TERMS][DIM];
    int times[FITTED][DIM]; /* the monomial's product with each coordinate */
} monomials;

/* xi = inverse (x - centre) and x - centre = xi . axes, where both matrices are triangular. */
typedef struct {
    double centre[DIM], axes[DIM][DIM], inverse[DIM][DIM];
} frame;

static void list_monomials(monomials *m)
{
    memset(m, 0, sizeof *m);
    for (int a = 0, b = 1; a < FITTED; a++)
        for (int j = m->axis[a]; j < DIM; j++, b++) {
            m->parent[b] = a, m->axis[b] = j, m->degree[b] = m->degree[a] + 1;
            memcpy(m->powers[b], m->powers[a], sizeof m->powers[a]);
            m->powers[b][j]++;
            m->times[a][j] = b;
        }
    for (int a = 1; a < FITTED; a++)
        for (int j = 0; j < m->axis[a]; j++)
            m->times[a][j] = m->times[m->times[m->parent[a]][j]][m->axis[a]];
}

/* Subtracts from each of `count` rows its part along `unit`, whose size goes to parts[b * STRIDE].
 * Rows have n numbers, a multiple of WIDTH. */
INLINE void remove_part(const int count, int64_t n, const double *unit, double *rows, double *parts)
{
    vec sum[WIDTH] = {{0}};
    for (int64_t q = 0; q < n; q += WIDTH)
        UNROLL for (int b = 0; b < count; b++) sum[b] += VEC(unit + q) * VEC(rows + b * n + q);
    UNROLL for (int b = 0; b < count; b++) sum[b] = splat(parts[b * STRIDE] = total(sum[b]));
    for (int64_t q = 0; q < n; q += WIDTH) {
        const vec along = VEC(unit + q);
        UNROLL for (int b = 0; b < count; b++) VEC(rows + b * n + q) -= sum[b] * along;
    }
}

/* Makes the rows orthonormal. Old row b is the sum of triangle[b][a] times new row a. */
static void orthonormalise(int count, int64_t n, double *rows, double *triangle)
{
    for (int a = 0; a < count; a++) {
        double *row = rows + a * n;
        triangle[a * STRIDE + a] = sqrt(dot(n, row, row));
        set_scaled(n, 1 / triangle[a * STRIDE + a], row, row);
        int b = a + 1;
        for (; b + WIDTH <= count; b += WIDTH)
            remove_part(WIDTH, n, row, rows + b * n, triangle + b * STRIDE + a);
        for (; b < count; b++) remove_part(1, n, row, rows + b * n, triangle + b * STRIDE + a);
    }
}

/* Turns the first `count` coefficients of orthonormal rows into those of monomials, in place. */
INLINE void to_monomials(int count, const double *triangle, double *parts)
{
    for (int b = count - 1; b >= 0; b--) {
        const double part = parts[b] *= 1 / triangle[b * STRIDE + b];
        for (int a = 0; a < b; a++) parts[a] -= part * triangle[b * STRIDE + a];
    }
}

/* `roots` are the square roots of the points' weights, which sum to 1. */
static frame cell_frame(int64_t count, const double *points, const double *roots, rf_scratch work)
{
    const int64_t n = PADDED(count);
    double *rows = take_zeros(&work, DIM * n), triangle[DIM][STRIDE];
    frame f = {0};
    for (int j = 0; j < DIM; j++) {
        for (int64_t q = 0; q < count; q++)
            rows[j * n + q] = roots[q] * (points[q * DIM + j] - points[j]);
        remove_part(1, n, roots, rows + j * n, f.centre + j);
        f.centre[j] += points[j];
    }
    orthonormalise(DIM, n, rows, (double *)triangle);
    for (int j = 0; j < DIM; j++) {
        f.inverse[j][j] = 1;
        for (int l = 0; l <= j; l++) f.axes[l][j] = triangle[j][l];
        for (int l = 0; l < j; l++) add_scaled(DIM, -triangle[j][l], f.inverse[l], f.inverse[j]);
        set_scaled(DIM, 1 / triangle[j][j], f.inverse[j], f.inverse[j]);
    }
    return f;
}

/* Fills row a with the first row times monomial a, at `count` points. */
static void tabulate(const monomials *m, const frame *f, int64_t count, const double *points,
                     double *rows)
{
    const int64_t n = PADDED(count);
    for (int64_t q = 0; q < n; q += WIDTH) {
        vec xi[DIM] = {{0}};
        UNROLL for (int j = 0; j < DIM; j++) {
            vec x = {0};
            UNROLL for (int lane = 0; lane < WIDTH; lane++)
                x[lane] = points[(q + lane < count ? q + lane : q) * DIM + j];
            UNROLL for (int l = j; l < DIM; l++) xi[l] += f->inverse[l][j] * (x - f->centre[j]);
        }
        for (int a = 1; a < TERMS; a++)
            VEC(rows + a * n + q) = VEC(rows + m->parent[a] * n + q) * xi[m->axis[a]];
    }
}

/* How much of the correction to apply, given the share of the force that it leaves. */
INLINE double trust(double left)
{
    const double t = (ILL_EXPLAINED - left) / (ILL_EXPLAINED - WELL_EXPLAINED);
    return t >= 1 ? 1 : t > 0 ? t * t * (3 - 2 * t) : 0;
}

/* Finds a cell's psi and stores its gradient. Returns 0 if the cell gets no correction. */
static int fit(const struct rf_potential *args, int64_t cell, const monomials *m, frame *f,
               double psi[TERMS], rf_scratch work)
{
    const int64_t first = args->start[cell], count = args->start[cell + 1] - first;
    const int64_t n = PADDED(count);
    const double *points = args->points + first * DIM, *force = args->force + first * DIM;
    double *rows = take(&work, TERMS * n), *values = take_zeros(&work, DIM * n);
    double *triangle = take_zeros(&work, FITTED * STRIDE), volume = 0;
    VEC(rows + n - WIDTH) = splat(0);
    for (int64_t q = 0; q < count; q++) /* no weight may vanish, as the gradient divides by it */
        rows[q] = fabs(args->weights[first + q]) + 1e-200;
    for (int64_t q = 0; q < n; q += WIDTH) volume += total(VEC(rows + q));
    for (int64_t q = 0; q < n; q += WIDTH) VEC(rows + q) = root(VEC(rows + q) * (1 / volume));
    *f = cell_frame(count, points, rows, work);
    tabulate(m, f, count, points, rows);
    orthonormalise(FITTED, n, rows, triangle);

    double parts[DIM][STRIDE], slopes[DIM][STRIDE], terms[STRIDE];
    for (int64_t q = 0; q < count; q++)
        UNROLL for (int j = 0; j < DIM; j++)
            values[j * n + q] = rows[q] * dot(DIM, f->axes[j], force + q * DIM);
    for (int a = 0; a < FITTED; a++) remove_part(DIM, n, rows + a * n, values, (double *)parts + a);
    const double missed = dot(DIM * n, values, values);
    memset(psi, 0, sizeof(double) * TERMS);
    for (int j = 0; j < DIM; j++) {
        memcpy(terms, parts[j], sizeof terms);
        to_monomials(FITTED, triangle, terms);
        for (int a = BALANCED; a < FITTED; a++)
            psi[m->times[a][j]] += terms[a] / (m->degree[a] + 1);
    }
    /* Its projection onto degree k is left to the pressure. The last rows are still monomials. */
    transpose_times_vector(TERMS - FITTED, n, rows + FITTED * n, n, psi + FITTED, values);
    times_vector(MODES, n, rows, values, terms);
    for (int b = MODES; b < FITTED; b++) add_scaled(MODES, psi[b], triangle + b * STRIDE, terms);
    to_monomials(MODES, triangle, terms);
    set_scaled(MODES, -1, terms, psi);

    double unbalanced = missed, left = missed;
    for (int j = 0; j < DIM; j++) {
        for (int b = 0; b < FITTED; b++) terms[b] = (m->powers[b][j] + 1) * psi[m->times[b][j]];
        transpose_times_vector(FITTED, STRIDE, triangle, STRIDE, terms, slopes[j]);
        for (int a = BALANCED; a < FITTED; a++) {
            unbalanced += parts[j][a] * parts[j][a];
            left += (parts[j][a] - slopes[j][a]) * (parts[j][a] - slopes[j][a]);
        }
    }
    const double share = unbalanced > 0 ? trust(left / unbalanced) : 0;
    if (share == 0) return 0;
    set_scaled(TERMS, share, psi, psi);
    for (int c = 0; c < DIM; c++) {
        memset(terms, 0, sizeof terms);
        for (int j = c; j < DIM; j++)
            add_scaled(STRIDE, share * f->inverse[j][c], slopes[j], terms);
        transpose_times_vector(FITTED, n, rows, n, terms, values);
        for (int64_t q = 0; q < count; q++)
            args->gradient[(first + q) * DIM + c] = values[q] / rows[q];
    }
    return 1;
}

static void load_slot(const struct rf_potential *args, int64_t slot, const monomials *m,
                      const frame *f, const double psi[TERMS], rf_scratch work)
{
    const int64_t face = args->slot_faces[slot], first = args->face_start[face];
    const int64_t count = args->face_start[face + 1] - first, n = PADDED(count);
    double *rows = take(&work, TERMS * n), *values = take(&work, n);
    VEC(rows + n - WIDTH) = splat(0);
    set_scaled(count, args->signs[slot], args->face_weights + first, rows);
    tabulate(m, f, count, args->face_points + first * DIM, rows);
    transpose_times_vector(TERMS, n, rows, n, psi, values);
    double sums[DIM][FACE_MODES] = {{0}};
    for (int64_t q = 0; q < count; q++)
        UNROLL for (int c = 0; c < DIM; c++)
            add_scaled(FACE_MODES, values[q] * args->face_normals[(first + q) * DIM + c],
                       args->face_basis + (first + q) * FACE_MODES, sums[c]);
    memcpy(args->slots + slot * DIM * FACE_MODES, sums, sizeof sums);
}

int64_t rf_potential_work_size(int64_t points)
{
    return (TERMS + 2 * DIM) * PADDED(points) + FITTED * STRIDE;
}

int64_t rf_potential(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_potential *args = arguments;
    monomials m;
    list_monomials(&m);
    for (int64_t cell = first; cell < last; cell++) {
        frame f;
        double psi[TERMS];
        if (!fit(args, cell, &m, &f, psi, args->work)) continue;
        for (int64_t slot = args->slot_start[cell]; slot < args->slot_start[cell + 1]; slot++)
            load_slot(args, slot, &m, &f, psi, args->work);
    }
    return 0;
}
