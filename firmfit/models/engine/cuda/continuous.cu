// Choices between grid points: the search of cpu/continuous.py, with a thread for each state.
// That file explains the method, and the functions here have the names of their twins there.

#define PENALTY 1e200
#define INFEASIBLE (-1e100)
#define PRECISION 1e-7
#define MAX_STEPS 60
#define ROUNDING 1e-14
#define MAX_PRICE 10.0

template <typename T>
__device__ inline T min_of(T a, T b) {
    return b < a ? b : a;
}
template <typename T>
__device__ inline T max_of(T a, T b) {
    return b > a ? b : a;
}

// The coefficients of t, t^2 and t^3.
struct Cubic {
    double a, b, c;
    __device__ double rise(double t) const { return t * (a + t * (b + t * c)); }
    __device__ double derivative(double t) const { return a + t * (2 * b + 3 * t * c); }
    __device__ double argmax() const {
        const double root = sqrt(max_of(b * b - 3 * c * a, 0.0));
        return root > b ? a / (root - b) : 0.0;
    }
    __device__ double solve(double target) const {
        const double whole = a + b + c;
        double low = 0, high = 1, t = min_of(max_of(target / whole, 0.0), 1.0);
        for (int n = 0; n < MAX_STEPS; ++n) {
            const double error = rise(t) - target, step = error / derivative(t);
            (error * whole > 0 ? high : low) = t;
            if (fabs(step) < PRECISION) return min_of(max_of(t - step, 0.0), 1.0);
            t = low < t - step && t - step < high ? t - step : (low + high) / 2;
        }
        return t;
    }
};

__device__ inline Cubic hermite(double here, double there, double d0, double d1) {
    const double rise = there - here;
    return {d0, 3 * rise - 2 * d0 - d1, d0 + d1 - 2 * rise};
}

__device__ inline Cubic shape_preserving(Cubic flows, double gain, double d0, double d1) {
    const double spent = -(flows.a + flows.b + flows.c);
    const double price = spent != 0 ? min_of(max_of(gain / spent, 0.0), MAX_PRICE) : 0.0;
    const double secant = gain - price * spent;
    const double start = d0 + price * flows.a - secant;
    const double end = secant - d1 - price * flows.derivative(1);
    auto limited = [=](double one, double other) {
        return start * end <= 0 ? 0.0 : min_of(max_of(one, -2 * fabs(other)), 2 * fabs(other));
    };
    return hermite(0, gain, d0 + (limited(start, end) - start),
                   d1 + end - limited(end, start));
}

struct Payoff {
    double value, price, curvature;  // `price` is the derivative
};

// A concave piece of the payout. `terms` are those of a Regime.
struct PayoutPiece {
    const double *terms, *table;
    i64 knots;
    __device__ double kink() const { return terms[6]; }
    __device__ Payoff at(double flow, bool above) const {
        const double fixed = terms[0], linear = terms[1], quadratic = terms[2];
        const double tax = terms[4], tax_rise = terms[5];
        double active = 1;
        if (above && terms[7] != 0) flow = kink(), above = false, active = 0;
        if (knots) {
            const double *flows = table, *values = table + knots;
            const i64 low = leading(knots - 2, [=](i64 n) { return flows[n + 1] < flow; });
            const double slope = (values[low + 1] - values[low]) / (flows[low + 1] - flows[low]);
            return {values[low] + slope * (flow - flows[low]), active * slope, 0};
        }
        if (above) {
            if (tax_rise == INF || tax == 0) return {(1 - tax) * flow, 1 - tax, 0};
            const double decay = expm1(-tax_rise * flow),
                         payoff = flow - tax * (flow + decay / tax_rise);
            return {payoff, 1 + tax * decay, -tax * tax_rise * (1 + decay)};
        }
        if (terms[3] != 0) {
            const double need = fixed - flow, net_share = 1 - linear;
            const double root = sqrt(max_of(net_share * net_share - 4 * quadratic * need, 1e-30));
            const double curvature = -active * 2 * quadratic / (root * root * root);
            return {-2 * need / (net_share + root), active / root, curvature};
        }
        const double price = 1 + linear - quadratic * flow;
        return {price * flow - fixed, active * (price - quadratic * flow), -active * 2 * quadratic};
    }
};

struct CellOptimum {
    double t, flow, payoff;
};

__device__ CellOptimum maximise_in_cell(double start, Cubic flows, Cubic gains, bool rises,
                                        double floor, PayoutPiece payout) {
    const double kink = payout.kink();
    double low = 0, high = 1, last = start + flows.a + flows.b + flows.c;
    if (last < floor) high = flows.solve(floor - start), last = floor;
    bool above = start > kink || (start == kink && last >= kink);
    if ((start - kink) * (last - kink) < 0) {
        const double t = min_of(flows.solve(kink - start), high);
        const double d_flow = flows.derivative(t), d_gain = gains.derivative(t);
        const Payoff before = payout.at(kink, above);
        if (before.price * d_flow + d_gain < 0) high = t, last = kink;
        else if (payout.at(kink, !above).price * d_flow + d_gain <= 0)
            return {t, kink, before.value};
        else low = t, above = !above;
    }
    Payoff payoff = payout.at(last, above);
    const double price = payoff.price;
    if (last == floor && price * flows.derivative(high) + gains.derivative(high) >= 0)
        return {high, last, payoff.value};
    if (low == 0 && !rises) return {0, start, -INF};
    const Cubic linear{price * flows.a + gains.a, price * flows.b + gains.b,
                       price * flows.c + gains.c};
    double t = linear.argmax();
    if (!(low < t && t < high)) t = (low + high) / 2;
    for (int n = 0; n < MAX_STEPS; ++n) {
        const double flow = start + flows.rise(t), d_flow = flows.derivative(t);
        payoff = payout.at(flow, above);
        const double d_objective = payoff.price * d_flow + gains.derivative(t);
        double curvature =
            payoff.price * (2 * flows.b + 6 * t * flows.c) + 2 * gains.b + 6 * t * gains.c;
        curvature += payoff.curvature * d_flow * d_flow;
        (d_objective > 0 ? low : high) = t;
        const double step = d_objective / curvature;
        if (fabs(step) < PRECISION && curvature < 0)
            return {t - step, flow - step * d_flow,
                    payoff.value - step * payoff.price * d_flow};
        if (high - low < PRECISION * PRECISION) break;
        t = low < t - step && t - step < high ? t - step : (low + high) / 2;
    }
    const double flow = start + flows.rise(t);
    return {t, flow, payout.at(flow, above).value};
}

// A line of the outer axis, or with t > 0 a blend of those around position m + t.
struct Line {
    i64 m, first;
    double t, weights[4];
};
struct Point {
    double value, flow, future;
};
struct LineOptimum {
    double value, x, flow;
};

// One state's problem. The arrays start at its own rows.
struct State {
    const double *cost, *outer_cost, *joint, *continuation;
    const int* feasible;
    i64 points, low, high, first, last;
    bool inner_is_linear, outer_is_linear;
    double resources, floor;
    PayoutPiece payout;

    __device__ double entry(const double* table, const Line& line, i64 n, i64 part) const {
        const double* column = table + 2 * n + part;
        const i64 step = 2 * points;
        if (line.t == 0) return column[line.m * step];
        if (line.first >= 0) {
            const double *near = column + line.first * step, *w = line.weights;
            double cubic = w[0] * near[0] + w[1] * near[step];
            cubic += w[2] * near[2 * step] + w[3] * near[3 * step];
            if (fabs(cubic) < INF) return cubic;
        }
        return (1 - line.t) * column[line.m * step] + line.t * column[(line.m + 1) * step];
    }

    __device__ Point objective_at(double cash, const Line& line, i64 n) const {
        const double flow = cash - cost[2 * n] - entry(joint, line, n, 0);
        const double future = entry(continuation, line, n, 0);
        if (!(flow > -INF && future > -INF)) return {-INF, flow, future};
        if (flow < floor) return {PENALTY * (flow - floor), flow, future};
        return {payout.at(flow, flow >= payout.kink()).value + future, flow, future};
    }

    __device__ LineOptimum maximise_on_line(double cash, const Line& line, double guess) const {
        const i64 from = max_of(low, (i64)feasible[2 * line.m]),
                  to = min_of(high, (i64)feasible[2 * line.m + 1]);
        if (from > to) return {-INF, guess, 0};
        const i64 start = min_of(max_of((i64)(guess + 0.5), from), to);
        const Point infeasible{-INF, 0, 0};
        auto point = [&](i64 n) {
            return from <= n && n <= to ? objective_at(cash, line, n) : infeasible;
        };
        i64 n = start;
        Point here = point(n);
        for (i64 tried = 1; here.value == -INF; ++tried) {
            if (tried > 2 * max_of(start - from, to - start)) return {-INF, guess, 0};
            n = start + (tried + 1) / 2 * (tried % 2 ? 1 : -1);
            here = point(n);
        }
        Point up = point(n + 1), down = infeasible;
        if (up.value > here.value)
            while (up.value > here.value) down = here, here = up, up = point(++n + 1);
        else
            while ((down = point(n - 1)).value >= here.value) up = here, here = down, --n;
        if (here.value < INFEASIBLE) return {here.value, (double)n, here.flow};
        const double flow = here.flow, kink = payout.kink();
        const double d_outlay = cost[2 * n + 1] + entry(joint, line, n, 1);
        const double d_future = entry(continuation, line, n, 1);
        for (int side = 1; side >= -1; side -= 2) {
            const Point there = side > 0 ? up : down;
            if (there.value == -INF || (flow == floor && there.flow < floor)) continue;
            const bool above = flow > kink || (flow == kink && there.flow >= flow);
            const double price = payout.at(flow, above).price;
            const bool may_turn = price * (there.flow - flow) + there.future - here.future > 0;
            if (side * (d_future - price * d_outlay) <= 0 && !may_turn) continue;
            const double step = inner_is_linear ? there.flow - flow : side;
            const double d_outlay_end = cost[2 * (n + side) + 1] + entry(joint, line, n + side, 1);
            const double d_future_end = entry(continuation, line, n + side, 1);
            const Cubic flows = hermite(flow, there.flow, -step * d_outlay, -step * d_outlay_end);
            const Cubic gains = shape_preserving(flows, there.future - here.future,
                                                   step * d_future, step * d_future_end);
            const bool rises = price * flows.a + gains.a > 0;
            const CellOptimum in_cell = maximise_in_cell(flow, flows, gains, rises, floor, payout);
            const double best = in_cell.payoff + here.future + gains.rise(in_cell.t);
            if (best > here.value) return {best, (double)n + side * in_cell.t, in_cell.flow};
        }
        return {here.value, (double)n, flow};
    }

    __device__ LineOptimum maximise_on_grid_line(i64 m, double guess) const {
        if (m < first || m > last) return {-INF, guess, 0};
        return maximise_on_line(resources - outer_cost[2 * m], {m, -1, 0, {}}, guess);
    }

    struct Secant {
        double slope, width;
    };

    __device__ Secant secant(i64 m, i64 to, LineOptimum one, LineOptimum other) const {
        if (other.value < INFEASIBLE) return {0, 0};
        if (!outer_is_linear) return {other.value - one.value, 1};
        const double middle = (one.x + other.x) / 2;
        const i64 n = (i64)middle;
        auto apart = [&](i64 at) {
            return fabs(joint[2 * (m * points + at)] - joint[2 * (to * points + at)]);
        };
        double width = apart(n);
        if (middle > (double)n) width += (middle - (double)n) * (apart(n + 1) - width);
        return {width > 0 ? (other.value - one.value) / width : 0, width};
    }

    // `y` is the outer position to start from, and then the best one. `min_flow` and `max_flow`
    // become the lowest and highest flow on the lines that were tried.
    __device__ LineOptimum maximise_across_lines(double x, double& y, double& min_flow,
                                                 double& max_flow) const {
        min_flow = INF, max_flow = -INF;
        auto on_line = [&](i64 m, double guess) {
            const LineOptimum line = maximise_on_grid_line(m, guess);
            if (line.value > -INF)
                min_flow = min_of(min_flow, line.flow), max_flow = max_of(max_flow, line.flow);
            return line;
        };
        i64 m = min_of(max_of((i64)(y + 0.5), first), last);
        LineOptimum here = on_line(m, x), up = on_line(m + 1, here.x), down{-INF, x, 0};
        if (up.value > here.value)
            while (up.value > here.value)
                down = here, here = up, up = on_line(++m + 1, here.x);
        else
            while ((down = on_line(m - 1, here.x)).value >= here.value && m > first)
                up = here, here = down, --m;
        y = (double)m;
        if (here.value < INFEASIBLE) {
            min_flow = -INF, max_flow = INF;
            return {-INF, here.x, 0};
        }
        Secant ahead = secant(m, m + 1, here, up), behind = secant(m, m - 1, here, down);
        int side = 1;
        if (ahead.width == 0 ||
            (behind.width > 0 && ahead.slope * behind.width < behind.slope * ahead.width)) {
            const Secant previous = ahead;
            side = -1, up = down, ahead = behind, behind = previous;
        }
        const double slope = ahead.slope, width = ahead.width;
        if (width == 0) return here;
        const Secant beyond = secant(m + side, m + 2 * side, up, on_line(m + 2 * side, up.x));
        double near = behind.width > 0 ? (slope + behind.slope) / (behind.width + width) : 0.0;
        const double far =
            beyond.width > 0 ? (beyond.slope - slope) / (width + beyond.width) : near;
        if (!(behind.width > 0)) near = far;
        const double d0 = (slope - min_of(max_of(near, 2 * far), 0.0) * width) * width;
        const double d1 = (slope + min_of(max_of(far, 2 * near), 0.0) * width) * width;
        if (d0 <= 0) return here;
        const Cubic cubic = hermite(here.value, up.value, d0, d1);
        const double t = min_of(cubic.argmax(), 1.0);
        y += side * t;
        return {here.value + cubic.rise(t), here.x + t * (up.x - here.x),
                here.flow + t * (up.flow - here.flow)};
    }

    __device__ LineOptimum refine_between_lines(double x, double y) const {
        const i64 m = (i64)y;
        const i64 from =
            outer_is_linear || last - first < 3 ? -1 : min_of(max_of(m - 1, first), last - 3);
        const double t = y - (double)m, u = y - (double)from, a = u - 1, b = u - 2, c = u - 3;
        const Line line{m, from, t, {-a * b * c / 6, u * b * c / 2, -u * a * c / 2, u * a * b / 6}};
        const double* at_m = outer_cost + 2 * m;
        const Cubic cubic = hermite(at_m[0], at_m[2], at_m[1], at_m[3]);
        return maximise_on_line(resources - at_m[0] - cubic.rise(t), line, x);
    }
};

// With `refine`, this is refine_between_lines, and the arguments after it are not used.
// `tried` gets each state's lowest flow (NaN if it is skipped), highest flow and value on the grid.
KERNEL local_search(i64 count, i64 nodes, i64 lines, i64 points, const double* resources,
                    const double* floors, const double* inner_cost, const int* inner_rows,
                    const int* inner_range, bool inner_is_linear, const double* outer_cost,
                    const int* outer_rows, const int* outer_range, bool outer_is_linear,
                    const int* joint_rows, const double* joint, const double* continuation,
                    const int* feasible, const double* terms, i64 knots, const double* table,
                    double* optimum, bool refine, const int* grid_choice, i64 inner_stride,
                    i64 outer_stride, double* tried) {
    const i64 i = item();
    if (i >= count) return;
    const i64 shock = i / nodes, row = inner_rows[i], outer_row = outer_rows[i];
    const State state{inner_cost + 2 * points * row,
                      outer_cost + 2 * lines * outer_row,
                      joint + 2 * lines * points * joint_rows[shock],
                      continuation + 2 * lines * points * shock,
                      feasible + 2 * lines * shock,
                      points,
                      inner_range[2 * row],
                      inner_range[2 * row + 1],
                      outer_range[2 * outer_row],
                      outer_range[2 * outer_row + 1],
                      inner_is_linear,
                      outer_is_linear,
                      resources[i],
                      floors[i],
                      {terms, table, knots}};
    double &value = optimum[i], &x = optimum[count + i], &y = optimum[2 * count + i],
           &flow = optimum[3 * count + i];
    if (refine) {
        if (value == -INF || y == (double)(i64)y) return;
        const LineOptimum refined = state.refine_between_lines(x, y);
        if (!(refined.value > INFEASIBLE)) return;
        x = refined.x, flow = refined.flow;
        if (x == (double)state.low) value = min_of(refined.value, value);
        return;
    }
    double &min_flow = tried[i], &max_flow = tried[count + i], &on_grid = tried[2 * count + i];
    if (state.floor == INF || state.low > state.high || state.first > state.last) {
        value = -INF, min_flow = NOT_A_NUMBER;
        return;
    }
    const i64 n = grid_choice[i] / inner_stride % points, m = grid_choice[i] / outer_stride % lines;
    on_grid = -INF;
    if (state.low <= n && n <= state.high && state.first <= m && m <= state.last)
        on_grid =
            state.objective_at(resources[i] - state.outer_cost[2 * m], {m, -1, 0, {}}, n).value;
    const bool starts_on_grid = x < 0;
    if (starts_on_grid) x = (double)n, y = (double)m;
    LineOptimum result = state.maximise_across_lines(x, y, min_flow, max_flow);
    if (!starts_on_grid && on_grid > max_of(result.value, INFEASIBLE))
        y = (double)m, result = state.maximise_across_lines((double)n, y, min_flow, max_flow);
    value = result.value, x = result.x, flow = result.flow;
}

// Where the payout is linear, a firm that differs only in cash takes the choice of the last one
// that kept its own, as on the CPU. This follows local_search, and updates `best`. Of each run of
// a shock's states with the same costs, the first one's thread does the whole run.
KERNEL reuse_choices(i64 count, i64 nodes, const double* resources, const double* floors,
                     const int* inner_rows, const int* outer_rows, const double* terms, i64 knots,
                     const double* tried, double* optimum, bool swapped, double* best) {
    const i64 first = item();
    if (first >= count) return;
    const i64 begin = first / nodes * nodes;
    auto is_skipped = [=](i64 i) { return tried[i] != tried[i]; };
    auto has_same_costs = [=](i64 i) {
        return inner_rows[i] == inner_rows[first] && outer_rows[i] == outer_rows[first];
    };
    if (is_skipped(first)) return;
    const double tax = terms[4], kink = terms[6];
    const bool linear_above = !knots && terms[7] == 0 && (tax == 0 || terms[5] == INF);
    const bool linear_below = !knots && terms[2] == 0 && terms[3] == 0;
    i64 end = first + 1;
    if (linear_above || linear_below) {
        i64 before = first - 1;
        while (before >= begin && is_skipped(before)) --before;
        if (before >= begin && has_same_costs(before)) return;
        end = begin + nodes;
    }
    double *value = optimum, *x = optimum + count, *y = x + count, *flow = y + count;
    for (i64 i = first, solved = -1; i < end; ++i) {
        if (is_skipped(i)) continue;
        if (!has_same_costs(i)) break;
        bool reuses = false;
        if (solved >= 0) {
            const double extra = resources[i] - resources[solved];
            const double lowest = min_of(tried[solved], tried[solved] + extra);
            const double highest = max_of(tried[count + solved], tried[count + solved] + extra);
            const bool above = lowest > kink;
            const double shifted = value[solved] + (above ? 1 - tax : 1 + terms[1]) * extra;
            reuses = lowest > floors[i] && (above ? linear_above : linear_below && highest < kink) &&
                     shifted >= tried[2 * count + i] - ROUNDING * fabs(shifted);
            if (reuses)
                value[i] = shifted, x[i] = x[solved], y[i] = y[solved],
                flow[i] = flow[solved] + extra;
        }
        if (!reuses) solved = tried[i] > floors[i] ? i : -1;
        if (value[i] > best[i])
            best[i] = value[i], best[(1 + swapped) * count + i] = x[i],
            best[(2 - swapped) * count + i] = y[i];
    }
}
