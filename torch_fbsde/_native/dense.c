/* `perceptron.through` and `back_through` in float32, on tiles of 16 lanes.
   A tile that is not full repeats its last lane, so no lane's result depends on its neighbours. */

enum { TILE = 16 };

typedef float vec __attribute__((vector_size(32), aligned(4), may_alias));
typedef int mask __attribute__((vector_size(32), aligned(4), may_alias));
typedef struct { const float *weight, *bias; long inputs, outputs; } Layer;
typedef struct { long lanes, depth, widest, units; Layer layers[]; } Network;

#define SELECT(is, yes, no) ((vec)(((is) & (mask)(yes)) | (~(is) & (mask)(no))))
#define FOUR(F) F(0) F(1) F(2) F(3)
#define START(r) vec low##r = (vec){0} + (bias ? bias[j + r] : 0), high##r = low##r;
#define ADD(r) low##r += w[r * by_output] * in[2 * i], high##r += w[r * by_output] * in[2 * i + 1];
#define KEEP(r) out[2 * (j + r)] = low##r, out[2 * (j + r) + 1] = high##r;
#define ONE(F) F(0)
#define PRODUCTS(EACH, count)                                       \
    for (; j + count <= outputs; j += count) {                      \
        EACH(START)                                                 \
        const float *w = weight + j * by_output;                    \
        for (long i = 0; i < inputs; i++, w += by_input) { EACH(ADD) } \
        EACH(KEEP)                                                  \
    }

/* Each unit is two vectors. There may be no `bias`. */
static void affine(const float *weight, long by_output, long by_input, const float *bias,
                   const vec *restrict in, long inputs, vec *restrict out, long outputs) {
    long j = 0;
    PRODUCTS(FOUR, 4)
    PRODUCTS(ONE, 1)
}

/* From `in` (M, d) to each of the `rows` of `out` (rows, M, m). `made` takes all layers' outputs. */
void forward(const Network *net, vec *made, const double *in, double *out, long rows) {
    const Layer *layers = net->layers;
    const long lanes = net->lanes, d = layers[0].inputs, m = layers[net->depth - 1].outputs;
    const vec zero = {0};
    vec z[2 * net->widest];
    for (long first = 0; first < lanes; first += TILE) {
        const long count = lanes - first < TILE ? lanes - first : TILE;
        for (long l = 0; l < TILE; l++) {
            const double *own = in + (first + (l < count ? l : count - 1)) * d;
            for (long i = 0; i < d; i++) ((float *)z)[i * TILE + l] = own[i];
        }
        for (const Layer *at = layers; at < layers + net->depth; made += 2 * at++->outputs) {
            affine(at->weight, at->inputs, 1, at->bias, z, at->inputs, made, at->outputs);
            for (long k = 0; k < 2 * at->outputs; k++) {
                const vec x = made[k], gate = x * (1 / 6.f) + .5f;
                z[k] = x * SELECT(x < -3, zero, SELECT(x > 3, zero + 1, gate));
            }
        }
        for (long row = 0; row < rows; row++)
            for (long l = 0; l < count; l++)
                for (long j = 0; j < m; j++)
                    out[(row * lanes + first + l) * m + j] = ((float *)(made - 2 * m))[j * TILE + l];
    }
}

/* From the sum of the `rows` of the gradient `in` (rows, M, m) to `out` (M, d). */
void backward(const Network *net, const vec *made, const double *in, double *out, long rows) {
    const Layer *layers = net->layers;
    const long lanes = net->lanes, d = layers[0].inputs, m = layers[net->depth - 1].outputs;
    const vec zero = {0};
    vec g[2 * net->widest], pulled[2 * net->widest];
    for (long first = 0; first < lanes; first += TILE) {
        const long count = lanes - first < TILE ? lanes - first : TILE;
        for (long l = 0; l < TILE; l++)
            for (long j = 0; j < m; j++) {
                const double *own = in + (first + (l < count ? l : count - 1)) * m + j;
                double sum = 0;
                for (long row = 0; row < rows; row++) sum += own[row * lanes * m];
                ((float *)g)[j * TILE + l] = sum;
            }
        const vec *before = (made += 2 * net->units) - 2 * m;
        for (const Layer *at = layers + net->depth - 1;; at--) {
            affine(at->weight, 1, at->inputs, 0, g, at->outputs, pulled, at->inputs);
            if (at == layers) break;
            before -= 2 * at->inputs;
            for (long k = 0; k < 2 * at->inputs; k++) {
                const vec x = before[k], inner = pulled[k] * (x * (1 / 3.f) + .5f);
                g[k] = SELECT(x < -3, zero, SELECT(x > 3, pulled[k], inner));
            }
        }
        for (long l = 0; l < count; l++)
            for (long i = 0; i < d; i++) out[(first + l) * d + i] = ((float *)pulled)[i * TILE + l];
    }
}
