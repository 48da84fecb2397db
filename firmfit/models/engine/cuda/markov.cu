// Kernels for a given policy: the twins of cpu/markov.py. Arrays are (shock, node).

template <typename Real>
__device__ void apply_matrix(i64 count, i64 rows, i64 points, i64 columns, const Real* matrix,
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

KERNEL apply_matrix_double(i64 count, i64 rows, i64 points, i64 columns, const double* matrix,
                           const double* values, double* out) {
    apply_matrix(count, rows, points, columns, matrix, values, out);
}

KERNEL apply_matrix_single(i64 count, i64 rows, i64 points, i64 columns, const float* matrix,
                           const float* values, float* out) {
    apply_matrix(count, rows, points, columns, matrix, values, out);
}

// `step` is 0 where all states share one discount factor, and 1 where each has its own.
template <typename Real, typename Expected>
__device__ void policy_step(i64 count, i64 nodes, i64 step, const Real* flow, const Real* discount,
                            const Expected* expected, const int* successor, Real* out) {
    const i64 i = item();
    if (i < count) out[i] = flow[i] + discount[i * step] * expected[i - i % nodes + successor[i]];
}

KERNEL policy_step_double(i64 count, i64 nodes, i64 step, const double* flow,
                          const double* discount, const double* expected, const int* successor,
                          double* out) {
    policy_step(count, nodes, step, flow, discount, expected, successor, out);
}

KERNEL policy_step_single(i64 count, i64 nodes, i64 step, const float* flow, const float* discount,
                          const float* expected, const int* successor, float* out) {
    policy_step(count, nodes, step, flow, discount, expected, successor, out);
}

KERNEL policy_step_mixed(i64 count, i64 nodes, i64 step, const double* flow, const double* discount,
                         const float* expected, const int* successor, double* out) {
    policy_step(count, nodes, step, flow, discount, expected, successor, out);
}

// Each state adds up its own arrivals, in a fixed order. Scattering with atomic additions would
// round differently from run to run.
KERNEL move_mass(i64 count, const double* mass, const i64* sources, const i64* starts,
                 double* out) {
    const i64 i = item();
    if (i >= count) return;
    double sum = 0;
    for (i64 n = starts[i]; n < starts[i + 1]; ++n) sum += mass[sources[n]];
    out[i] = sum;
}

// Threads that meet at a node all write the same value.
KERNEL mark_successors(i64 count, const int* successor, bool* is_chosen) {
    const i64 i = item();
    if (i < count) is_chosen[successor[i]] = true;
}

KERNEL restrict_to(i64 count, i64 chosen_nodes, i64 width, const double* latest, const double* old,
                   const int* successor, const i64* nodes, const int* rank, double scale,
                   float* change, int* next_rank) {
    const i64 i = item();
    if (i >= count) return;
    const i64 state = i / chosen_nodes * width + nodes[i % chosen_nodes];
    change[i] = latest[state] > -INF ? (float)((latest[state] - old[state]) / scale) : 0.0f;
    next_rank[i] = rank[successor[state]];
}

// A NaN stays, so that it cannot pass for convergence.
__device__ inline double larger(double maximum, double x) {
    return x > maximum || x != x ? x : maximum;
}

// Each thread sums up every count-th state.
KERNEL bellman_residual(i64 count, i64 states, const double* latest, const double* old,
                        double* residuals, double* sizes, i64* infeasible_counts) {
    const i64 i = item();
    if (i >= count) return;
    double residual = 0, size = 0;
    i64 infeasible = 0;
    for (i64 state = i; state < states; state += count) {
        if (latest[state] == -INF) {
            ++infeasible;
        } else {
            residual = larger(residual, fabs(latest[state] - old[state]));
            size = larger(size, fabs(latest[state]));
        }
    }
    residuals[i] = residual;
    sizes[i] = size;
    infeasible_counts[i] = infeasible;
}

// A thread for each firm.
KERNEL simulate_paths(i64 count, i64 years, i64 nodes, i64 dimensions, i64 widest,
                      const int* successor, const double* cumulative, const i64* shape,
                      const double* draws, const i64* initial, i64* path) {
    const i64 firm = item();
    if (firm >= count) return;
    i64 shock = 0, node = 0;
    for (i64 at = firm * years; at < (firm + 1) * years; ++at) {
        if (initial[at] >= 0) {
            shock = initial[at] / nodes;
            node = initial[at] % nodes;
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

// A thread for each state.
KERNEL logit(i64 count, const int* starts, const double* values, const double* scale,
             double* value, double* probability) {
    const i64 i = item();
    if (i >= count) return;
    double best = -INF, total = 0;
    for (i64 n = starts[i]; n < starts[i + 1]; ++n) best = values[n] > best ? values[n] : best;
    for (i64 n = starts[i]; n < starts[i + 1]; ++n) {
        probability[n] = values[n] < best ? exp((values[n] - best) / scale[i]) : 1.0;
        total += probability[n];
    }
    for (i64 n = starts[i]; n < starts[i + 1]; ++n) probability[n] /= total;
    value[i] = best + scale[i] * log(total);
}
