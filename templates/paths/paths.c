/* Particles follow, in each simplex and in a parameter s,
 *
 *     d xi / ds = w,    dt / ds = rho,    d strain / ds = rho gdot,
 *
 * by the Runge-Kutta pair of Dormand and Prince. Its interpolant finds where a step leaves the
 * simplex. DIM and DEVIATORS are set when compiling.
 */
#include "paths.h"
#include "simd.h"

#define UNROLL UNROLL_BY(8)

enum { CORNERS = DIM + 1, TIME = DIM, STRAIN, STATE, STAGES = 7, MOST_TERMS = 84 };

static const double TOLERANCE = 1e-6; /* of a step's error, as a share of the simplex */
static const double MARGIN = 1e-11;   /* a particle keeps this far inside its simplex */
static const double REACH = 0.25;     /* how far beyond the simplex a step may aim */

static const double TABLEAU[STAGES][STAGES - 1] = {
    {0},
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
};
static const double ERRORS[STAGES] = {
    71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40,
};
static const double QUARTIC[STAGES] = {
    -12715105075. / 11282082432,   0,
    87487479700. / 32700410799,    -10690763975. / 1880347072,
    701980252875. / 199316789632,  -1453857185. / 822651844,
    69997945. / 29380423,
};

typedef struct {
    int64_t simplex;
    double state[STATE]; /* xi, the time and the strain */
    double offset[DIM];  /* undoes the periods that it has crossed */
} particle;

/* ---- Within one simplex ---- */

static void monomials(const rf_flow *flow, int64_t terms, const double *xi, double *values)
{
    values[0] = 1;
    for (int64_t a = 1; a < terms; a++) values[a] = values[flow->parents[a]] * xi[flow->axes[a]];
}

/* Sums rows of `width` coefficients, each times its monomial's value. */
INLINE void combine(int64_t terms, const int width, const double *values,
                    const double *coefficients, double *out)
{
    const int whole = width / WIDTH * WIDTH;
    vec first = splat(0);
    double sums[2 * WIDTH] = {0};
    for (int64_t a = 0; a < terms; a++, coefficients += width) {
        if (whole) first += values[a] * VEC(coefficients);
        UNROLL for (int c = whole; c < width; c++) sums[c] += values[a] * coefficients[c];
    }
    UNROLL for (int c = 0; c < width; c++) out[c] = c < whole ? first[c % WIDTH] : sums[c];
}

static void find_rates(const rf_flow *flow, int64_t simplex, const double *xi, double *rates)
{
    double values[MOST_TERMS], strain[DEVIATORS], square = 0;
    const int64_t terms = flow->motion_terms, fewer = flow->strain_terms;
    monomials(flow, terms, xi, values);
    combine(terms, DIM + 1, values, flow->motion + simplex * terms * (DIM + 1), rates);
    combine(fewer, DEVIATORS, values, flow->strain + simplex * fewer * DEVIATORS, strain);
    for (int c = 0; c < DEVIATORS; c++) square += strain[c] * strain[c];
    rates[STRAIN] = rates[TIME] * sqrt(2 * square);
}

static void position(const rf_flow *flow, int64_t simplex, const double *xi, double *x)
{
    double values[MOST_TERMS];
    const int64_t terms = flow->shape_terms;
    monomials(flow, terms, xi, values);
    combine(terms, DIM, values, flow->shape + simplex * terms * DIM, x);
}

/* The barycentric coordinates of xi if `total` is 1, or their rates of change if it is 0. */
INLINE void barycentric(const double *xi, double total, double *shares)
{
    shares[0] = total;
    UNROLL for (int m = 0; m < DIM; m++) shares[0] -= shares[m + 1] = xi[m];
}

/* Sets xi to a place whose barycentric coordinates are all about `margin` or more. */
static void keep_inside(double *xi, double margin)
{
    double shares[CORNERS], total = 0;
    barycentric(xi, 1, shares);
    for (int i = 0; i < CORNERS; i++) total += shares[i] = fmax(shares[i], margin);
    for (int m = 0; m < DIM; m++) xi[m] = shares[m + 1] / total;
}

/* Solves a . step = b by Cramer's rule. Row m of `a` is the change of x with xi[m]. */
static void solve(const double a[DIM][DIM], const double *b, double *step)
{
#if DIM == 2
    const double duals[2][2] = {{a[1][1], -a[1][0]}, {-a[0][1], a[0][0]}};
#else
    double duals[3][3];
    for (int m = 0; m < 3; m++)
        for (int c = 0; c < 3; c++) {
            const double *p = a[(m + 1) % 3], *q = a[(m + 2) % 3];
            duals[m][c] = p[(c + 1) % 3] * q[(c + 2) % 3] - p[(c + 2) % 3] * q[(c + 1) % 3];
        }
#endif
    double determinant = 0;
    for (int c = 0; c < DIM; c++) determinant += duals[0][c] * a[0][c];
    for (int m = 0; m < DIM; m++) {
        step[m] = 0;
        for (int c = 0; c < DIM; c++) step[m] += duals[m][c] * b[c] / determinant;
    }
}

/* Finds the xi of a point by Newton's method. Returns its least barycentric coordinate. */
static double invert(const rf_flow *flow, int64_t simplex, const double *x, double *xi)
{
    const int64_t terms = flow->shape_terms;
    const double *shape = flow->shape + simplex * terms * DIM;
    double values[MOST_TERMS], slopes[MOST_TERMS] = {0}, shares[CORNERS], size = 1;
    for (int m = 0; m < DIM; m++) xi[m] = 1.0 / CORNERS;
    for (int round = 0; round < 20 && size > 1e-12; round++) {
        double tangents[DIM][DIM], gap[DIM], step[DIM];
        monomials(flow, terms, xi, values);
        combine(terms, DIM, values, shape, gap);
        for (int m = 0; m < DIM; m++) {
            for (int64_t a = 1; a < terms; a++) {
                const int64_t parent = flow->parents[a], axis = flow->axes[a];
                slopes[a] = slopes[parent] * xi[axis] + (axis == m ? values[parent] : 0);
            }
            combine(terms, DIM, slopes, shape, tangents[m]);
            gap[m] = x[m] - gap[m];
        }
        solve(tangents, gap, step);
        size = 0;
        for (int m = 0; m < DIM; m++) xi[m] += step[m], size += fabs(step[m]);
    }
    barycentric(xi, 1, shares);
    for (int i = 1; i < CORNERS; i++) shares[0] = fmin(shares[0], shares[i]);
    return shares[0] - size;
}

/* ---- From one simplex to the next ---- */

typedef struct {
    double depth, xi[DIM], shift[DIM];
    int64_t simplex;
} candidate;

/* Improves `best` with the simplices of a cell but `except`, for the point x + shift. */
static void search(const rf_flow *flow, int64_t cell, int64_t except, const double *x,
                   const double *shift, candidate *best)
{
    double target[DIM];
    candidate trial;
    for (int c = 0; c < DIM; c++) target[c] = x[c] + (trial.shift[c] = shift ? shift[c] : 0);
    for (int64_t simplex = flow->start[cell]; simplex < flow->start[cell + 1]; simplex++) {
        trial.simplex = simplex, trial.depth = invert(flow, simplex, target, trial.xi);
        if (simplex != except && trial.depth > best->depth) *best = trial;
    }
}

/* Moves a particle that is on a facet into the simplex beyond. */
static void cross(const rf_flow *flow, particle *p, int facet)
{
    const int64_t here = p->simplex, twin = flow->twins[here * CORNERS + facet];
    if (twin >= 0) {
        double shares[CORNERS];
        barycentric(p->state, 1, shares);
        p->simplex = twin / CORNERS;
        const int64_t *from = flow->simplices + here * CORNERS;
        const int64_t *to = flow->simplices + p->simplex * CORNERS;
        for (int m = 0; m < DIM; m++) {
            p->state[m] = 0;
            for (int i = 0; i < CORNERS; i++)
                if (from[i] == to[m + 1]) p->state[m] = shares[i];
        }
        return;
    }
    /* No simplex has the same corners, so the one that holds the point is sought. */
    const int64_t cell = flow->cells[here];
    candidate best = {.depth = -REACH, .simplex = -1};
    double x[DIM], beyond[DIM];
    for (int m = 0; m < DIM; m++)
        beyond[m] = p->state[m] + 100 * MARGIN * (p->state[m] - (m + 1 == facet));
    position(flow, here, beyond, x);
    search(flow, cell, here, x, NULL, &best);
    for (int64_t slot = flow->cell_start[cell]; slot < flow->cell_start[cell + 1]; slot++) {
        const int64_t face = flow->cell_faces[slot], *pair = flow->face_cells + 2 * face;
        if (pair[1] >= 0 && best.depth <= 0)
            search(flow, pair[0] + pair[1] - cell, pair[0] == pair[1] ? -1 : here, x,
                   flow->shifts + face * DIM, &best);
    }
    if (best.simplex < 0) return;
    p->simplex = best.simplex;
    for (int m = 0; m < DIM; m++) p->state[m] = best.xi[m], p->offset[m] -= best.shift[m];
}

/* ---- Steps ---- */

typedef struct { double terms[5][STATE]; } interpolant;

INLINE void interpolate(const interpolant *curve, double at, double *state)
{
    const double(*r)[STATE] = curve->terms, rest = 1 - at;
    UNROLL for (int c = 0; c < STATE; c++)
        state[c] = r[0][c] + at * (r[1][c] + rest * (r[2][c] + at * (r[3][c] + rest * r[4][c])));
}

/* Takes a step of length h from the rates k[0]. Returns its error over the tolerance. */
static double try_step(const rf_flow *flow, const particle *p, double h, double k[STAGES][STATE],
                       interpolant *curve)
{
    double state[STATE], worst = 0;
    UNROLL for (int stage = 1; stage < STAGES; stage++) {
        UNROLL for (int c = 0; c < STATE; c++) {
            double sum = 0;
            UNROLL for (int j = 0; j < stage; j++) sum += TABLEAU[stage][j] * k[j][c];
            state[c] = p->state[c] + h * sum;
        }
        find_rates(flow, p->simplex, state, k[stage]);
    }
    for (int c = 0; c < STATE; c++) {
        double error = 0, quartic = 0, (*r)[STATE] = curve->terms;
        UNROLL for (int j = 0; j < STAGES; j++)
            error += ERRORS[j] * k[j][c], quartic += QUARTIC[j] * k[j][c];
        if (c < DIM) worst += fabs(h * error);
        r[0][c] = p->state[c];
        r[1][c] = state[c] - p->state[c];
        r[2][c] = h * k[0][c] - r[1][c];
        r[3][c] = r[1][c] - h * k[STAGES - 1][c] - r[2][c];
        r[4][c] = h * quartic;
    }
    return worst / TOLERANCE;
}

/* Returns how far a state is from a facet, or for the `limit` CORNERS from the end of its time. */
INLINE double room_left(const double *state, int limit, double max_time)
{
    double shares[CORNERS];
    barycentric(state, 1, shares);
    return limit < CORNERS ? shares[limit] : max_time - state[TIME];
}

/* Returns an open facet that a state is beyond, or CORNERS if it is past the time, or else -1. */
INLINE int passed(const double *state, const int *is_open, double max_time)
{
    UNROLL for (int i = 0; i < CORNERS; i++)
        if (is_open[i] && room_left(state, i, max_time) < 0) return i;
    return state[TIME] >= max_time ? CORNERS : -1;
}

/* Moves `state` along a step, as far as the first thing that `passed` finds, and returns that. */
static int follow(const interpolant *curve, const int *is_open, double max_time, double *state)
{
    enum { LOOKS = 8, HALVINGS = 10 };
    int found = -1, look = 0;
    while (found < 0 && look < LOOKS) {
        interpolate(curve, (double)++look / LOOKS, state);
        found = passed(state, is_open, max_time);
    }
    if (found < 0) return found;
    double after = (double)look / LOOKS, width = 1.0 / LOOKS;
    for (int round = 0; round < HALVINGS; round++) {
        interpolate(curve, after - (width /= 2), state);
        const int sooner = passed(state, is_open, max_time);
        if (sooner >= 0) found = sooner, after -= width;
    }
    double before[STATE];
    interpolate(curve, after - width, before);
    interpolate(curve, after, state);
    const double ahead = room_left(before, found, max_time);
    const double share = ahead > 0 ? ahead / (ahead - room_left(state, found, max_time)) : 0;
    for (int c = 0; c < STATE; c++) state[c] = before[c] + share * (state[c] - before[c]);
    return found;
}

/* Returns the step that would end a little beyond the simplex or the time, at the present rates. */
static double longest_step(const double *state, const double *rates, double max_time)
{
    double shares[CORNERS], changes[CORNERS];
    double h = 2 * (max_time - state[TIME]) / fabs(rates[TIME]);
    barycentric(state, 1, shares);
    barycentric(rates, 0, changes);
    for (int i = 0; i < CORNERS; i++)
        if (changes[i] < 0) h = fmin(h, -((1 + REACH) * shares[i] + 0.01) / changes[i]);
    return h;
}

/* Returns about how fast xi changes in a simplex as a whole. */
static double pace(const rf_flow *flow, int64_t simplex)
{
    const double *motion = flow->motion + simplex * flow->motion_terms * (DIM + 1);
    double sum = 0;
    for (int a = 0; a <= DIM; a++)
        for (int m = 0; m < DIM; m++) sum += fabs(motion[a * (DIM + 1) + m]);
    return sum;
}

/* ---- Whole paths ---- */

typedef struct {
    double *rows;
    int64_t room, length, stride, offered;
} polyline;

static void append(const rf_flow *flow, const particle *p, polyline *line)
{
    double *row = line->rows + STATE * line->length++;
    position(flow, p->simplex, p->state, row);
    for (int c = 0; c < DIM; c++) row[c] += p->offset[c];
    row[TIME] = p->state[TIME], row[STRAIN] = p->state[STRAIN];
}

/* Keeps every `stride`th place. A full line drops every other one, so there is room for the end. */
static void offer(const rf_flow *flow, const particle *p, polyline *line)
{
    if (line->offered++ % line->stride) return;
    append(flow, p, line);
    if (line->length < line->room) return;
    line->length /= 2, line->stride *= 2;
    for (int64_t i = 1; i < line->length; i++)
        memcpy(line->rows + i * STATE, line->rows + 2 * i * STATE, STATE * sizeof(double));
}

/* Returns the face by which a particle leaves, or why it does not. */
static int64_t trace(const struct rf_trace *job, particle *p, polyline *line)
{
    const rf_flow *flow = job->flow;
    double k[STAGES][STATE], h = INFINITY, margin = MARGIN;
    int idle = 0; /* facets crossed in a row, in next to no time */
    for (int64_t step = 0; step < job->max_steps; step++) {
        const int64_t *faces = flow->faces + p->simplex * CORNERS;
        int is_open[CORNERS];
        for (int i = 0; i < CORNERS; i++) is_open[i] = faces[i] < 0 || !flow->is_closed[faces[i]];
        keep_inside(p->state, margin);
        if (!idle) offer(flow, p, line);
        find_rates(flow, p->simplex, p->state, k[0]);
        h = fmin(h, longest_step(p->state, k[0], job->max_time));
        interpolant curve;
        double error;
        for (int tries = 0; !((error = try_step(flow, p, h, k, &curve)) <= 1); tries++) {
            if (tries == 100) return RF_OUT_OF_STEPS;
            h *= fmax(0.1, 0.8 * pow(error, -0.2));
        }
        const int found = follow(&curve, is_open, job->max_time, p->state);
        if (found == CORNERS) {
            p->state[TIME] = job->max_time;
            return RF_OUT_OF_TIME;
        }
        if (found >= 0 && faces[found] >= 0 && flow->is_exit[faces[found]]) return faces[found];
        /* Where the flows of two simplices meet head on, by rounding or at facets that do not
         * match, a particle would go to and fro. It is set further and further inside. */
        const double lapse = (p->state[TIME] - curve.terms[0][TIME]) / k[0][TIME];
        idle = found >= 0 && lapse * pace(flow, p->simplex) < 1e-6 + 100 * margin ? idle + 1 : 0;
        margin = idle > 8 ? fmin(4 * margin, 1e-3) : MARGIN;
        h = found < 0 ? h * fmin(5, 0.8 * pow(error, -0.2)) : INFINITY;
        if (found >= 0) cross(flow, p, found);
    }
    return RF_OUT_OF_STEPS;
}

int64_t rf_trace(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_trace *job = arguments;
    for (int64_t i = first; i < last; i++) {
        particle p = {.simplex = job->simplices[i]};
        polyline line = {job->lines + i * job->room * STATE, .room = job->room, .stride = 1};
        memcpy(p.state, job->places + i * DIM, DIM * sizeof(double));
        job->exits[i] = trace(job, &p, &line);
        keep_inside(p.state, 0);
        append(job->flow, &p, &line);
        job->lengths[i] = line.length;
    }
    return 0;
}

int64_t rf_place(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_place *job = arguments;
    for (int64_t i = first; i < last; i++) {
        candidate best = {.depth = -INFINITY, .simplex = job->flow->start[job->cells[i]]};
        search(job->flow, job->cells[i], -1, job->points + i * DIM, NULL, &best);
        job->simplices[i] = best.simplex;
        memcpy(job->places + i * DIM, best.xi, sizeof best.xi);
    }
    return 0;
}
