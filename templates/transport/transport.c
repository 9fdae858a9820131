/* Products with block diagonal matrices, and the condensed matrices of transported scalars. */
#include "transport.h"

#include "dense.h"

typedef struct {
    double *numbers;
    int64_t rows, columns, stride, first_row, first_column;
} block;

INLINE block block_of(const rf_blocks *blocks, int64_t i)
{
    const int64_t *row = blocks->row_start + i, *column = blocks->column_start + i;
    const int64_t columns = column[1] - column[0];
    double *numbers = (double *)blocks->numbers + blocks->start[i];
    return (block){numbers, row[1] - row[0], columns, PADDED(columns), row[0], column[0]};
}

/* Runs are short, and a call of memcpy would take longer. */
INLINE void copy(int64_t n, const double *from, double *to) { set_scaled(n, 1, from, to); }

int64_t rf_multiply(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_multiply args = *(const struct rf_multiply *)arguments;
    const rf_blocks *blocks = args.blocks;
    const int64_t parts = blocks->parts, n_rows = blocks->row_start[blocks->n_items];
    const int64_t n_columns = blocks->column_start[blocks->n_items];
    for (int64_t i = first; i < last; i++) {
        const block b = block_of(blocks, i);
        rf_scratch spare = args.work;
        double *x = take(&spare, b.stride), *y = take(&spare, parts * b.rows);
        for (int64_t v = 0; v < args.count; v++) {
            const int64_t row = v * parts * n_rows + b.first_row;
            const int64_t column = v * n_columns + b.first_column;
            if (args.is_transposed) {
                for (int64_t p = 0; p < parts; p++)
                    copy(b.rows, args.in + row + p * n_rows, y + p * b.rows);
                transpose_times_vector(parts * b.rows, b.stride, b.numbers, b.stride, y, x);
                copy(b.columns, x, args.out + column);
                continue;
            }
            VEC(x + b.stride - WIDTH) = splat(0);
            copy(b.columns, args.in + column, x);
            for (int64_t p = 0; p < parts; p++)
                times_vector(b.rows, b.stride, b.numbers + p * b.rows * b.stride, x,
                             args.out + row + p * n_rows);
        }
    }
    return 0;
}

int64_t rf_assembly_work_size(int64_t unknowns, int64_t points)
{
    return (PADDED(unknowns) + WIDTH) * (12 * PADDED(unknowns) + PADDED(points) + 16);
}

/* Returns the sum over a table's points of weight phi_a phi_b, in padded rows. `weights` is the
 * vector-th of arrays over the points of all items. */
static double *mass(const rf_blocks *tables, int64_t item, const double *weights, int64_t vector,
                    rf_scratch *work)
{
    const block table = block_of(tables, item);
    const int64_t stride = PADDED(table.rows);
    weights += vector * tables->column_start[tables->n_items] + table.first_column;
    double *out = take(work, table.rows * stride);
    rf_scratch spare = *work;
    double *weighed = take_zeros(&spare, table.columns * stride);
    for (int64_t b = 0; b < table.rows; b++)
        for (int64_t q = 0; q < table.columns; q++)
            weighed[q * stride + b] = weights[q] * table.numbers[b * table.stride + q];
    product(table.rows, stride, table.columns, table.numbers, table.stride, 1, weighed, stride, out,
            stride, SET);
    return out;
}

/* The functions below add to one scalar's matrix k, on its faces' and then its own unknowns. */

static void add_diffusion(const struct rf_assemble_scalars *args, int64_t cell, int64_t scalar,
                          double *k, rf_scratch work)
{
    const block g = block_of(args->gradient, cell), s = block_of(args->stabilisation, cell);
    const double penalty = args->penalty[scalar * args->gradient->n_items + cell];
    if (penalty == 0) return;
    const int64_t n = g.stride, size = g.rows * n, dim = args->gradient->parts;
    const double *m = mass(args->in_cells, cell, args->diffusivity, scalar, &work);
    double *flux = take(&work, dim * size), *scaled = take(&work, s.rows * n);
    for (int64_t j = 0; j < dim; j++)
        product(g.rows, n, g.rows, m, PADDED(g.rows), 1, g.numbers + j * size, n, flux + j * size,
                n, SET);
    product(g.columns, n, dim * g.rows, g.numbers, 1, n, flux, n, k, n, ADD);
    set_scaled(s.rows * n, penalty, s.numbers, scaled);
    product(g.columns, n, s.rows, s.numbers, 1, n, scaled, n, k, n, ADD);
}

static void add_advection(const struct rf_assemble_scalars *args, int64_t cell, int64_t scalar,
                          double *k, rf_scratch work)
{
    const block slopes = block_of(args->slopes, cell), traces = block_of(args->traces, cell);
    const int64_t modes = slopes.rows, stride = slopes.stride, dim = args->slopes->parts;
    const int64_t on_faces = traces.rows, n = PADDED(on_faces + modes);
    const int64_t first = args->cell_start[cell], n_faces = args->cell_start[cell + 1] - first;
    const int64_t face_modes = on_faces / n_faces, face_stride = PADDED(face_modes);
    double *flux = take_zeros(&work, on_faces * n), *own = take(&work, face_modes * stride);
    double *leaving = take(&work, on_faces * stride);
    for (int64_t i = 0; i < n_faces; i++) {
        rf_scratch spare = work;
        const double *outflow = mass(args->on_slots, first + i, args->outflow, scalar, &spare);
        const double *upwinding = mass(args->on_slots, first + i, args->upwinding, scalar, &spare);
        const double *transfer = mass(args->on_slots, first + i, args->transfer, scalar, &spare);
        const int64_t at = i * face_modes;
        product(face_modes, stride, face_modes, upwinding, face_stride, 1,
                traces.numbers + at * stride, stride, own, stride, SET);
        product(face_modes, stride, face_modes, outflow, face_stride, 1,
                traces.numbers + at * stride, stride, leaving + at * stride, stride, SET);
        for (int64_t a = 0; a < face_modes; a++) {
            double *row = flux + (at + a) * n, *equation = k + (at + a) * n;
            copy(modes, own + a * stride, row + on_faces);
            add_scaled(face_modes, -1, upwinding + a * face_stride, row + at);
            add_scaled(n, -1, row, equation);
            add_scaled(face_modes, 1, transfer + a * face_stride, equation + at);
            add_scaled(face_modes, 1, outflow + a * face_stride, row + at);
        }
    }
    if (!args->advects[scalar * args->slopes->n_items + cell]) return;
    product(modes, n, on_faces, traces.numbers, 1, stride, flux, n, k + on_faces * n, n, ADD);
    double *inside = take_zeros(&work, modes * stride);
    for (int64_t j = 0; j < dim; j++) {
        rf_scratch spare = work;
        const double *m = mass(args->in_cells, cell, args->velocity, scalar * dim + j, &spare);
        product(modes, stride, modes, slopes.numbers + j * modes * stride, 1, stride, m, stride,
                inside, stride, ADD);
    }
    double *around = take(&work, modes * stride);
    product(modes, stride, on_faces, traces.numbers, 1, stride, leaving, stride, around, stride,
            SET);
    for (int64_t a = 0; a < modes; a++) {
        double *row = k + (on_faces + a) * n + on_faces;
        row[0] -= around[a * stride];
        for (int64_t b = 1; a && b < modes; b++)
            row[b] +=
                (inside[b * stride + a] - inside[a * stride + b] - around[a * stride + b]) / 2;
    }
}

/* Turns the first n columns of `rows` into the identity, by Gauss-Jordan elimination with partial
 * pivoting. Returns whether that could be done. */
static int reduce(int64_t n, int64_t width, double *rows, rf_scratch work)
{
    double *pivot_row = take(&work, width);
    for (int64_t i = 0; i < n; i++) {
        int64_t best = i;
        for (int64_t l = i + 1; l < n; l++)
            if (fabs(rows[l * width + i]) > fabs(rows[best * width + i])) best = l;
        const double inverse = 1 / rows[best * width + i];
        if (!isfinite(inverse)) return 0;
        set_scaled(width, inverse, rows + best * width, pivot_row);
        copy(width, rows + i * width, rows + best * width);
        for (int64_t l = 0; l < n; l++)
            add_scaled(width, -rows[l * width + i], pivot_row, rows + l * width);
        copy(width, pivot_row, rows + i * width);
    }
    return 1;
}

/* Leaves a given value alone in its row and column, at about the scale that the row had. */
static void fix(int64_t unknown, int64_t n, double *values)
{
    const double scale = fabs(values[unknown * (n + 1)]);
    for (int64_t l = 0; l < n; l++) values[unknown * n + l] = values[l * n + unknown] = 0;
    values[unknown * (n + 1)] = scale > 0 ? scale : 1;
}

static int assemble(const struct rf_assemble_scalars *args, int64_t cell, rf_scratch work)
{
    const block inverse = block_of(args->inverse, cell), lower = block_of(args->lower, cell);
    const block upper = block_of(args->upper, cell);
    const int64_t count = args->count, ni = inverse.rows, nf = lower.rows;
    const int64_t first = args->cell_start[cell], n_faces = args->cell_start[cell + 1] - first;
    const int64_t modes = ni / count, on_faces = nf / count, face_modes = on_faces / n_faces;
    const int64_t n = PADDED(on_faces + modes), width = 2 * inverse.stride + upper.stride;
    /* `own` is [K_ii | K_if | I]. The faces' unknowns are in the order [slot][scalar][mode]. */
    double *own = take_zeros(&work, ni * width), *faces = take_zeros(&work, nf * upper.stride);
    memset(lower.numbers, 0, sizeof(double) * nf * lower.stride);
    for (int64_t s = 0; s < count; s++) {
        rf_scratch spare = work;
        double *k = take_zeros(&spare, (on_faces + modes) * n);
        add_diffusion(args, cell, s, k, spare);
        add_advection(args, cell, s, k, spare);
        for (int64_t a = on_faces + 1; a < on_faces + modes; a++)
            k[a * (n + 1)] += args->damping[cell];
        for (int64_t r = 0; r < on_faces + modes; r++) {
            const int64_t face_row = (r / face_modes * count + s) * face_modes + r % face_modes;
            double *by_own = r < on_faces ? lower.numbers + face_row * lower.stride
                                          : own + (s * modes + r - on_faces) * width;
            double *by_faces =
                r < on_faces ? faces + face_row * upper.stride : by_own + inverse.stride;
            copy(modes, k + r * n + on_faces, by_own + s * modes);
            for (int64_t i = 0; i < n_faces; i++)
                copy(face_modes, k + r * n + i * face_modes,
                     by_faces + (i * count + s) * face_modes);
        }
        for (int64_t other = 0; other < count; other++) {
            spare = work;
            const double *m = mass(args->in_cells, cell, args->reaction, s * count + other, &spare);
            for (int64_t a = 0; a < modes; a++)
                add_scaled(modes, 1, m + a * PADDED(modes),
                           own + (s * modes + a) * width + other * modes);
        }
    }
    for (int64_t i = 0; i < ni; i++) own[(i + 1) * width - inverse.stride + i] = 1;
    if (!reduce(ni, width, own, work)) return 0;
    for (int64_t i = 0; i < ni; i++) {
        copy(upper.stride, own + i * width + inverse.stride, upper.numbers + i * upper.stride);
        copy(inverse.stride, own + (i + 1) * width - inverse.stride,
             inverse.numbers + i * inverse.stride);
    }
    product(nf, nf, ni, lower.numbers, lower.stride, 1, upper.numbers, upper.stride, faces,
            upper.stride, SUBTRACT);
    double *values = args->values + args->value_start[cell];
    for (int64_t r = 0; r < nf; r++) copy(nf, faces + r * upper.stride, values + r * nf);
    for (int64_t r = 0; r < nf; r++) {
        const int64_t slot = first + r / (count * face_modes), s = r / face_modes % count;
        if (args->is_fixed[s * args->on_slots->n_items + slot]) fix(r, nf, values);
    }
    return 1;
}

int64_t rf_assemble_scalars(int64_t first, int64_t last, const void *arguments)
{
    const struct rf_assemble_scalars *args = arguments;
    for (int64_t cell = first; cell < last; cell++)
        if (!assemble(args, cell, args->work)) return 1 + cell;
    return 0;
}
