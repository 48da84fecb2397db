// The twins of cpu/interpolation.py. Each thread adds up its own terms, in the CPU's order.

// As np.interp does.
__device__ inline double piecewise_linear(double at, const double* x, const double* y, i64 points) {
    const i64 last = points - 1;
    if (at < x[0]) return y[0];
    if (at >= x[last]) return y[last];
    // A NaN comes here too, and stays one.
    const i64 segment = leading(last - 1, [=](i64 n) { return x[n + 1] <= at; });
    const double slope = (y[segment + 1] - y[segment]) / (x[segment + 1] - x[segment]);
    return slope * (at - x[segment]) + y[segment];
}

// A thread for each entry of `at`, which has `columns` in a row.
KERNEL interpolate_rows(i64 count, i64 columns, i64 points, const double* at, const double* knots,
                        const double* values, double* out) {
    const i64 i = item(), first = i / columns * points;
    if (i < count) out[i] = piecewise_linear(at[i], knots + first, values + first, points);
}

// A thread for each row.
KERNEL running_max(i64 count, i64 columns, double* x) {
    const i64 i = item();
    if (i >= count) return;
    for (i64 at = i * columns + 1; at < (i + 1) * columns; ++at) x[at] = larger(x[at - 1], x[at]);
}

// A thread for each (shock, choice).
KERNEL expect_interpolated(i64 count, i64 choices, i64 shocks, i64 points, const double* transition,
                           const double* z, const double* knots, const double* values,
                           const double* book_equity, const double* output, const double* costs,
                           double of_profit, double of_loss, double* out) {
    const i64 i = item();
    if (i >= count) return;
    transition += i / choices * shocks;
    double sum = 0;
    for (i64 to = 0; to < shocks; ++to) {
        const double *x = knots + to * points, *y = values + to * points;
        const double income = z[to] * output[i] - costs[i];
        const double worth = book_equity[i] + (income > 0 ? of_profit : of_loss) * income;
        sum += transition[to] * piecewise_linear(worth, x, y, points);
    }
    out[i] = sum;
}

// A thread for each column of `weights`.
KERNEL weighted_sum(i64 count, i64 terms, const double* weights, const int* indices,
                    const double* values, double* out) {
    const i64 i = item();
    if (i >= count) return;
    double sum = 0;
    for (i64 at = i; at < terms * count; at += count) sum += weights[at] * values[indices[at]];
    out[i] = sum;
}

__device__ double derivative_at(const double* line, const double* outlay, bool by_index, i64 last,
                                i64 n) {
    auto finite = [](double x) { return fabs(x) < INF; };
    if (!finite(line[n])) return 0;
    if (by_index && 2 <= n && n <= last - 2) {
        const double derivative =
            (8 * (line[n + 1] - line[n - 1]) - (line[n + 2] - line[n - 2])) / 12;
        if (finite(derivative)) return derivative;
    }
    i64 low = n, high = n;
    for (int round = 0; round < 2; ++round) {
        if (high - low < 2 && low > 0 && finite(line[low - 1]))
            low -= by_index || outlay[low - 1] != outlay[low];
        if (high - low < 2 && high < last && finite(line[high + 1]))
            high += by_index || outlay[high + 1] != outlay[high];
    }
    if (low == high) return 0;
    const double h0 = by_index ? 1 : outlay[low] - outlay[low + 1];
    const double first = (line[low + 1] - line[low]) / h0;
    if (high - low == 1) return first;
    const double h1 = by_index ? 1 : outlay[low + 1] - outlay[high];
    const double second = ((line[high] - line[low + 1]) / h1 - first) / (h0 + h1);
    if (n == low) return first - second * h0;
    return first + second * (n < high ? h0 : h0 + 2 * h1);
}

KERNEL with_derivatives(i64 count, i64 lines, i64 points, const double* values, bool by_index,
                        const double* outlays, const int* rows, double* out) {
    const i64 i = item();
    if (i >= count) return;
    const i64 n = i % points, line = i / points;
    const double* outlay =
        by_index ? outlays : outlays + (rows[line / lines] * lines + line % lines) * points;
    out[2 * i] = values[i];
    out[2 * i + 1] = derivative_at(values + i - n, outlay, by_index, points - 1, n);
}

// `step` is 0 where all states share one discount factor, and 1 where each has its own.
template <typename Real>
__device__ void lottery_step(i64 count, i64 nodes, i64 width, i64 step, const Real* flow,
                             const Real* discount, const Real* expected, const int* corner,
                             const Real* p_x, const Real* p_y, i64 dx, i64 dy, Real* out) {
    const i64 i = item();
    if (i >= count) return;
    const Real* at = expected + i / nodes * width + corner[i];
    const Real lower = at[0] + p_y[i] * (at[dy] - at[0]);
    const Real upper = at[dx] + p_y[i] * (at[dx + dy] - at[dx]);
    out[i] = flow[i] + discount[i * step] * (lower + p_x[i] * (upper - lower));
}

KERNEL lottery_step_double(i64 count, i64 nodes, i64 width, i64 step, const double* flow,
                           const double* discount, const double* expected, const int* corner,
                           const double* p_x, const double* p_y, i64 dx, i64 dy, double* out) {
    lottery_step(count, nodes, width, step, flow, discount, expected, corner, p_x, p_y, dx, dy,
                 out);
}

KERNEL lottery_step_single(i64 count, i64 nodes, i64 width, i64 step, const float* flow,
                           const float* discount, const float* expected, const int* corner,
                           const float* p_x, const float* p_y, i64 dx, i64 dy, float* out) {
    lottery_step(count, nodes, width, step, flow, discount, expected, corner, p_x, p_y, dx, dy,
                 out);
}

KERNEL sparse_product(i64 count, const int* starts, const int* columns, const double* entries,
                      const double* vector, double* out) {
    const i64 i = item();
    if (i >= count) return;
    double total = 0;
    for (i64 n = starts[i]; n < starts[i + 1]; ++n) total += entries[n] * vector[columns[n]];
    out[i] = total;
}
