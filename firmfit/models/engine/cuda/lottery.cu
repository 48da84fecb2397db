// Slopes of arrays, and lotteries over grid points: the twins of cpu/slopes.py and cpu/lottery.py.

__device__ double slope_at(const double* line, const double* place, bool even, i64 last, i64 n) {
    auto finite = [](double x) { return fabs(x) < INF; };
    if (!finite(line[n])) return 0;
    if (even && 2 <= n && n <= last - 2) {
        const double slope = (8 * (line[n + 1] - line[n - 1]) - (line[n + 2] - line[n - 2])) / 12;
        if (finite(slope)) return slope;
    }
    i64 low = n, high = n;
    for (int round = 0; round < 2; ++round) {
        if (high - low < 2 && low > 0 && finite(line[low - 1]))
            low -= even || place[low - 1] != place[low];
        if (high - low < 2 && high < last && finite(line[high + 1]))
            high += even || place[high + 1] != place[high];
    }
    if (low == high) return 0;
    const double near = even ? 1 : place[low] - place[low + 1];
    const double first = (line[low + 1] - line[low]) / near;
    if (high - low == 1) return first;
    const double far = even ? 1 : place[low + 1] - place[high];
    const double bend = ((line[high] - line[low + 1]) / far - first) / (near + far);
    return first + bend * (n == low ? -near : n < high ? near : near + 2 * far);
}

KERNEL with_slopes(i64 count, i64 lines, i64 points, const double* values, bool even,
                   const double* places, const int* rows, double* out) {
    const i64 i = item();
    if (i >= count) return;
    const i64 n = i % points, line = i / points;
    const double* place =
        even ? places : places + (rows[line / lines] * lines + line % lines) * points;
    out[2 * i] = values[i];
    out[2 * i + 1] = slope_at(values + i - n, place, even, points - 1, n);
}

// `step` is 0 where all states share one factor, and 1 where each has its own.
template <typename Real>
__device__ void follow_lottery(i64 count, i64 nodes, i64 width, i64 step, const Real* base,
                               const Real* factor, const Real* expected, const int* corner,
                               const Real* down, const Real* across, i64 below, i64 right,
                               Real* out) {
    const i64 i = item();
    if (i >= count) return;
    const Real* at = expected + i / nodes * width + corner[i];
    const Real near = at[0] + across[i] * (at[right] - at[0]);
    const Real far = at[below] + across[i] * (at[below + right] - at[below]);
    out[i] = base[i] + factor[i * step] * (near + down[i] * (far - near));
}

KERNEL lottery_double(i64 count, i64 nodes, i64 width, i64 step, const double* base,
                      const double* factor, const double* expected, const int* corner,
                      const double* down, const double* across, i64 below, i64 right, double* out) {
    follow_lottery(count, nodes, width, step, base, factor, expected, corner, down, across, below,
                   right, out);
}

KERNEL lottery_single(i64 count, i64 nodes, i64 width, i64 step, const float* base,
                      const float* factor, const float* expected, const int* corner,
                      const float* down, const float* across, i64 below, i64 right, float* out) {
    follow_lottery(count, nodes, width, step, base, factor, expected, corner, down, across, below,
                   right, out);
}

KERNEL sparse_product(i64 count, const int* starts, const int* columns, const double* entries,
                      const double* vector, double* out) {
    const i64 i = item();
    if (i >= count) return;
    double total = 0;
    for (i64 n = starts[i]; n < starts[i + 1]; ++n) total += entries[n] * vector[columns[n]];
    out[i] = total;
}
