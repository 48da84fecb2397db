// Expectations for a state that may land between the points of its grid. cpu/linear.py defines
// them. Each thread adds up its own terms, in the CPU's order.

// A thread for each (shock, choice).
KERNEL expect_linear(i64 count, i64 choices, i64 shocks, i64 points, const double* chance,
                     const double* z, const double* knots, const double* values,
                     const double* kept, const double* output, const double* costs,
                     double of_profit, double of_loss, double* out) {
    const i64 i = item();
    if (i >= count) return;
    chance += i / choices * shocks;
    const i64 last = points - 1;
    double sum = 0;
    for (i64 to = 0; to < shocks; ++to) {
        const double *x = knots + to * points, *y = values + to * points;
        const double income = z[to] * output[i] - costs[i];
        const double worth = kept[i] + (income > 0 ? of_profit : of_loss) * income;
        double later;
        if (worth < x[0]) {
            later = y[0];
        } else if (worth >= x[last]) {
            later = y[last];
        } else {  // A NaN comes here too, and stays one.
            const i64 at = leading(last - 1, [=](i64 n) { return x[n + 1] <= worth; });
            later = (y[at + 1] - y[at]) / (x[at + 1] - x[at]) * (worth - x[at]) + y[at];
        }
        sum += chance[to] * later;
    }
    out[i] = sum;
}

// A thread for each column of `weights`.
KERNEL gather(i64 count, i64 terms, const double* weights, const int* places,
              const double* values, double* out) {
    const i64 i = item();
    if (i >= count) return;
    double sum = 0;
    for (i64 at = i; at < terms * count; at += count) sum += weights[at] * values[places[at]];
    out[i] = sum;
}
