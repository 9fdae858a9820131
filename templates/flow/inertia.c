/* The derivative of the inertial forces as a matrix, and its static condensation.
 *
 * A cell's matrix is first built on its faces and its own velocity, with the faces' unknowns first.
 */
#include "inertia_forces.h"

int64_t rf_inertia_work_size(int64_t faces, int64_t points)
{
    const int64_t stride = PADDED(faces * BLOCK + OWN);
    return (3 * stride + OWN + 8) * stride + points * ((DIM + 6) * ROW + 6 * DIM * DIM + 32) + 256;
}

INLINE void swap(double *a, double *b)
{
    const double kept = *a;
    *a = *b, *b = kept;
}

/* A basis with a row for each point. */
static double *by_point(int modes, const double *basis, int64_t n, rf_scratch *work)
{
    double *out = take_zeros(work, n * PADDED(modes));
    for (int m = 0; m < modes; m++)
        for (int64_t q = 0; q < n; q++) out[q * PADDED(modes) + m] = basis[m * n + q];
    return out;
}

/* out += the sums over the points of each row of `tests` with each column of `trials`. */
INLINE void add_block(int rows, int columns, int64_t n, const double *tests, const double *trials,
                      double *out, int64_t stride)
{
    double block[MODES * ROW];
    product(rows, columns, n, tests, n, 1, trials, PADDED(columns), block, ROW, SET);
    for (int r = 0; r < rows; r++) add_scaled(columns, 1, block + r * ROW, out + r * stride);
}

/* The same, for a basis of `rows` functions times a coefficient. */
INLINE void add_weighted(int rows, int columns, int64_t n, const double *basis,
                         const double *coefficient, const double *trials, double *out,
                         int64_t stride, rf_scratch work)
{
    double *tests = take(&work, rows * n);
    for (int r = 0; r < rows; r++)
        for (int64_t q = 0; q < n; q += WIDTH) AT(tests, r) = AT(basis, r) * AT(coefficient, 0);
    add_block(rows, columns, n, tests, trials, out, stride);
}

static void add_cell_matrix(const rf_inertia *in, double share, int64_t cell, const cell_view *v,
                            const velocity *u, double *matrix, rf_scratch work)
{
    const int64_t n = v->n, stride = v->stride;
    const double *w = expand(DIM, MODES, u->own[0], ROW, v->basis, n, &work);
    const double *g = expand(DIM * DIM, MODES, u->slopes[0], MODES, v->basis, n, &work);
    const double *trials = by_point(MODES, v->basis, n, &work), half = in->mean_density[cell] / 2;
    double *slopes = take(&work, DIM * MODES * n), *tests = take(&work, MODES * n);
    double *along = take(&work, MODES * n), *alpha = take(&work, n), *beta = take(&work, n);
    double *own = matrix + v->faces * (stride + 1), common[MODES * MODES] = {0};
    double turned[MODES * MODES] = {0};
    EACH(j) product(MODES, n, MODES, v->slopes + j * MODES * ROW, 1, ROW, v->basis, n,
                    slopes + j * MODES * n, n, SET);
    for (int64_t q = 0; q < n; q += WIDTH) {
        const vec weight = VEC(v->weights + q), density = VEC(in->density + v->point + q);
        AT(alpha, 0) = share * weight * (density - half), AT(beta, 0) = share * weight * half;
        for (int a = 0; a < MODES; a++) {
            vec sum = {0};
            EACH(j) sum += AT(w, j) * AT(slopes, j * MODES + a);
            AT(along, a) = AT(alpha, 0) * sum;
            AT(tests, a) = in->shift * weight * density * AT(v->basis, a) - AT(beta, 0) * sum;
        }
    }
    add_block(MODES, MODES, n, tests, trials, common, MODES);
    add_block(MODES, MODES, n, along, trials, turned, MODES);
    for (int c = 0; c < DIM; c++) {
        for (int a = 0; a < MODES; a++)
            for (int b = 0; b < MODES; b++)
                own[(c * MODES + a) * stride + c * MODES + b] +=
                    common[a * MODES + b] + turned[b * MODES + a];
        for (int j = 0; share && in->damping && j < DIM; j++) {
            for (int a = 0; a < MODES; a++)
                for (int64_t q = 0; q < n; q += WIDTH)
                    AT(tests, a) = AT(alpha, 0) * AT(g, c * DIM + j) * AT(v->basis, a) -
                                   AT(beta, 0) * AT(w, c) * AT(slopes, j * MODES + a);
            add_block(MODES, MODES, n, tests, trials, own + (c * stride + j) * MODES, stride);
        }
    }
}

/* The derivative of `add_stretch_forces`. Only the whole one follows the flux of mass. */
static void add_stretch_matrix(const rf_inertia *in, int is_whole, double density,
                               const cell_view *v, int64_t i, const velocity *u, const trace *t,
                               double *matrix, rf_scratch work)
{
    const double *rows = stretch_rows(in, v, i, t, &work);
    if (!rows) return;
    const int64_t n = t->n, stride = v->stride;
    const double *g = stretch_of(u, rows, n, &work);
    const double *of_face = by_point(FACE_MODES, t->face_basis, n, &work);
    double *by_cell = take(&work, n), *by_face = take(&work, n);
    for (int j = 0; j < DIM; j++) {
        rf_scratch spare = work;
        const double *of_cell = by_point(MODES, rows + j * MODES * n, n, &spare);
        for (int64_t q = 0; q < n; q += WIDTH) {
            const vec a = AT(t->flux, 0), zero = {0};
            const vec da = is_whole * in->damping * density * AT(t->normals, j);
            AT(by_cell, 0) = choose(a < 0, -a, zero);
            AT(by_face, 0) = choose(a < 0, -da * AT(g, 0), zero);
        }
        for (int c = 0; c < DIM; c++) {
            const double *tests = rows + c * MODES * n;
            double *out = matrix + (v->faces + c * MODES) * stride;
            add_weighted(MODES, MODES, n, tests, by_cell, of_cell, out + v->faces + j * MODES,
                         stride, spare);
            add_weighted(MODES, FACE_MODES, n, tests, by_face, of_face,
                         out + i * BLOCK + j * FACE_MODES, stride, spare);
        }
    }
}

static void add_slot_matrix(const rf_inertia *in, int is_whole, int64_t cell, const cell_view *v,
                            int64_t i, const velocity *u, double *matrix, rf_scratch work)
{
    const double density = in->share * in->mean_density[cell];
    const trace t = trace_of(in->cells, v, i, u, density, &work);
    add_stretch_matrix(in, is_whole, density, v, i, u, &t, matrix, work);
    const int64_t n = t.n, stride = v->stride;
    const double *of_cell = by_point(MODES, t.cell_basis, n, &work);
    const double *of_face = by_point(FACE_MODES, t.face_basis, n, &work);
    double slopes[DIM][ROW], *on_cell = take(&work, n), *on_face = take(&work, n);
    const double on = is_whole ? backflow_switch(in, v, i, u, slopes) : 0;
    const double tie = in->slot_ends[v->slot + i] >= 0;
    const vec zero = {0};
    const mask whole = (mask){0} - is_whole;
    for (int c = 0; c < DIM; c++) {
        const int64_t own = v->faces + c * MODES, face = i * BLOCK + c * FACE_MODES;
        double *cell_rows = matrix + own * stride, *face_rows = matrix + face * stride;
        for (int64_t q = 0; q < n; q += WIDTH) {
            const vec a = AT(t.flux, 0), size = choose(a < 0, -(1 + 2 * tie) * a, a) / 2;
            AT(on_cell, 0) = size;
            AT(on_face, 0) = choose(whole, choose(a < 0, tie * a, -a), -size);
        }
        add_weighted(MODES, MODES, n, t.cell_basis, on_cell, of_cell, cell_rows + own, stride,
                     work);
        add_weighted(FACE_MODES, MODES, n, t.face_basis, on_face, of_cell, face_rows + own, stride,
                     work);
        for (int j = 0; j < DIM; j++) {
            if (!is_whole && j != c) continue;
            for (int64_t q = 0; q < n; q += WIDTH) {
                const vec a = AT(t.flux, 0), size = choose(a < 0, -(1 + 2 * tie) * a, a) / 2;
                const vec da = in->damping * density * AT(t.normals, j);
                const vec carried = (double)(j == c) * a;
                const vec inner = da * AT(t.own, c), outer = da * AT(t.face, c) + carried;
                const vec jump = outer - inner;
                const vec taken = choose(a < 0, (1 + tie) * jump, zero);
                const vec held = -on / 2 * outer - tie * jump;
                AT(on_cell, 0) = choose(whole, inner / 2 + taken, -size);
                AT(on_face, 0) = choose(whole, choose(a < 0, held, jump), size);
            }
            const int64_t column = i * BLOCK + j * FACE_MODES;
            add_weighted(MODES, FACE_MODES, n, t.cell_basis, on_cell, of_face, cell_rows + column,
                         stride, work);
            add_weighted(FACE_MODES, FACE_MODES, n, t.face_basis, on_face, of_face,
                         face_rows + column, stride, work);
        }
        if (!on || !in->damping) continue;
        double moments[FACE_MODES] = {0};
        for (int64_t q = 0; q < n; q += WIDTH)
            AT(on_face, 0) = choose(AT(t.flux, 0) < 0, -AT(t.flux, 0) * AT(t.face, c) / 2, zero);
        add_moments(1, FACE_MODES, on_face, t.face_basis, n, moments, 0);
        for (int m = 0; m < FACE_MODES; m++)
            EACH(j) add_scaled(MODES, moments[m], slopes[j],
                               face_rows + m * stride + v->faces + j * MODES);
    }
}

/* A cell's matrix at `state`, (faces + OWN, stride). */
static double *cell_matrix(const rf_inertia *in, int is_whole, int64_t cell, const cell_view *v,
                           const double *state, rf_scratch *work)
{
    velocity u;
    read_velocity(in->cells, cell, v, state, &u, work);
    double *matrix = take_zeros(work, (v->faces + OWN) * v->stride);
    add_cell_matrix(in, is_whole * in->share, cell, v, &u, matrix, *work);
    for (int64_t i = 0; in->share && i < v->n_faces; i++)
        add_slot_matrix(in, is_whole, cell, v, i, &u, matrix, *work);
    return matrix;
}

int64_t rf_inertia_transposed(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_inertia_transposed args = *(const struct rf_inertia_transposed *)arguments;
    for (int64_t cell = first; cell < last; cell++) {
        const cell_view v = view(args.inertia->cells, cell);
        rf_scratch work = args.work;
        const double *matrix = cell_matrix(args.inertia, 1, cell, &v, args.state, &work);
        double *test = take_zeros(&work, v.stride), *sums = take(&work, v.stride), modes[OWN];
        memcpy(test, args.on_slots + v.slot * BLOCK, sizeof(double) * v.faces);
        memcpy(modes, args.interior_rows + cell * INTERIOR, sizeof(double) * INTERIOR);
        memcpy(modes + INTERIOR, args.pressure_rows + cell * MODES + 1,
               sizeof(double) * HIGHER_DIV);
        memcpy(test + v.faces, modes, sizeof modes);
        times_vector(HIGHER_DIV, v.stride, v.dependent, test, modes + INTERIOR);
        for (int i = 0; i < OWN; i++) test[v.faces + i] = modes[v.places[i]];
        transpose_times_vector(v.faces + OWN, v.stride, matrix, v.stride, test, sums);
        for (int i = 0; i < OWN; i++) modes[v.places[i]] = sums[v.faces + i];
        memcpy(sums + v.faces, modes, sizeof(double) * INTERIOR);
        for (int i = 0; i < HIGHER_DIV; i++)
            add_scaled(v.faces + INTERIOR, modes[INTERIOR + i], v.dependent + i * v.stride, sums);
        add_scaled(v.faces, 1, sums, args.slots + v.slot * BLOCK);
        add_scaled(INTERIOR, 1, sums + v.faces, args.interiors + cell * INTERIOR);
    }
    return 0;
}

/* The rows (OWN, width) that give the cell's own velocity from u_f and y. */
static double *own_rows(const cell_view *v, const double *factor, int64_t width, rf_scratch *work)
{
    double *rows = take_zeros(work, OWN * width);
    rf_scratch spare = *work;
    double *interior = take_zeros(&spare, OWN * width); /* U^-1 [-W | I], then the dependent */
    for (int i = INTERIOR - 1; i >= 0; i--) {
        const double *upper = factor + i * width + v->faces;
        double *row = interior + i * width;
        set_scaled(v->faces, -1, factor + i * width, row);
        row[v->faces + i] = 1;
        for (int l = i + 1; l < INTERIOR; l++)
            add_scaled(width, -upper[l], interior + l * width, row);
        set_scaled(width, upper[i], row, row);
    }
    product(HIGHER_DIV, width, INTERIOR, v->dependent + v->faces, v->stride, 1, interior, width,
            interior + INTERIOR * width, width, SET);
    for (int i = 0; i < HIGHER_DIV; i++)
        add_scaled(v->faces, 1, v->dependent + i * v->stride, interior + (INTERIOR + i) * width);
    for (int i = 0; i < OWN; i++)
        memcpy(rows + i * width, interior + v->places[i] * width, sizeof(double) * width);
    return rows;
}

/* Turns the rows [N | K] into K^-1 [N | I], by Gauss and Jordan. Returns whether it could. */
static int invert(int64_t faces, int64_t width, double *rows)
{
    int pivots[INTERIOR];
    for (int i = 0; i < INTERIOR; i++) {
        double *column = rows + faces + i, *row = rows + i * width;
        int best = i;
        for (int l = i + 1; l < INTERIOR; l++)
            if (fabs(column[l * width]) > fabs(column[best * width])) best = l;
        pivots[i] = best;
        for (int64_t j = 0; best != i && j < width; j++) swap(row + j, rows + best * width + j);
        const double inverse = 1 / column[i * width];
        if (!isfinite(inverse)) return 0;
        column[i * width] = 1;
        set_scaled(width, inverse, row, row);
        for (int l = 0; l < INTERIOR; l++) {
            if (l == i) continue;
            const double share = column[l * width];
            column[l * width] = 0;
            add_scaled(width, -share, row, rows + l * width);
        }
    }
    for (int i = INTERIOR - 1; i >= 0; i--)
        for (int l = 0; pivots[i] != i && l < INTERIOR; l++)
            swap(rows + l * width + faces + i, rows + l * width + faces + pivots[i]);
    return 1;
}

/* Projects `count` sets of BLOCK numbers. Those of a set lie `step` apart, and the sets `apart`. */
static void confine(const double *projector, int64_t count, int64_t apart, int64_t step, double *x)
{
    for (int64_t i = 0; i < count; i++, x += apart) {
        double old[BLOCK];
        for (int r = 0; r < BLOCK; r++) old[r] = x[r * step];
        for (int r = 0; r < BLOCK; r++) x[r * step] = dot(BLOCK, projector + r * BLOCK, old);
    }
}

/* Adds S and the penalty to the blocks of `matrix` that join free nodes, and stores them. */
static void store(const rf_condensed *c, int64_t cell, const cell_view *v, double *matrix,
                  int64_t width)
{
    const int64_t first = c->free_slot_start[cell];
    const int64_t size = (c->free_slot_start[cell + 1] - first) * BLOCK;
    const double *divergence = c->divergence + first * BLOCK;
    for (int64_t i = 0; i < v->n_faces; i++) {
        if (v->nodes[i] >= c->n_free || c->node_projectors[v->nodes[i]] < 0) continue;
        const double *projector = c->projectors + c->node_projectors[v->nodes[i]] * BLOCK * BLOCK;
        confine(projector, v->faces, 1, width, matrix + i * BLOCK * width);
        confine(projector, v->faces, width, 1, matrix + i * BLOCK);
    }
    for (int64_t i = 0, a = 0; i < v->n_faces; a += v->nodes[i++] < c->n_free)
        for (int64_t j = 0, b = 0; j < v->n_faces; b += v->nodes[j++] < c->n_free) {
            if (v->nodes[i] >= c->n_free || v->nodes[j] >= c->n_free) continue;
            if (!c->values && b > a) break;
            const int64_t pair = a < b ? b * (b + 1) / 2 + a : a * (a + 1) / 2 + b;
            double *block = c->symmetric + c->value_start[cell] + pair * BLOCK * BLOCK;
            for (int r = 0; r < BLOCK; r++) {
                double *out = block + r * BLOCK;
                if (c->values) {
                    out = c->values + c->unsymmetric_start[cell];
                    out += (a * BLOCK + r) * size + b * BLOCK;
                    if (b > a) for (int s = 0; s < BLOCK; s++) out[s] = block[s * BLOCK + r];
                    else memcpy(out, block + r * BLOCK, sizeof(double) * BLOCK);
                }
                add_scaled(BLOCK, 1, matrix + (i * BLOCK + r) * width + j * BLOCK, out);
                add_scaled(BLOCK, c->penalties[cell] * divergence[a * BLOCK + r],
                           divergence + b * BLOCK, out);
            }
        }
}

int64_t rf_assemble_inertia(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_assemble_inertia args = *(const struct rf_assemble_inertia *)arguments;
    const rf_inertia *in = args.inertia;
    const rf_condensed *c = args.condensed;
    const int is_whole = c->values != NULL;
    for (int64_t cell = first; cell < last; cell++) {
        const cell_view v = view(in->cells, cell);
        const int64_t faces = v.faces, size = faces + OWN, width = PADDED(faces + INTERIOR);
        rf_scratch work = args.work;
        double *first_form = cell_matrix(in, is_whole, cell, &v, args.state, &work);
        for (int64_t r = 0; c->is_transposed && r < size; r++)
            for (int64_t s = 0; s < r; s++)
                swap(first_form + r * v.stride + s, first_form + s * v.stride + r);

        /* Change to the unknowns u_f and y: first the columns, and then the rows. */
        const double *own = own_rows(&v, c->interior + c->interior_start[cell], width, &work);
        double *columns = take(&work, size * width), *matrix = take_zeros(&work, width * width);
        product(size, width, OWN, first_form + faces, v.stride, 1, own, width, columns, width, SET);
        for (int64_t r = 0; r < size; r++)
            add_scaled(faces, 1, first_form + r * v.stride, columns + r * width);
        memcpy(matrix, columns, sizeof(double) * faces * width);
        transposed_product(faces + INTERIOR, width, OWN, own, width, columns + faces * width, width,
                           matrix, width, ADD, FULL, NULL);

        double *upper = c->factors + 2 * c->interior_start[cell], *lower = upper + INTERIOR * width;
        memcpy(upper, matrix + faces * width, sizeof(double) * INTERIOR * width);
        memset(lower, 0, sizeof(double) * INTERIOR * width);
        for (int i = 0; i < INTERIOR; i++) {
            upper[i * width + faces + i] += 1;
            for (int64_t r = 0; r < faces; r++)
                lower[i * width + r] = matrix[r * width + faces + i];
        }
        if (!invert(faces, width, upper)) return 1 + cell;
        transposed_product(faces, faces, INTERIOR, lower, width, upper, width, matrix, width,
                           SUBTRACT, FULL, NULL);
        store(c, cell, &v, matrix, width);
    }
    return 0;
}

int64_t rf_condense_inertia(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_condense_inertia args = *(const struct rf_condense_inertia *)arguments;
    for (int64_t cell = first; cell < last; cell++) {
        const cell_view v = view(args.cells, cell);
        const int64_t width = PADDED(v.faces + INTERIOR);
        const double *upper = args.condensed->factors + 2 * args.condensed->interior_start[cell];
        rf_scratch work = args.work;
        double *y = args.step + args.cells->n_nodes * BLOCK + cell * INTERIOR;
        double *sum = take(&work, width), right[INTERIOR];
        memcpy(right, y, sizeof right);
        for (int i = 0; i < INTERIOR; i++) y[i] = dot(INTERIOR, upper + i * width + v.faces, right);
        transpose_times_vector(INTERIOR, v.faces, upper + INTERIOR * width, width, y, sum);
        add_scaled(v.faces, -1, sum, args.slots + v.slot * BLOCK);
    }
    return 0;
}

int64_t rf_recover_inertia(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_recover_inertia args = *(const struct rf_recover_inertia *)arguments;
    for (int64_t cell = first; cell < last; cell++) {
        const cell_view v = view(args.cells, cell);
        const int64_t width = PADDED(v.faces + INTERIOR);
        const double *upper = args.condensed->factors + 2 * args.condensed->interior_start[cell];
        rf_scratch work = args.work;
        double *y = args.step + args.cells->n_nodes * BLOCK + cell * INTERIOR;
        double *on_faces = take(&work, v.faces);
        for (int64_t i = 0; i < v.n_faces; i++)
            memcpy(on_faces + i * BLOCK, args.step + v.nodes[i] * BLOCK, sizeof(double) * BLOCK);
        for (int i = 0; i < INTERIOR; i++) y[i] -= dot(v.faces, upper + i * width, on_faces);
    }
    return 0;
}
