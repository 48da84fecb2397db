// The firms of a solution with continuous choices: the twins of cells.py, interpolation.py and
// lottery_chain.py, which explain them. A grid with one axis has one row.

#define NOT_A_NUMBER __longlong_as_double(0x7ff8000000000000LL)
constexpr double TIE = 1e-12;

// The flat state on one side (0 below, 1 above) along an axis (0 is the last), or -1.
__device__ inline i64 grid_neighbour(i64 state, int axis, int side, i64 rows, i64 columns) {
    const i64 stride = axis ? columns : 1, length = axis ? rows : columns;
    const i64 index = state / stride % length;
    return side ? (index < length - 1 ? state + stride : -1) : (index > 0 ? state - stride : -1);
}

__device__ inline double share_on_one_side(double centre, double near, double opposite, double far) {
    if (near != near) near = opposite != opposite ? centre : 2 * centre - opposite;
    if ((centre > 0) == (near > 0)) return centre > 0 ? 1.0 : 0.0;
    if (centre == 0) centre = far != far ? -near : -fabs(2 * near - far);
    else if (near == 0) near = opposite != opposite ? -centre : -fabs(2 * centre - opposite);
    const double beyond = near / (near - centre);
    return centre > 0 ? 1 - beyond * beyond : beyond * beyond;
}

template <typename Value, typename Neighbour>
__device__ double share_in_cell(i64 point, double threshold, Value value, Neighbour neighbour) {
    auto excess = [=](i64 at) {
        if (at < 0 || !(fabs(value(at)) < INF)) return NOT_A_NUMBER;
        const double gap = value(at) - threshold;
        return fabs(gap) > TIE * fabs(threshold) ? gap : 0.0;
    };
    const double centre = excess(point);
    double total = 0, weight = 0;
    for (int axis = 0; axis < 2; ++axis) {
        const i64 below = neighbour(point, axis, 0), above = neighbour(point, axis, 1);
        const double lower = excess(below), upper = excess(above);
        const double lowest = excess(below >= 0 && centre == 0 ? neighbour(below, axis, 0) : -1);
        const double highest = excess(above >= 0 && centre == 0 ? neighbour(above, axis, 1) : -1);
        const double fall = (centre - lower) * (centre - lower);
        const double rise = (upper - centre) * (upper - centre);
        const double change = (fall != fall ? rise : fall) + (rise != rise ? fall : rise);
        if (change > 0) {
            const double share = share_on_one_side(centre, lower, upper, lowest) +
                                 share_on_one_side(centre, upper, lower, highest);
            total += change * share / 2;
            weight += change;
        }
    }
    if (weight > 0) return total / weight;
    return centre > 0 || value(point) == INF ? 1.0 : 0.0;
}

// A thread for each firm. firm_at[regime, flat state] is that firm, or -1.
KERNEL share_above(i64 count, i64 states, i64 rows, i64 columns, const double* values,
                   double threshold, const i64* flat_state, const i64* regime, const i64* firm_at,
                   double* shares) {
    const i64 i = item();
    if (i >= count) return;
    auto neighbour = [=](i64 firm, int axis, int side) {
        const i64 state = grid_neighbour(flat_state[firm], axis, side, rows, columns);
        return state < 0 ? state : firm_at[regime[firm] * states + state];
    };
    shares[i] = share_in_cell(i, threshold, [=](i64 firm) { return values[firm]; }, neighbour);
}

// A thread for each flat state. `values` is by (regime, state), and `shares` by (state, regime).
KERNEL regime_shares(i64 count, i64 regimes, i64 rows, i64 columns, const double* values,
                     const i64* best, double* shares) {
    const i64 i = item();
    if (i >= count) return;
    shares += i * regimes;
    auto neighbour = [=](i64 at, int axis, int side) {
        return grid_neighbour(at, axis, side, rows, columns);
    };
    bool on_border = false;
    for (int n = 0; n < 4; ++n) {
        const i64 other = neighbour(i, n / 2, n % 2);
        on_border |= other >= 0 && best[other] != best[i];
    }
    double total = 0;
    if (on_border) {
        for (i64 r = 0; r < regimes; ++r) shares[r] = values[r * count + i] > -INF ? 1.0 : 0.0;
        for (i64 earlier = 0; earlier < regimes; ++earlier) {
            for (i64 later = earlier + 1; later < regimes; ++later) {
                auto gain = [=](i64 at) {
                    const double from = values[earlier * count + at];
                    const double difference = values[later * count + at] - from;
                    return fabs(difference) < TIE * fabs(from) ? 0.0 : difference;
                };
                const double prefer_later = share_in_cell(i, 0.0, gain, neighbour);
                shares[later] *= prefer_later;
                shares[earlier] *= 1 - prefer_later;
            }
        }
        for (i64 r = 0; r < regimes; ++r) total += shares[r];
    }
    for (i64 r = 0; r < regimes; ++r) shares[r] = total > 0 ? shares[r] / total : r == best[i];
}

__device__ inline i64 clamped(i64 n, i64 low, i64 high) { return n < low ? low : n > high ? high : n; }

__device__ double interpolate_line(const double* line, i64 length, double position, bool linear) {
    if (length == 1) return line[0];
    const i64 below = (i64)position;
    if (position == (double)below) return line[below];
    const double low = line[below], high = line[below + 1];
    const double chord = low + (position - (double)below) * (high - low);
    if (linear || length < 4) return chord;
    const i64 first = clamped(below - 1, 0, length - 4);
    const double u = position - (double)first, a = u - 1, b = u - 2, c = u - 3;
    double cubic = a * b * (u * line[first + 3] - c * line[first]) / 6;
    cubic += u * c * (b * line[first + 1] - a * line[first + 2]) / 2;
    if (!(fabs(cubic) < INF)) return chord;
    const double least = low < high ? low : high, most = low < high ? high : low;
    return cubic < least ? least : cubic > most ? most : cubic;
}

KERNEL interpolate(i64 count, i64 xs, i64 ys, const double* tables, const i64* rows, const double* x,
                   const double* y, bool linear_in_y, double* out) {
    const i64 i = item();
    if (i >= count) return;
    const i64 lines = xs < 4 ? xs : 4, first = clamped((i64)x[i] - 1, 0, xs - lines);
    double near[4] = {};
    for (i64 n = 0; n < lines; ++n)
        near[n] = interpolate_line(tables + (rows[i] * xs + first + n) * ys, ys, y[i], linear_in_y);
    out[i] = interpolate_line(near, lines, x[i] - (double)first, false);
}

// A thread for each of the four corners of each firm's lottery.
KERNEL lottery_outcomes(i64 count, const int* corner, const double* p_x, const double* p_y,
                        i64 stride_x, i64 stride_y, i64* target, double* probability) {
    const i64 i = item();
    if (i >= count) return;
    const i64 firm = i / 4, up_x = i / 2 % 2, up_y = i % 2;
    target[i] = corner[firm] + up_x * stride_x + up_y * stride_y;
    probability[i] = (up_x ? p_x[firm] : 1 - p_x[firm]) * (up_y ? p_y[firm] : 1 - p_y[firm]);
}

// A thread for each outcome. Those that meet at a node all write the same value.
KERNEL mark_outcomes(i64 count, const i64* node, const i64* target, const double* probability,
                     const bool* is_visited, bool* is_reached) {
    const i64 i = item();
    if (i < count && probability[i] > 0 && is_visited[node[i / 4]]) is_reached[target[i]] = true;
}

// A thread for each simulated firm. `draws` is by (year, firm, 3).
KERNEL simulate_lotteries(i64 count, i64 years, i64 nodes, const i64* start, const i64* shock,
                          const double* draws, const int* first, const double* share,
                          const int* corner, const double* p_x, const double* p_y, i64 stride_x,
                          i64 stride_y, const i64* rank, i64* path) {
    const i64 firm = item();
    if (firm >= count) return;
    i64 node = start[firm] % nodes;
    for (i64 year = 0; year < years; ++year) {
        const double* u = draws + 3 * (year * count + firm);
        const i64 at = nodes * shock[firm * years + year] + node;
        i64 state = first[at];
        for (double rest = u[0]; rest >= share[state] && state + 1 < first[at + 1];)
            rest -= share[state++];
        path[firm * years + year] = state;
        node = rank[corner[state] + stride_x * (u[1] < p_x[state]) + stride_y * (u[2] < p_y[state])];
    }
}
