/* The practical limit for a solve: Tsit5 on Lorenz-63 or Lorenz-96, vectorised over parameter
   sets. Compiled with -DN=<states>; the tableau is passed in from diffrax. */
enum { LANES = 32, STAGES = 6 };

static inline void slope(double (*y)[LANES], const double *p, double (*out)[LANES]) {
#if N == 3
    for (int l = 0; l < LANES; l++) {
        out[0][l] = p[l] * (y[1][l] - y[0][l]);
        out[1][l] = -p[l] * y[0][l] - y[1][l] - y[0][l] * y[2][l];
        out[2][l] = y[0][l] * y[1][l] - 8.0 / 3 * (y[2][l] + 28 + p[l]);
    }
#else
    for (int i = 0; i < N; i++)
        for (int l = 0; l < LANES; l++)
            out[i][l] = (y[(i + 1) % N][l] - y[(i + N - 2) % N][l]) * y[(i + N - 1) % N][l]
                        - y[i][l] + p[l];
#endif
}

/* Row s of `a` gives stage s + 1, and its last row the step. `sets` is a multiple of LANES. */
void solve(int sets, int steps, double h, const double *restrict a, const double *restrict start,
           const double *restrict p, double *restrict result) {
    for (int first = 0; first < sets; first += LANES) {
        double y[N][LANES], z[N][LANES], k[STAGES][N][LANES];
        for (int i = 0; i < N; i++)
            for (int l = 0; l < LANES; l++) z[i][l] = y[i][l] = start[i];
        for (int step = 0; step < steps; step++)
#pragma GCC unroll 6
            for (int s = 0; s < STAGES; s++) {
                slope(z, p + first, k[s]);
                for (int i = 0; i < N; i++)
                    for (int l = 0; l < LANES; l++) {
                        double sum = 0;
#pragma GCC unroll 6
                        for (int j = 0; j <= s; j++) sum += a[s * STAGES + j] * k[j][i][l];
                        z[i][l] = y[i][l] + h * sum;
                        if (s == STAGES - 1) y[i][l] = z[i][l];
                    }
            }
        for (int i = 0; i < N; i++)
            for (int l = 0; l < LANES; l++) result[(first + l) * N + i] = y[i][l];
    }
}
