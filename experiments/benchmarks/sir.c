/* The SIR paper's example by classic Runge-Kutta, over blocks of scenarios that the compiler
   vectorizes. beta is (4, count) and infected is (2, count); count is a multiple of BLOCK. */
enum { BLOCK = 64 };

static inline void field(double y[6][BLOCK], double b[4][BLOCK], double d[6][BLOCK]) {
  for (int m = 0; m < BLOCK; m++) {
    double pool = 1 / (10 * (y[0][m] + y[2][m] + y[4][m]) + 5 * (y[1][m] + y[3][m] + y[5][m]));
    double new0 = y[0][m] * pool * (49 * b[0][m] * y[2][m] + 24 * b[1][m] * y[3][m]);
    double new1 = y[1][m] * pool * (24 * b[2][m] * y[2][m] + 4 * b[3][m] * y[3][m]);
    d[0][m] = 0.05 * (450 - y[0][m]) - new0;
    d[1][m] = 0.05 * (200 - y[1][m]) - new1;
    d[2][m] = new0 - 0.15 * y[2][m];
    d[3][m] = new1 - 0.10 * y[3][m];
    d[4][m] = 0.10 * y[2][m] - 0.05 * y[4][m];
    d[5][m] = 0.05 * y[3][m] - 0.05 * y[5][m];
  }
}

void solve(int count, int steps, const double *beta, double *infected) {
  static const double first[6] = {450, 200, 50, 350, 0, 0};
  static const double ahead[4] = {0.5, 0.5, 1, 0}, weight[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};
  double h = 100.0 / steps;
#pragma omp parallel for
  for (int at = 0; at < count; at += BLOCK) {
    double y[6][BLOCK], next[6][BLOCK], trial[6][BLOCK], d[6][BLOCK], b[4][BLOCK];
    for (int m = 0; m < BLOCK; m++) {
      for (int i = 0; i < 6; i++) y[i][m] = next[i][m] = trial[i][m] = first[i];
      for (int i = 0; i < 4; i++) b[i][m] = beta[i * count + at + m];
    }
    for (int step = 0; step < steps; step++)
      for (int stage = 0; stage < 4; stage++) {
        field(trial, b, d);
        for (int i = 0; i < 6; i++)
          for (int m = 0; m < BLOCK; m++) {
            next[i][m] += h * weight[stage] * d[i][m];
            if (stage == 3) y[i][m] = next[i][m];
            trial[i][m] = y[i][m] + h * ahead[stage] * d[i][m];
          }
      }
    for (int m = 0; m < BLOCK; m++)
      for (int i = 0; i < 2; i++) infected[i * count + at + m] = y[2 + i][m];
  }
}
