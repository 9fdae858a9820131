/* A cell's velocities at its points, and the inertial forces that they give. */
#include "inertia.h"
#include "dense.h"

enum {
    BLOCK = DIM * FACE_MODES,
    OWN = DIM * MODES,
    HIGHER_DIV = MODES - 1,
    INTERIOR = OWN - HIGHER_DIV,
    ROW = PADDED(MODES),
    REPORT = 2 * DIM + 1,
    TABLE_ROWS = DIM + MODES + FACE_MODES,
};
#define EACH(index) UNROLL for (int index = 0; index < DIM; index++)
#define AT(field, row) VEC((field) + (row) * n + q)

typedef struct {
    int64_t slot, n_faces, faces, stride, n, point; /* `faces` counts unknowns, and `n` points */
    const int64_t *nodes, *places;
    const double *slopes, *dependent, *basis, *weights;
} cell_view;

INLINE cell_view view(const rf_cells *c, int64_t cell)
{
    const int64_t slot = c->cell_start[cell], n_faces = c->cell_start[cell + 1] - slot;
    const int64_t point = c->point_start[cell];
    return (cell_view){slot, n_faces, n_faces * BLOCK, PADDED(n_faces * BLOCK + OWN),
                       c->point_start[cell + 1] - point, point,
                       c->slot_nodes + slot, c->places + cell * OWN,
                       c->slopes + c->slope_start[cell], c->dependent + c->dependent_start[cell],
                       c->basis + c->basis_start[cell], c->weights + point};
}

/* The coefficients of a velocity in one cell. slopes[c][j] are those of d u_c / d x_j. */
typedef struct {
    double *faces, own[DIM][ROW], slopes[DIM][DIM * MODES];
} velocity;

static void read_velocity(const rf_cells *c, int64_t cell, const cell_view *v, const double *state,
                          velocity *u, rf_scratch *work)
{
    double *local = u->faces = take_zeros(work, v->stride), modes[OWN];
    for (int64_t i = 0; i < v->n_faces; i++)
        memcpy(local + i * BLOCK, state + v->nodes[i] * BLOCK, sizeof(double) * BLOCK);
    memcpy(modes, state + c->n_nodes * BLOCK + cell * INTERIOR, sizeof(double) * INTERIOR);
    memcpy(local + v->faces, modes, sizeof(double) * INTERIOR);
    times_vector(HIGHER_DIV, v->stride, v->dependent, local, modes + INTERIOR);
    memset(u->own, 0, sizeof u->own);
    for (int i = 0; i < OWN; i++) u->own[i / MODES][i % MODES] = modes[v->places[i]];
    EACH(i) times_vector(DIM * MODES, ROW, v->slopes, u->own[i], u->slopes[i]);
}

/* The values at n points of `count` polynomials, whose coefficients lie `apart`. */
INLINE double *expand(int count, int modes, const double *coefficients, int apart,
                      const double *basis, int64_t n, rf_scratch *work)
{
    double *values = take(work, count * n);
    product(count, n, modes, coefficients, apart, 1, basis, n, values, n, SET);
    return values;
}

/* out += the sums of `count` rows of weighted values with each function of a basis. */
INLINE void add_moments(int count, int modes, const double *values, const double *basis, int64_t n,
                        double *out, int apart)
{
    double sums[MODES];
    for (int i = 0; i < count; i++) {
        times_vector(modes, n, basis, values + i * n, sums);
        add_scaled(modes, 1, sums, out + i * apart);
    }
}

/* A slot's table, and a velocity at its points: the cell's, the face's, and the flux of mass. */
typedef struct {
    int64_t n;
    const double *normals, *cell_basis, *face_basis;
    double *own, *face, *flux;
} trace;

static trace trace_of(const rf_cells *c, const cell_view *v, int64_t i, const velocity *u,
                      double density, rf_scratch *work)
{
    const int64_t *start = c->slot_point_start + v->slot + i, n = start[1] - start[0];
    const double *table = c->tables + start[0] * TABLE_ROWS;
    trace t = {n, table, table + DIM * n, table + (DIM + MODES) * n};
    t.own = expand(DIM, MODES, u->own[0], ROW, t.cell_basis, n, work);
    t.face = expand(DIM, FACE_MODES, u->faces + i * BLOCK, FACE_MODES, t.face_basis, n, work);
    t.flux = take_zeros(work, n);
    for (int64_t q = 0; q < n; q += WIDTH)
        EACH(j) AT(t.flux, 0) += density * AT(t.normals, j) * AT(t.face, j);
    return t;
}

/* How far the term against backflow is turned on, with its `slopes` by the cell's own velocity. It
 * follows the unevenness: the mean square of (reach . grad) u, over that of u. */
static double backflow_switch(const rf_inertia *in, const cell_view *v, int64_t i,
                              const velocity *u, double slopes[DIM][ROW])
{
    const int64_t end = in->slot_ends[v->slot + i];
    if (end < 0) return 0;
    const double *reach = in->reaches + end * DIM, size = dot(DIM * ROW, u->own[0], u->own[0]);
    double along[DIM][MODES] = {{0}}, row[ROW];
    EACH(c) EACH(j) add_scaled(MODES, reach[j], u->slopes[c] + j * MODES, along[c]);
    const double unevenness = dot(OWN, along[0], along[0]) / size, range = in->rough - in->calm;
    const double x = (unevenness - in->calm) / range;
    memset(slopes, 0, sizeof(double) * DIM * ROW);
    if (!(x > 0 && x < 1)) return x >= 1;
    const double scale = 12 * x * (1 - x) / (range * size);
    EACH(c) {
        set_scaled(ROW, -scale * unevenness, u->own[c], slopes[c]);
        EACH(j) {
            transpose_times_vector(MODES, ROW, v->slopes + j * MODES * ROW, ROW, along[c], row);
            add_scaled(ROW, scale * reach[j], row, slopes[c]);
        }
    }
    return x * x * (3 - 2 * x);
}

/* The stretch is the change of the normal velocity over an end's reach. These rows (OWN, n) give
 * it at slot i's points, from the cell's own velocity. They are NULL where it is left free. */
static double *stretch_rows(const rf_inertia *in, const cell_view *v, int64_t i, const trace *t,
                            rf_scratch *work)
{
    const int64_t end = in->slot_ends[v->slot + i], n = t->n;
    if (end < 0 || !in->is_level[end]) return NULL;
    const double *reach = in->reaches + end * DIM, length = sqrt(dot(DIM, reach, reach));
    double along[MODES * ROW] = {0}, *rows = take(work, OWN * n), *slopes = take(work, MODES * n);
    EACH(j) add_scaled(MODES * ROW, reach[j], v->slopes + j * MODES * ROW, along);
    product(MODES, n, MODES, along, 1, ROW, t->cell_basis, n, slopes, n, SET);
    EACH(c) set_scaled(MODES * n, reach[c] / length, slopes, rows + c * MODES * n);
    return rows;
}

static double *stretch_of(const velocity *u, const double *rows, int64_t n, rf_scratch *work)
{
    double own[OWN];
    EACH(c) memcpy(own + c * MODES, u->own[c], sizeof(double) * MODES);
    return expand(1, OWN, own, OWN, rows, n, work);
}

/* Adds the forces against the stretch of what enters by slot i, and returns their power. `t` and
 * `s` are the traces of `u` and `d`. */
static double add_stretch_forces(const rf_inertia *in, const cell_view *v, int64_t i,
                                 const velocity *u, const velocity *d, const trace *t,
                                 const trace *s, double own[DIM][ROW], rf_scratch work)
{
    const double *rows = stretch_rows(in, v, i, t, &work), both = d ? 1 : 0.5;
    if (!rows) return 0;
    const int64_t n = t->n;
    const double *g = stretch_of(u, rows, n, &work), *dg = d ? stretch_of(d, rows, n, &work) : g;
    double *force = take(&work, n);
    vec loss = {0};
    for (int64_t q = 0; q < n; q += WIDTH) {
        const vec a = AT(t->flux, 0), da = in->damping * AT(s->flux, 0), zero = {0};
        AT(force, 0) = choose(a < 0, -both * (da * AT(g, 0) + a * AT(dg, 0)), zero);
        loss += AT(force, 0) * AT(g, 0);
    }
    EACH(c) add_moments(1, MODES, force, rows + c * MODES * n, n, own[c], 0);
    return total(loss);
}

/* Adds the cell's integrals to the forces `own`. `d` is a step, or NULL. */
static void add_cell_forces(const rf_inertia *in, int64_t cell, const cell_view *v,
                            const velocity *u, const velocity *d, double own[DIM][ROW],
                            rf_scratch work)
{
    const int64_t n = v->n;
    const double *w = expand(DIM, MODES, u->own[0], ROW, v->basis, n, &work), *dw = w;
    const double *g = expand(DIM * DIM, MODES, u->slopes[0], MODES, v->basis, n, &work), *dg = g;
    if (d) dw = expand(DIM, MODES, d->own[0], ROW, v->basis, n, &work);
    if (d) dg = expand(DIM * DIM, MODES, d->slopes[0], MODES, v->basis, n, &work);
    const double *past = NULL, half = in->mean_density[cell] / 2, both = d ? 1 : 0.5;
    if (in->past && !d) past = expand(DIM, MODES, in->past + cell * OWN, MODES, v->basis, n, &work);
    double *force = take(&work, DIM * n), *flux = take(&work, DIM * DIM * n);
    for (int64_t q = 0; q < n; q += WIDTH) {
        const vec weight = VEC(v->weights + q), density = VEC(in->density + v->point + q);
        const vec share = both * in->share * weight; /* with no step, each product comes twice */
        EACH(c) {
            vec change = {0}, rate = in->shift * AT(dw, c);
            if (past) rate += AT(past, c);
            EACH(j) {
                const vec carrier = in->damping * AT(dw, j);
                change += carrier * AT(g, c * DIM + j) + AT(w, j) * AT(dg, c * DIM + j);
                AT(flux, c * DIM + j) = -half * share * (carrier * AT(w, c) + AT(w, j) * AT(dw, c));
            }
            AT(force, c) = share * (density - half) * change + weight * density * rate;
        }
    }
    double moments[DIM][DIM * MODES] = {{0}}, row[ROW];
    add_moments(DIM, MODES, force, v->basis, n, own[0], ROW);
    add_moments(DIM * DIM, MODES, flux, v->basis, n, moments[0], MODES);
    EACH(c) {
        transpose_times_vector(DIM * MODES, ROW, v->slopes, ROW, moments[c], row);
        add_scaled(ROW, 1, row, own[c]);
    }
}

/* Adds the integrals over slot i to the forces on the cell and on that face. */
static void add_slot_forces(const rf_inertia *in, int64_t cell, const cell_view *v, int64_t i,
                            const velocity *u, const velocity *d, double own[DIM][ROW],
                            double *face, double *report, rf_scratch work)
{
    const double density = in->share * in->mean_density[cell], both = d ? 1 : 0.5;
    const trace t = trace_of(in->cells, v, i, u, density, &work);
    const trace s = d ? trace_of(in->cells, v, i, d, density, &work) : t;
    double slopes[DIM][ROW];
    const double on = backflow_switch(in, v, i, u, slopes);
    const double turning = d && on ? in->damping * dot(DIM * ROW, slopes[0], d->own[0]) : 0;
    const int64_t n = t.n;
    double *on_cell = take(&work, DIM * n), *on_face = take(&work, DIM * n);
    const double tie = in->slot_ends[v->slot + i] >= 0;
    vec loss = {0};
    for (int64_t q = 0; q < n; q += WIDTH) {
        const vec a = AT(t.flux, 0), da = in->damping * AT(s.flux, 0), zero = {0};
        EACH(c) {
            const vec inner = both * (da * AT(t.own, c) + a * AT(s.own, c));
            const vec outer = both * (da * AT(t.face, c) + a * AT(s.face, c));
            const vec back = choose(a < 0, -(on * outer + turning * a * AT(t.face, c)) / 2, zero);
            AT(on_cell, c) = inner / 2 + choose(a < 0, (1 + tie) * (outer - inner), zero);
            AT(on_face, c) = choose(a < 0, back - tie * (outer - inner), outer - inner);
            const vec jump = AT(t.face, c) - AT(t.own, c);
            if (on) report[DIM + c] += total(back);
            loss += choose(a < 0, -(1 + 2 * tie) * a, a) * jump * jump / 2;
        }
    }
    report[2 * DIM] += total(loss) + add_stretch_forces(in, v, i, u, d, &t, &s, own, work);
    add_moments(DIM, MODES, on_cell, t.cell_basis, n, own[0], ROW);
    add_moments(DIM, FACE_MODES, on_face, t.face_basis, n, face, FACE_MODES);
}

int64_t rf_inertial_forces(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_inertial_forces args = *(const struct rf_inertial_forces *)arguments;
    const rf_inertia *in = args.inertia;
    for (int64_t cell = first; cell < last; cell++) {
        const cell_view v = view(in->cells, cell);
        rf_scratch work = args.work;
        velocity u, step, *d = args.step ? &step : NULL;
        read_velocity(in->cells, cell, &v, args.state, &u, &work);
        if (d) read_velocity(in->cells, cell, &v, args.step, d, &work);
        double own[DIM][ROW] = {{0}}, modes[OWN], *local = take(&work, v.stride);
        double *slots = memset(args.slots + v.slot * BLOCK, 0, sizeof(double) * v.faces);
        double *report = memset(args.report + cell * REPORT, 0, sizeof(double) * REPORT);
        add_cell_forces(in, cell, &v, &u, d, own, work);
        for (int64_t i = 0; i < v.n_faces; i++) {
            add_slot_forces(in, cell, &v, i, &u, d, own, slots + i * BLOCK, report, work);
            EACH(c) report[c] += slots[i * BLOCK + c * FACE_MODES];
        }
        EACH(c) report[c] += own[c][0] - report[DIM + c];
        for (int i = 0; i < OWN; i++) modes[v.places[i]] = own[i / MODES][i % MODES];
        transpose_times_vector(HIGHER_DIV, v.stride, v.dependent, v.stride, modes + INTERIOR,
                               local);
        add_scaled(v.faces, 1, local, slots);
        for (int i = 0; i < INTERIOR; i++)
            args.interiors[cell * INTERIOR + i] = modes[i] + local[v.faces + i];
        memcpy(args.pressures + cell * MODES + 1, local + v.faces + INTERIOR,
               sizeof(double) * HIGHER_DIV);
    }
    return 0;
}

int64_t rf_own_velocity(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_own_velocity args = *(const struct rf_own_velocity *)arguments;
    for (int64_t cell = first; cell < last; cell++) {
        const cell_view v = view(args.cells, cell);
        rf_scratch work = args.work;
        velocity u;
        read_velocity(args.cells, cell, &v, args.state, &u, &work);
        EACH(c) memcpy(args.own + (cell * DIM + c) * MODES, u.own[c], sizeof(double) * MODES);
    }
    return 0;
}
