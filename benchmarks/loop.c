/* The practical limit for a solve: Tsit5 on Lorenz-63 or Lorenz-96, vectorised over parameter
   sets. Compiled with -DN=<states>; the tableau is passed in from diffrax. */
#include <string.h>

/* A small system takes several vectors at once, since one alone waits on each result in turn. */
enum { WIDTH = __BIGGEST_ALIGNMENT__ / 8, VECTORS = N < 8 ? 2 : 1, STAGES = 6 };
typedef double vector __attribute__((vector_size(8 * WIDTH)));
#define EACH(i, n) _Pragma("GCC unroll 40") for (int i = 0; i < n; i++)

static inline vector slope(const vector *y, vector p, int i) {
#if N == 3
    return i == 0   ? p * (y[1] - y[0])
           : i == 1 ? -p * y[0] - y[1] - y[0] * y[2]
                    : y[0] * y[1] - 8.0 / 3 * (y[2] + (28 + p));
#else
    return (y[(i + 1) % N] - y[(i + N - 2) % N]) * y[(i + N - 1) % N] - y[i] + p;
#endif
}

/* Row s of `table` gives stage s + 1, and its last row the step. `sets` is a multiple of 16. */
void solve(int sets, int steps, double h, const double *table, const double *start,
           const double *parameters, double *result) {
    double a[STAGES][STAGES];
    EACH(s, STAGES) EACH(j, STAGES) a[s][j] = h * table[s * STAGES + j];
    for (int first = 0; first < sets; first += VECTORS * WIDTH) {
        vector p[VECTORS], y[VECTORS][N], z[VECTORS][N], k[STAGES][VECTORS][N];
        memcpy(p, parameters + first, sizeof p);
        EACH(v, VECTORS) EACH(i, N) z[v][i] = start[i] + (vector){0};
        for (int step = 0; step < steps; step++) {
            EACH(v, VECTORS) EACH(i, N) y[v][i] = z[v][i];
            EACH(s, STAGES) EACH(v, VECTORS) {
                EACH(i, N) k[s][v][i] = slope(z[v], p[v], i);
                EACH(i, N) {
                    z[v][i] = y[v][i];
                    EACH(j, s + 1) z[v][i] += a[s][j] * k[j][v][i];
                }
            }
        }
        EACH(v, VECTORS) EACH(i, N) for (int l = 0; l < WIDTH; l++)
            result[(first + v * WIDTH + l) * N + i] = z[v][i][l];
    }
}
