/* Runs the code that assembly.py writes. machine.py puts machine.h and the opcodes in front.

   Each instruction acts on a tile of lanes: 8 vectors of 4, or one vector where few lanes are left.
   A tile that is not full repeats its last lane, so no lane's result depends on its neighbours.
   Values that all lanes share take one vector each, in registers of their own.
   Where translation.py has written the same code for the processor, that runs in its place. */

#include <stdlib.h>

enum { WIDE = 8, WORTH_A_WIDE_TILE = 13, TRANSLATED = 4, NARROW = 8 };

typedef long loose_ivec __attribute__((vector_size(32), aligned(8), may_alias));
typedef struct { long *address, by_step, by_lane, by_entry; } Source;
typedef struct { int shared, varying, step_section, lane_section, constant_section[]; } Code;
typedef struct { long step, lane, count, lanes; } Tile; /* After `lanes`, the next step begins. */

/* What code from translation.py reads, and its functions. Any `wide` has TRANSLATED vectors. */
typedef struct {
    ivec zero, sign;
    vec one;
    ivec truth, upper;
    long steps[4 * TRANSLATED], lanes[4 * TRANSLATED], count;
    Elementwise *const *elementwise;
    const int *(*routine)(int, const int *, vec *, long, long);
} Frame;
typedef long Section(const Source *, vec *shared, vec *varying, const Frame *);
typedef struct { Section *constant, *step, *narrow, *wide; } Sections;
typedef struct {
    const Code *code;
    const Sections *sections; /* if the code has been translated */
    long lanes, threads, block, flat;
    Source sources[];
} Table;

#define EACH(F) F(0) if (nv > 1) { F(1) F(2) F(3) F(4) F(5) F(6) F(7) }
#define REGISTER(k) (varying + (long)code[k] * nv)

#define ARITHMETIC(opcode, left, a_at, right, b_at, operator)                       \
    case opcode:                                                                    \
        for (; count--; code += 3) {                                                \
            vec *out = REGISTER(0);                                                 \
            const vec *a = left, *b = right;                                        \
            ONE(0, a_at, b_at, operator)                                            \
            if (nv > 1) {                                                           \
                ONE(1, a_at, b_at, operator) ONE(2, a_at, b_at, operator)           \
                ONE(3, a_at, b_at, operator) ONE(4, a_at, b_at, operator)           \
                ONE(5, a_at, b_at, operator) ONE(6, a_at, b_at, operator)           \
                ONE(7, a_at, b_at, operator)                                        \
            }                                                                       \
        }                                                                           \
        break;
#define ONE(j, a_at, b_at, operator) out[j] = a[j * a_at] operator b[j * b_at];
#define THREE_WAYS(opcode, operator)                                                \
    ARITHMETIC(opcode, REGISTER(1), 1, REGISTER(2), 1, operator)                    \
    ARITHMETIC(opcode##_LEFT, shared + code[1], 0, REGISTER(2), 1, operator)        \
    ARITHMETIC(opcode##_RIGHT, REGISTER(1), 1, shared + code[2], 0, operator)

#define OWN_AND_SUM(j) out[j] = a[j] * b[j] + c[j];
#define SHARED_AND_SUM(j) out[j] = *a * b[j] + c[j];
#define PRODUCT_AND_SUM(opcode, left, F)                                            \
    case opcode:                                                                    \
        for (; count--; code += 4) {                                                \
            vec *out = REGISTER(0);                                                 \
            const vec *a = left, *b = REGISTER(2), *c = REGISTER(3);                \
            EACH(F)                                                                 \
        }                                                                           \
        break;

#define KEEP(j) out[j] = sum##j;
#define SUM_OF_PRODUCTS(opcode, left, FIRST, NEXT)                                  \
    case opcode:                                                                    \
        while (count--) {                                                           \
            vec *out = REGISTER(0), sum0, sum1, sum2, sum3, sum4, sum5, sum6, sum7; \
            const int *end = code + 2 + 2 * code[1];                                \
            code += 2;                                                              \
            const vec *a = left, *b = REGISTER(1);                                  \
            EACH(FIRST)                                                             \
            while ((code += 2) != end) {                                            \
                a = left, b = REGISTER(1);                                          \
                EACH(NEXT)                                                          \
            }                                                                       \
            EACH(KEEP)                                                              \
        }                                                                           \
        break;
#define FIRST_OWN(j) sum##j = a[j] * b[j];
#define NEXT_OWN(j) sum##j += a[j] * b[j];
#define FIRST_SHARED(j) sum##j = *a * b[j];
#define NEXT_SHARED(j) sum##j += *a * b[j];

#ifdef __clang__
#define MIX(a, b, i, j, k, l) __builtin_shufflevector(a, b, i, j, k, l)
#else
#define MIX(a, b, i, j, k, l) __builtin_shuffle(a, b, (ivec){i, j, k, l})
#endif
/* The 4 × 4 numbers in the rows a, b, c and d become the rows w, x, y and z. */
#define TRANSPOSE(a, b, c, d, w, x, y, z) {                                         \
    const ivec first = a, second = b, third = c, fourth = d;                        \
    const ivec even = MIX(first, second, 0, 4, 2, 6), odd = MIX(first, second, 1, 5, 3, 7); \
    const ivec low = MIX(third, fourth, 0, 4, 2, 6), high = MIX(third, fourth, 1, 5, 3, 7); \
    w = MIX(even, low, 0, 1, 4, 5), x = MIX(odd, high, 0, 1, 4, 5);                 \
    y = MIX(even, low, 2, 3, 6, 7), z = MIX(odd, high, 2, 3, 6, 7); }
#define FOUR_ENTRIES(l) *(loose_ivec *)(entry + r[l])
#define FOUR_LANES(k) ((ivec *)REGISTER(2 * k + 1))[j]

/* LOAD, GATHER and STORE: a source, a register of indices, then entries and their registers. */
static inline __attribute__((always_inline)) void
move(int opcode, int count, const int *code, const Source *sources, vec *varying, const Tile *tile,
     const long nv) {
    const Source source = sources[code[0]];
    long offsets[4 * WIDE];
    const long *rows = opcode == GATHER ? (long *)REGISTER(1) : offsets;
    if (opcode != GATHER) {
        long l = 0, row = tile->step * source.by_step;
        for (long lane = tile->lane, filled = tile->count; l < filled; lane = 0) {
            const long end = l + tile->lanes - lane < filled ? l + tile->lanes - lane : filled;
            for (long own = row + lane * source.by_lane; l < end; own += source.by_lane)
                offsets[l++] = own;
            row += source.by_step;
        }
        for (const long last = offsets[l - 1]; l < 4 * nv;) offsets[l++] = last;
    }
    for (code += 2; count; count--, code += 2) {
        long *entry = source.address + code[0] * source.by_entry, j = 0;
        const long *r = rows;
        const int k = code[0];
        if (count > 3 && source.by_entry == 1 && code[6] == k + 3 && code[4] == k + 2 &&
            code[2] == k + 1) {
            if (opcode == STORE)
                for (; j < nv; j++, r += 4)
                    TRANSPOSE(FOUR_LANES(0), FOUR_LANES(1), FOUR_LANES(2), FOUR_LANES(3),
                              FOUR_ENTRIES(0), FOUR_ENTRIES(1), FOUR_ENTRIES(2), FOUR_ENTRIES(3))
            else
                for (; j < nv; j++, r += 4)
                    TRANSPOSE(FOUR_ENTRIES(0), FOUR_ENTRIES(1), FOUR_ENTRIES(2), FOUR_ENTRIES(3),
                              FOUR_LANES(0), FOUR_LANES(1), FOUR_LANES(2), FOUR_LANES(3))
            count -= 3, code += 6;
        } else if (opcode == STORE)
            for (const long *v = (long *)REGISTER(1); j < nv; j++, r += 4, v += 4) {
                const long a = r[0], b = r[1], c = r[2], d = r[3];
                entry[a] = v[0], entry[b] = v[1], entry[c] = v[2], entry[d] = v[3];
            }
        else
            for (ivec *out = (ivec *)REGISTER(1); j < nv; j++, r += 4)
                out[j] = (ivec){entry[r[0]], entry[r[1]], entry[r[2]], entry[r[3]]};
    }
}

/* A size, the numbers of operands and of results, and then the registers of both. */
static const int *routine(int opcode, const int *code, vec *varying, long lanes, long nv) {
    const int size = code[0], operands = code[1], results = code[2];
    vec in[operands], out[results];
    double matrix[operands], part[results];
    for (long j = 0; j < nv; j++) {
        for (int k = 0; k < operands; k++) in[k] = REGISTER(3 + k)[j];
        if (opcode == BOX_MINIMUM) box_minimum(size, in, out);
        else
            for (int l = 0; l < 4; l++) {
                if (4 * j + l < lanes) {
                    for (int k = 0; k < operands; k++) matrix[k] = in[k][l];
                    negative_part(size, matrix, part);
                }
                for (int k = 0; k < results; k++) out[k][l] = part[k];
            }
        for (int k = 0; k < results; k++) REGISTER(3 + operands + k)[j] = out[k];
    }
    return code + 3 + operands + results;
}

/* One section, in which each opcode is followed by how often it repeats. */
static inline __attribute__((always_inline)) long
execute(const int *code, const Source *sources, const vec *shared, vec *varying, const Tile *tile,
        const long nv) {
    for (long stray = 0;;) {
        const int opcode = *code++;
        int count = *code++;
        switch (opcode) {
        case END: return stray;
        THREE_WAYS(ADD, +) THREE_WAYS(SUBTRACT, -) THREE_WAYS(MULTIPLY, *) THREE_WAYS(DIVIDE, /)
        PRODUCT_AND_SUM(MULTIPLY_ADD, REGISTER(1), OWN_AND_SUM)
        PRODUCT_AND_SUM(MULTIPLY_ADD_LEFT, shared + code[1], SHARED_AND_SUM)
        SUM_OF_PRODUCTS(DOT, REGISTER(0), FIRST_OWN, NEXT_OWN)
        SUM_OF_PRODUCTS(DOT_LEFT, shared + code[0], FIRST_SHARED, NEXT_SHARED)
        case SPREAD:
            for (; count--; code += 2) {
                vec *out = REGISTER(0), value = shared[code[1]];
#define FILL(j) out[j] = value;
                EACH(FILL)
            }
            break;
        case LOAD: case GATHER: case STORE:
            move(opcode, count, code, sources, varying, tile, nv);
            code += 2 + 2 * count;
            break;
        case CHECK:
            for (; count--; code++)
                for (int l = 0; l < 4 * nv; l++) stray |= ((long *)REGISTER(0))[l];
            break;
        case BOX_MINIMUM: case NEGATIVE_PART:
            while (count--) code = routine(opcode, code, varying, tile->count, nv);
            break;
        default:
            for (; count--; code += 4)
                elementwise[opcode - ELEMENTWISE](REGISTER(0), REGISTER(1), REGISTER(2),
                                                  REGISTER(3), nv);
        }
    }
}

#define INSTANCE(name, nv)                                                                    \
    static __attribute__((noinline)) long name(const int *code, const Source *sources,        \
                                               vec *shared, vec *varying, const Tile *tile) { \
        return execute(code, sources, shared, varying, tile, nv);                             \
    }
INSTANCE(narrow, 1) INSTANCE(wide, WIDE)

/* The lane section for the items from `start` to `stop`, which count on from lane 0 of `step`. */
static long tiles(const Table *table, vec *registers, long step, long start, long stop) {
    const int *code = (const int *)table->code + table->code->lane_section;
    long stray = 0;
    for (Tile tile = {step, start, 0, table->lanes}; start < stop; start += tile.count) {
        const int is_wide = stop - start >= WORTH_A_WIDE_TILE, width = is_wide ? 4 * WIDE : 4;
        if ((tile.lane += tile.count) >= tile.lanes)
            tile.step += tile.lane / tile.lanes, tile.lane %= tile.lanes;
        tile.count = stop - start < width ? stop - start : width;
        stray |= (is_wide ? wide : narrow)(code, table->sources, registers,
                                           registers + table->code->shared, &tile);
    }
    return stray;
}

/* The same in translated code. */
static long translated_tiles(const Table *table, vec *registers, Frame *frame, long step,
                             long start, long stop) {
    const long lanes = table->lanes;
    long stray = 0, lane = start;
    if (lane >= lanes) step += lane / lanes, lane %= lanes;
    for (long count; start < stop; start += count) {
        const int is_wide = table->sections->wide && stop - start > NARROW;
        const long width = is_wide ? 4 * TRANSLATED : 4;
        frame->count = count = stop - start < width ? stop - start : width;
        if (count == width && lane + width <= lanes) {
            for (long l = 0; l < width; l += 4) {
                *(ivec *)(frame->steps + l) = frame->zero + step;
                *(ivec *)(frame->lanes + l) = (ivec){0, 1, 2, 3} + (lane + l);
            }
            lane += width;
        } else
            for (long l = 0; l < width; l++) {
                if (l < count && lane == lanes) lane = 0, step++;
                lane += l < count;
                frame->steps[l] = step, frame->lanes[l] = lane - 1;
            }
        stray |= (is_wide ? table->sections->wide : table->sections->narrow)(
            table->sources, registers, registers + table->code->shared, frame);
    }
    return stray;
}

static long translated_block(const Table *table, vec *registers, long first, long last, long start,
                             long stop) {
    Frame frame;
    const ivec zero = frame.zero = (ivec){0};
    frame.sign = zero + (-1L << 63), frame.one = (vec){1, 1, 1, 1};
    frame.truth = zero + 1, frame.upper = zero + (-1L << 32);
    frame.steps[0] = 0, frame.count = 1, frame.elementwise = elementwise, frame.routine = routine;
    long stray = table->sections->constant(table->sources, registers, registers, &frame);
    const long direction = first <= last ? 1 : -1;
    if (table->flat)
        return stray | translated_tiles(table, registers, &frame, first <= last ? first : last,
                                        start, stop);
    for (long step = first; step != last + direction; step += direction) {
        frame.steps[0] = step, frame.count = 1;
        stray |= table->sections->step(table->sources, registers, registers, &frame);
        stray |= translated_tiles(table, registers, &frame, step, start, stop);
    }
    return stray;
}

/* Some lanes through all steps or, if the table is flat, some of all pairs of step and lane. */
static long block(const Table *table, long first, long last, long start, long stop) {
    const Code *code = table->code;
    vec *registers = aligned_alloc(64, 64 * (1 + (code->shared + WIDE * code->varying) / 2));
    if (!registers) return OUT_OF_MEMORY;
    if (table->sections) {
        const long stray = translated_block(table, registers, first, last, start, stop);
        free(registers);
        return stray;
    }
    Tile common = {0, 0, 1, 1};
    long stray = narrow(code->constant_section, table->sources, registers, registers, &common);
    const long direction = first <= last ? 1 : -1;
    if (table->flat) stray |= tiles(table, registers, first <= last ? first : last, start, stop);
    else
        for (long step = first; step != last + direction; step += direction) {
            common.step = step;
            stray |= narrow((const int *)code + code->step_section, table->sources, registers,
                            registers, &common);
            stray |= tiles(table, registers, step, start, stop);
        }
    free(registers);
    return stray;
}

/* The steps from `first` to `last`. Returns 1 if an index was out of bounds, or OUT_OF_MEMORY. */
long run(const Table *table, long first, long last) {
    const long steps = 1 + (first <= last ? last - first : first - last), width = table->block;
    const long items = table->flat ? steps * table->lanes : table->lanes;
    long faults = 0;
#define BLOCK block(table, first, last, start, start + width < items ? start + width : items)
    if (table->threads == 1) {
        for (long start = 0; start < items; start += width) faults |= BLOCK;
        return faults;
    }
#pragma omp parallel for num_threads(table->threads) reduction(| : faults)
    for (long start = 0; start < items; start += width) faults |= BLOCK;
    return faults;
}

/* Make translated code executable, and no longer writable. Returns whether it can run here. */
#if defined(__x86_64__) && defined(__AVX2__) && defined(__linux__)
#include <sys/mman.h>
int seal(void *start, long size) { return !mprotect(start, size, PROT_READ | PROT_EXEC); }
#else
int seal(void *start, long size) { return 0; }
#endif

typedef double loose_vec __attribute__((vector_size(32), aligned(8), may_alias));
typedef struct { const double *matrices; long by_step, rows, columns; double *in, *out; } Product;

static void multiply(const Product *product, long step, long i) {
    const long columns = product->columns;
    const double *row = product->matrices + step * product->by_step + i * columns, *in = product->in;
    vec even = {0}, odd = {0};
    long j = 0;
    for (; j + 8 <= columns; j += 8) {
        even += *(const loose_vec *)(row + j) * *(const loose_vec *)(in + j);
        odd += *(const loose_vec *)(row + j + 4) * *(const loose_vec *)(in + j + 4);
    }
    even += odd;
    double sum = (even[0] + even[1]) + (even[2] + even[3]);
    for (; j < columns; j++) sum += row[j] * in[j];
    product->out[i] = sum;
}

/* For each step from `last` back to `first`: one loop, a matrix times its output, and another. */
long relay(const Table *before, const Product *product, const Table *after, long first, long last) {
    long faults = 0;
    for (long step = last; step >= first; step--) {
        faults |= run(before, step, step);
        if (before->threads == 1)
            for (long i = 0; i < product->rows; i++) multiply(product, step, i);
        else
#pragma omp parallel for num_threads(before->threads)
            for (long i = 0; i < product->rows; i++) multiply(product, step, i);
        faults |= run(after, step, step);
    }
    return faults;
}
