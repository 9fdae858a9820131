/* A = L L^T or A = L U, by the multifrontal method. A front is the dense matrix of some pivots and
   of their border, the later nodes that they touch. Its update is what elimination leaves there.

   A front is cut into panels: first those of its pivots, which stay as the factor, then those of
   its update. A panel is the unit of work, and the cut depends on the front alone, so the
   arithmetic is the same on any number of threads. */
#include "fronts.h"
#include "waiting.h"
#if SIDES == 1
#include "cholesky_dense.h"
#else
#include "lu_dense.h"
#endif

enum { BLAS_ROWS = 1000 }; /* from here, BLAS gains more by packing its operands than that costs */

/* Columns first..last-1 of a front, in panels of equal width. */
typedef struct {
    int64_t first, last, rows, width;
} Columns;

static Columns columns_of(const Tree *tree, int32_t f, int update)
{
    int32_t pivots = tree->pivot_start[f + 1] - tree->pivot_start[f];
    int32_t border = tree->border_start[f + 1] - tree->border_start[f];
    int32_t first = update ? pivots : 0, nodes = update ? border : pivots, width = nodes;
    int32_t rows = (pivots + border) * BLOCK, limit = rows < BLAS_ROWS ? SMALL_WIDTH : LARGE_WIDTH;
    if (nodes * BLOCK > limit) {
        int32_t count = (nodes * BLOCK + limit - 1) / limit;
        width = (nodes + count - 1) / count;
        while (BLOCK < 16 && width * BLOCK % 4) width++;
    }
    return (Columns){first * BLOCK, (first + nodes) * BLOCK, rows, width * BLOCK};
}

INLINE Panel panel_at(Columns c, int64_t first, real *data)
{
    int64_t stride = PADDED(c.rows - first);
    /* A stride of a high power of two would put all columns in the same few cache sets. */
    if (stride % 64 == 0) stride += 4;
    return (Panel){data, first, least(c.width, c.last - first), c.rows - first, stride};
}

/* Side 0 is the front's, and side 1 its transpose's, which in a symmetric front is the same. */
INLINE Panel side_of(const Factor *c, Panel p, int side)
{
    if (SIDES > 1) p.data += side * c->apart;
    return p;
}

INLINE Panel next_panel(Columns c, Panel p)
{
    return panel_at(c, p.first + p.columns, p.data + p.columns * p.stride);
}

#define EACH_PANEL(p, c, data) \
    for (Panel p = panel_at(c, c.first, data); p.columns; p = next_panel(c, p))

static int64_t measure(Columns c, int64_t *panels)
{
    int64_t size = 0;
    for (int64_t first = c.first; first < c.last; first += c.width, ++*panels) {
        Panel p = panel_at(c, first, 0);
        size += p.columns * p.stride;
    }
    return size;
}

int32_t fronts_measure(const Tree *tree, int64_t *factor, int64_t *update, int64_t *panels)
{
    int32_t large = 0;
    for (int32_t f = 0; f < tree->n_fronts; f++) {
        Columns pivots = columns_of(tree, f, 0);
        panels[f] = 0;
        factor[f] = measure(pivots, panels + f);
        update[f] = measure(columns_of(tree, f, 1), panels + f);
        large |= pivots.rows >= BLAS_ROWS;
    }
    return large;
}

int64_t fronts_stack(const Tree *t, int32_t root, const int64_t *size, int64_t *at)
{
    /* Two stacks, by the parity of depth, which the lowest bit holds until the end. A front's
       grandchildren are gone before it is written, so they start where it will. */
    int64_t peak[2] = {0, 0};
    for (int32_t f = root; f >= t->first_descendant[root]; f--) {
        int64_t top = f == root ? 0 : t->parent[f] == root ? 1 : at[t->parent[f]];
        for (int32_t child = t->first_child[f]; child >= 0; child = t->next_sibling[child])
            at[child] = top, top += 2 * size[child];
        if (top / 2 > peak[top & 1]) peak[top & 1] = top / 2;
    }
    for (int32_t f = t->first_descendant[root]; f < root; f++)
        at[f] = at[f] / 2 + (at[f] & 1) * peak[0];
    return peak[0] + peak[1];
}

/* False if the run has failed meanwhile. */
static int wait_for(const Queue *queue, const int32_t *counter, int32_t value)
{
    for (int64_t deadline = 0;; wait_a_moment(&deadline)) {
        int reached = __atomic_load_n(counter, __ATOMIC_ACQUIRE) >= value;
        if (__atomic_load_n(&queue->failed, __ATOMIC_RELAXED)) return 0;
        if (reached) return 1;
    }
}

/* Count the last task as finished, and draw the next. Null at the end. */
static const Task *draw(Queue *queue, const Task *last)
{
    if (last) __atomic_fetch_add(&queue->finished, 1, __ATOMIC_RELEASE);
    int32_t index = __atomic_fetch_add(&queue->drawn, 1, __ATOMIC_RELAXED);
    if (index >= queue->n_tasks) return 0;
    const Task *task = (const Task *)queue->tasks + index;
    return wait_for(queue, &queue->finished, task->after) ? task : 0;
}

INLINE void add_block(real *restrict to, int64_t stride, const real *restrict from, int64_t step)
{
    UNROLLED for (int j = 0; j < BLOCK; j++, to += stride, from += step) {
        enum { MOST = BLOCK / BROAD * BROAD, FOURS = BLOCK / 4 * 4 };
        UNROLLED for (int i = 0; i < MOST; i += BROAD) *(broad *)(to + i) += *(broad *)(from + i);
        UNROLLED for (int i = MOST; i < FOURS; i += 4) NARROW(to + i) += NARROW(from + i);
        UNROLLED for (int i = FOURS; i < BLOCK; i++) to[i] += from[i];
    }
}

/* Add a multiple of a cell's block, whose entry (i, j) is at from[i * down + j * across]. */
INLINE void add_scaled(real *restrict to, int64_t stride, double scale,
                       const double *restrict from, int down, int across)
{
    for (int j = 0; j < BLOCK; j++, to += stride, from += across) {
        UNROLLED for (int i = 0; i < BLOCK / 4 * 4; i += 4) {
            const double *entry = from + i * down;
            vec scaled = scale * (vec){entry[0], entry[down], entry[2 * down], entry[3 * down]};
            NARROW(to + i) += __builtin_convertvector(scaled, narrow);
        }
        UNROLLED for (int i = BLOCK / 4 * 4; i < BLOCK; i++) to[i] += scale * from[i * down];
    }
}

#if SIDES == 1
/* The cell's matrix is its blocks on and below the diagonal. */
static void add_cell(const Factor *c, Panel p, const int32_t *slot_row, int32_t slots,
                     const double *block)
{
    for (int32_t i = 0; i < slots; i++)
        for (int32_t j = 0; j <= i; j++, block += BLOCK * BLOCK) {
            int64_t a = slot_row[i] * BLOCK - p.first, b = slot_row[j] * BLOCK - p.first;
            int64_t column = least(a, b);
            if (column < 0 || column >= p.columns) continue;
            real *to = p.data + column * p.stride + (a + b - column);
            if (a <= b) add_scaled(to, p.stride, c->scale, block, 1, BLOCK);
            if (a >= b && i != j) add_scaled(to, p.stride, c->scale, block, BLOCK, 1);
        }
}
#else
/* The cell's matrix is whole, and row-major. */
static void add_cell(const Factor *c, Panel p, const int32_t *slot_row, int32_t slots,
                     const double *matrix)
{
    const int size = slots * BLOCK;
    for (int32_t j = 0; j < slots; j++) {
        int64_t column = slot_row[j] * BLOCK - p.first;
        if (column < 0 || column >= p.columns) continue;
        for (int32_t i = 0; i < slots; i++) {
            if (slot_row[i] < slot_row[j]) continue;
            int64_t at = column * p.stride + slot_row[i] * BLOCK - p.first;
            const double *lower = matrix + (i * size + j) * BLOCK;
            const double *upper = matrix + (j * size + i) * BLOCK;
            add_scaled(p.data + at, p.stride, c->scale, lower, size, 1);
            add_scaled(side_of(c, p, 1).data + at, p.stride, c->scale, upper, 1, size);
        }
    }
}
#endif

static void add_child(Panel p, const int32_t *border_row, Columns update, real *data)
{
    EACH_PANEL(from, update, data) {
        for (int64_t j = 0; j < from.columns / BLOCK; j++) {
            int64_t column = border_row[j] * BLOCK - p.first;
            if (column < 0) continue;
            if (column >= p.columns) return;
            real *to = p.data + column * p.stride - p.first;
            const real *source = from.data + j * BLOCK * from.stride;
            for (int64_t i = j; i * BLOCK < from.rows; i++)
                add_block(to + border_row[i] * BLOCK, p.stride, source + i * BLOCK, from.stride);
        }
        border_row += from.columns / BLOCK;
    }
}

INLINE real *factor_of(const Factor *c, int32_t f) { return (real *)c->memory + c->factor_at[f]; }

INLINE real *update_of(const Factor *c, int32_t f, real *stack)
{
    return (c->stack[f] ? stack : (real *)c->memory) + c->update_at[f];
}

static void assemble(const Factor *c, int32_t f, Panel p, const double *values, real *stack)
{
    const Tree *t = c->tree;
    for (int32_t cell = t->first_cell[f]; cell >= 0; cell = t->next_cell[cell])
        add_cell(c, p, t->slot_row + t->slot_start[cell],
                 t->slot_start[cell + 1] - t->slot_start[cell], values + c->value_start[cell]);
    for (int32_t child = t->first_child[f]; child >= 0; child = t->next_sibling[child])
        for (int side = 0; side < SIDES; side++)
            add_child(side_of(c, p, side), t->border_row + t->border_start[child],
                      columns_of(t, child, 1), update_of(c, child, stack) + side * c->apart);
}

/* Subtract from a panel what an earlier, factorised panel of its front leaves there. */
INLINE void eliminate(const Factor *c, Panel p, Panel from, int overwrite)
{
    for (int side = 0; side < SIDES; side++) {
        const real *a = side_of(c, from, side).data + (p.first - from.first);
        const real *b = side_of(c, from, !side).data + (p.first - from.first);
        Panel to = side_of(c, p, side);
        if (c->gemm && p.first + p.rows >= BLAS_ROWS)
            subtract_by_blas(to, a, b, from.columns, from.stride, overwrite, c->gemm, c->syrk);
        else
            subtract_product(to, a, b, from.columns, from.stride, overwrite);
    }
}

/* Compute one panel of a front, waiting for earlier ones, or all of them if `only` is negative. */
static int factorise_front(const Factor *c, Queue *queue, int32_t f, int32_t only,
                           const double *values, real *stack)
{
    Columns pivots = columns_of(c->tree, f, 0);
    real *factor = factor_of(c, f);
    int32_t index = -1;
    for (int update = 0; update < 2; update++) {
        Columns columns = update ? columns_of(c->tree, f, 1) : pivots;
        EACH_PANEL(p, columns, update ? update_of(c, f, stack) : factor) {
            if (++index != only && only >= 0) continue;
            for (int side = 0; side < SIDES && !index; side++)
                memset(side_of(c, p, side).data, 0, p.columns * p.stride * sizeof *p.data);
            int32_t used = 0;
            EACH_PANEL(from, pivots, factor) {
                if (from.first >= p.first) break;
                if (only >= 0 && !wait_for(queue, c->panels_done + f, used + 1)) return 0;
                eliminate(c, p, from, !used++);
            }
            assemble(c, f, p, values, stack);
            if (update) continue;
            int64_t pivot = (int64_t)c->tree->pivot_start[f] * BLOCK + p.first;
            const double *floors = c->floors ? c->floors + pivot : 0;
            if (!factorise_panel(p, side_of(c, p, 1), floors)) return 0;
            __atomic_store_n(c->panels_done + f, index + 1, __ATOMIC_RELEASE);
        }
    }
    return 1;
}

int64_t fronts_factorise(int64_t first, int64_t last, const void *arguments)
{
    const struct fronts_factorise args = *(const struct fronts_factorise *)arguments;
#ifdef __SSE__ /* Couplings fade along a duct, and x86 is slow with the tiniest numbers. */
    const unsigned mode = __builtin_ia32_stmxcsr(), flush_to_zero = 0x8000;
    __builtin_ia32_ldmxcsr(mode | flush_to_zero);
#endif
    for (const Task *task = 0; (task = draw(args.queue, task));)
        for (int32_t f = task->first; f <= task->last; f++)
            if (!factorise_front(args.c, args.queue, f, task->panel, args.values, args.stack)) {
                __atomic_store_n(&args.queue->failed, 1, __ATOMIC_RELAXED);
                break;
            }
#ifdef __SSE__
    __builtin_ia32_ldmxcsr(mode);
#endif
    return 0;
}

INLINE void add_vector(double *restrict to, const double *restrict from)
{
    UNROLLED for (int i = 0; i < BLOCK / 4 * 4; i += 4) VEC(to + i) += VEC(from + i);
    UNROLLED for (int i = BLOCK / 4 * 4; i < BLOCK; i++) to[i] += from[i];
}

INLINE void copy_vector(double *to, const double *from) { memcpy(to, from, BLOCK * sizeof *to); }

/* A front's vector has its rows and 4 more. Its border's part is passed up, as updates are. */
static void forward_front(const Factor *c, int32_t f, const double *rhs, double *x,
                          double *vectors, double *stack)
{
    const Tree *t = c->tree;
    Columns pivots = columns_of(t, f, 0);
    double *vector = (c->stack[f] ? stack : vectors) + c->vector_at[f];
    int64_t first = t->pivot_start[f];
    for (int64_t k = 0; k * BLOCK < pivots.last; k++)
        copy_vector(vector + k * BLOCK, rhs + (int64_t)t->order[first + k] * BLOCK);
    memset(vector + pivots.last, 0, (pivots.rows - pivots.last + 4) * sizeof *vector);
    for (int32_t child = t->first_child[f]; child >= 0; child = t->next_sibling[child]) {
        const double *from = (c->stack[child] ? stack : vectors) + c->vector_at[child];
        from += (t->pivot_start[child + 1] - t->pivot_start[child]) * BLOCK;
        for (int32_t k = t->border_start[child]; k < t->border_start[child + 1]; k++, from += BLOCK)
            add_vector(vector + t->border_row[k] * BLOCK, from);
    }
    EACH_PANEL(p, pivots, factor_of(c, f)) forward_panel(p, vector + p.first);
    memcpy(x + first * BLOCK, vector, pivots.last * sizeof *x);
}

static void backward_front(const Factor *c, int32_t f, double *x, double *u, double *vector)
{
    const Tree *t = c->tree;
    Columns pivots = columns_of(t, f, 0);
    int64_t first = t->pivot_start[f], panels = 0;
    memcpy(vector, x + first * BLOCK, pivots.last * sizeof *x);
    double *to = vector + pivots.last;
    for (int32_t k = t->border_start[f]; k < t->border_start[f + 1]; k++, to += BLOCK)
        copy_vector(to, x + (int64_t)t->border[k] * BLOCK);
    VEC(to) = (vec){0};
    real *end = factor_of(c, f) + measure(pivots, &panels);
    while (panels--) {
        Panel p = panel_at(pivots, panels * pivots.width, 0);
        p.data = end -= p.columns * p.stride;
        backward_panel(side_of(c, p, 1), vector + p.first);
    }
    memcpy(x + first * BLOCK, vector, pivots.last * sizeof *x);
    for (int64_t k = 0; k * BLOCK < pivots.last; k++)
        copy_vector(u + (int64_t)t->order[first + k] * BLOCK, vector + k * BLOCK);
}

int64_t fronts_solve(int64_t first, int64_t last, const void *arguments)
{
    const struct fronts_solve args = *(const struct fronts_solve *)arguments;
    for (const Task *task = 0; (task = draw(args.queue, task));) {
        if (task < (const Task *)args.queue->tasks + args.queue->n_tasks / 2)
            for (int32_t front = task->first; front <= task->last; front++)
                forward_front(args.c, front, args.f, args.x, args.vectors, args.stack);
        else
            for (int32_t front = task->last; front >= task->first; front--)
                backward_front(args.c, front, args.x, args.u, args.stack);
    }
    return 0;
}
