// Tests of convergence that stay on the device. A pointer to one number is the result of an
// earlier launch, which the host has not read.
//
// A loop runs on for a few turns after it has converged, until the host next reads its status. So
// each test keeps the first iterate that passes, and from then on changes nothing.

constexpr int RUNNING = 0, CONVERGED = 1, FAILED = 2;

// The test of bellman.howard_steps, on the lowest and highest change in the last step.
KERNEL howard_test(i64 count, const float* lowest, const float* highest, double beta,
                   double tolerance, const float* value, const int* status, float* kept,
                   int* next_status) {
    const i64 i = item();
    if (i >= count) return;
    const double low = *lowest, high = *highest, common = beta != 0 ? (low + high) / 2 : 0.0;
    const bool is_close = high - common <= tolerance && common - low <= tolerance;
    const bool stops = *status == RUNNING && (is_close || !(high - low < 1e6));
    if (stops) kept[i] = value[i] + (float)(common * beta / (1 - beta));
    if (i == 0) *next_status = stops ? CONVERGED : *status;
}

// Half a step of BiCGSTAB, whose length is alpha or omega. `image` is (I - M) `direction`.
KERNEL bicgstab_move(i64 count, const double* numerator, const double* denominator,
                     const double* direction, const double* image, const double* residual,
                     double* x, double* next_residual) {
    const i64 i = item();
    if (i >= count) return;
    const double length = *numerator / *denominator;
    x[i] += length * direction[i];
    next_residual[i] = residual[i] - length * image[i];
}

// The method has broken down if rho is rounding error or NaN.
KERNEL bicgstab_test(i64 count, const double* rho, const double* squared_norm,
                     const double* threshold, const double* x, const int* status, double* kept,
                     int* next_status) {
    const i64 i = item();
    if (i >= count) return;
    const int now = !(fabs(*rho) > 1e-31) ? FAILED : *squared_norm < *threshold ? CONVERGED : RUNNING;
    if (*status == RUNNING && now == CONVERGED) kept[i] = x[i];
    if (i == 0) *next_status = *status == RUNNING ? now : *status;
}

KERNEL bicgstab_direction(i64 count, const double* rho, const double* next_rho,
                          const double* r_hat_v, const double* t_s, const double* t_t,
                          const double* r, const double* v, double* p) {
    const i64 i = item();
    if (i >= count) return;
    const double alpha = *rho / *r_hat_v, omega = *t_s / *t_t;
    p[i] = r[i] + *next_rho / *rho * (alpha / omega) * (p[i] - omega * v[i]);
}
