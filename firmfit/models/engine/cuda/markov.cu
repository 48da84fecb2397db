// Kernels that move values back and firms forward along a policy. Arrays are (shock, node).

template <typename Real>
__device__ void mix(i64 count, i64 rows, i64 points, i64 columns, const Real* matrix,
                    const Real* values, Real* out) {
    const i64 i = item();
    if (i >= count) return;
    const i64 line = i / columns;
    const Real* weights = matrix + line % rows * points;
    const Real* column = values + line / rows * points * columns + i % columns;
    Real sum = 0;
    for (i64 j = 0; j < points; ++j) sum += weights[j] * column[j * columns];
    out[i] = sum;
}

KERNEL mix_double(i64 count, i64 rows, i64 points, i64 columns, const double* matrix,
                  const double* values, double* out) {
    mix(count, rows, points, columns, matrix, values, out);
}

KERNEL mix_single(i64 count, i64 rows, i64 points, i64 columns, const float* matrix,
                  const float* values, float* out) {
    mix(count, rows, points, columns, matrix, values, out);
}

// `step` is 0 where all states share one factor, and 1 where each has its own.
template <typename Real, typename Expected>
__device__ void follow(i64 count, i64 nodes, i64 step, const Real* base, const Real* factor,
                       const Expected* expected, const int* successor, Real* out) {
    const i64 i = item();
    if (i < count) out[i] = base[i] + factor[i * step] * expected[i - i % nodes + successor[i]];
}

KERNEL follow_double(i64 count, i64 nodes, i64 step, const double* base, const double* factor,
                     const double* expected, const int* successor, double* out) {
    follow(count, nodes, step, base, factor, expected, successor, out);
}

KERNEL follow_single(i64 count, i64 nodes, i64 step, const float* base, const float* factor,
                     const float* expected, const int* successor, float* out) {
    follow(count, nodes, step, base, factor, expected, successor, out);
}

KERNEL follow_mixed(i64 count, i64 nodes, i64 step, const double* base, const double* factor,
                    const float* expected, const int* successor, double* out) {
    follow(count, nodes, step, base, factor, expected, successor, out);
}

// Each state adds up its own arrivals, in a fixed order. Scattering with atomic additions would
// round differently from run to run.
KERNEL spread(i64 count, const double* mass, const i64* sources, const i64* starts, double* out) {
    const i64 i = item();
    if (i >= count) return;
    double sum = 0;
    for (i64 n = starts[i]; n < starts[i + 1]; ++n) sum += mass[sources[n]];
    out[i] = sum;
}

// Threads that meet at a node all write the same value.
KERNEL mark(i64 count, const int* successor, bool* chosen) {
    const i64 i = item();
    if (i < count) chosen[successor[i]] = true;
}

KERNEL restrict_to(i64 count, i64 kept, i64 width, const double* latest, const double* old,
                   const int* successor, const i64* nodes, const int* rank, double unit,
                   float* change, int* among) {
    const i64 i = item();
    if (i >= count) return;
    const i64 state = i / kept * width + nodes[i % kept];
    change[i] = latest[state] > -INF ? (float)((latest[state] - old[state]) / unit) : 0.0f;
    among[i] = rank[successor[state]];
}

// A NaN stays, so that it cannot pass for convergence.
__device__ inline double larger(double most, double x) { return x > most || x != x ? x : most; }

// Each thread sums up every count-th state.
KERNEL largest_gap(i64 count, i64 states, const double* latest, const double* old, double* gaps,
                   double* sizes, i64* losses) {
    const i64 i = item();
    if (i >= count) return;
    double gap = 0, size = 0;
    i64 lost = 0;
    for (i64 state = i; state < states; state += count) {
        if (latest[state] == -INF) {
            ++lost;
        } else {
            gap = larger(gap, fabs(latest[state] - old[state]));
            size = larger(size, fabs(latest[state]));
        }
    }
    gaps[i] = gap;
    sizes[i] = size;
    losses[i] = lost;
}

// A thread for each firm.
KERNEL walk(i64 count, i64 years, i64 nodes, i64 dimensions, i64 widest, const int* successor,
            const double* cumulative, const i64* shape, const double* draws, const i64* fresh,
            i64* path) {
    const i64 firm = item();
    if (firm >= count) return;
    i64 shock = 0, node = 0;
    for (i64 at = firm * years; at < (firm + 1) * years; ++at) {
        if (fresh[at] >= 0) {
            shock = fresh[at] / nodes;
            node = fresh[at] % nodes;
        } else {
            node = successor[shock * nodes + node];
            i64 rest = shock, stride = 1;
            shock = 0;
            for (i64 d = dimensions - 1; d >= 0; --d) {
                const double* row = cumulative + (d * widest + rest % shape[d]) * widest;
                const double draw = draws[at * dimensions + d];
                shock += stride * leading(shape[d] - 1, [=](i64 to) { return row[to] <= draw; });
                stride *= shape[d];
                rest /= shape[d];
            }
        }
        path[at] = shock * nodes + node;
    }
}
