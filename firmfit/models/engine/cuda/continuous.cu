// Choices between grid points: the search of cpu/continuous.py, with a thread for each state.
// That file explains the method, and the functions here have the names of their twins there.

#define SHORTFALL 1e200
#define INFEASIBLE (-1e100)
#define PRECISION 1e-7
#define MAX_STEPS 60
#define DEAREST 10.0

template <typename T>
__device__ inline T least(T a, T b) {
    return b < a ? b : a;
}
template <typename T>
__device__ inline T most(T a, T b) {
    return b > a ? b : a;
}

// The coefficients of t, t^2 and t^3.
struct Cubic {
    double a, b, c;
    __device__ double rise(double t) const { return t * (a + t * (b + t * c)); }
    __device__ double tangent(double t) const { return a + t * (2 * b + 3 * t * c); }
    __device__ double peak() const {
        const double root = sqrt(most(b * b - 3 * c * a, 0.0));
        return root > b ? a / (root - b) : 0.0;
    }
    __device__ double crossing(double wanted) const {
        const double whole = a + b + c;
        double low = 0, high = 1, t = least(most(wanted / whole, 0.0), 1.0);
        for (int n = 0; n < MAX_STEPS; ++n) {
            const double miss = rise(t) - wanted, step = miss / tangent(t);
            (miss * whole > 0 ? high : low) = t;
            if (fabs(step) < PRECISION) return least(most(t - step, 0.0), 1.0);
            t = low < t - step && t - step < high ? t - step : (low + high) / 2;
        }
        return t;
    }
};

__device__ inline Cubic hermite(double here, double there, double leaving, double arriving) {
    const double rise = there - here;
    return {leaving, 3 * rise - 2 * leaving - arriving, leaving + arriving - 2 * rise};
}

__device__ inline Cubic without_inflection(Cubic flows, double gain, double leaving,
                                           double arriving) {
    const double spent = -(flows.a + flows.b + flows.c);
    const double price = spent != 0 ? least(most(gain / spent, 0.0), DEAREST) : 0.0;
    const double secant = gain - price * spent;
    const double start = leaving + price * flows.a - secant;
    const double end = secant - arriving - price * flows.tangent(1);
    auto limited = [=](double own, double other) {
        return start * end <= 0 ? 0.0 : least(most(own, -2 * fabs(other)), 2 * fabs(other));
    };
    return hermite(0, gain, leaving + (limited(start, end) - start),
                   arriving + end - limited(end, start));
}

struct Paid {
    double value, slope, bend;
};

// A concave piece of the payout. `terms` are those of a Regime.
struct Piece {
    const double *terms, *table;
    i64 knots;
    __device__ double kink() const { return terms[6]; }
    __device__ Paid at(double flow, bool above) const {
        const double fixed = terms[0], linear = terms[1], quadratic = terms[2];
        const double tax = terms[4], tax_rise = terms[5];
        double moving = 1;
        if (above && terms[7] != 0) flow = kink(), above = false, moving = 0;
        if (knots) {
            const double *flows = table, *values = table + knots;
            const i64 low = leading(knots - 2, [=](i64 n) { return flows[n + 1] < flow; });
            const double slope = (values[low + 1] - values[low]) / (flows[low + 1] - flows[low]);
            return {values[low] + slope * (flow - flows[low]), moving * slope, 0};
        }
        if (above) {
            if (tax_rise == INF || tax == 0) return {(1 - tax) * flow, 1 - tax, 0};
            const double fall = expm1(-tax_rise * flow),
                         paid = flow - tax * (flow + fall / tax_rise);
            return {paid, 1 + tax * fall, -tax * tax_rise * (1 + fall)};
        }
        if (terms[3] != 0) {
            const double need = fixed - flow, kept = 1 - linear;
            const double root = sqrt(most(kept * kept - 4 * quadratic * need, 1e-30));
            const double bend = -moving * 2 * quadratic / (root * root * root);
            return {-2 * need / (kept + root), moving / root, bend};
        }
        const double price = 1 + linear - quadratic * flow;
        return {price * flow - fixed, moving * (price - quadratic * flow), -moving * 2 * quadratic};
    }
};

struct InCell {
    double t, flow, paid;
};

__device__ InCell in_cell(double start, Cubic flows, Cubic gains, bool rises, double floor,
                          Piece payout) {
    const double kink = payout.kink();
    double low = 0, high = 1, last = start + flows.a + flows.b + flows.c;
    if (last < floor) high = flows.crossing(floor - start), last = floor;
    bool above = start > kink || (start == kink && last >= kink);
    if ((start - kink) * (last - kink) < 0) {
        const double t = least(flows.crossing(kink - start), high);
        const double flow_slope = flows.tangent(t), gain_slope = gains.tangent(t);
        const Paid before = payout.at(kink, above);
        if (before.slope * flow_slope + gain_slope < 0) high = t, last = kink;
        else if (payout.at(kink, !above).slope * flow_slope + gain_slope <= 0)
            return {t, kink, before.value};
        else low = t, above = !above;
    }
    Paid paid = payout.at(last, above);
    const double price = paid.slope;
    if (last == floor && price * flows.tangent(high) + gains.tangent(high) >= 0)
        return {high, last, paid.value};
    if (low == 0 && !rises) return {0, start, -INF};
    const Cubic linear{price * flows.a + gains.a, price * flows.b + gains.b,
                       price * flows.c + gains.c};
    double t = linear.peak();
    if (!(low < t && t < high)) t = (low + high) / 2;
    for (int n = 0; n < MAX_STEPS; ++n) {
        const double flow = start + flows.rise(t), flow_slope = flows.tangent(t);
        paid = payout.at(flow, above);
        const double slope = paid.slope * flow_slope + gains.tangent(t);
        double curvature =
            paid.slope * (2 * flows.b + 6 * t * flows.c) + 2 * gains.b + 6 * t * gains.c;
        curvature += paid.bend * flow_slope * flow_slope;
        (slope > 0 ? low : high) = t;
        const double step = slope / curvature;
        if (fabs(step) < PRECISION && curvature < 0)
            return {t - step, flow - step * flow_slope,
                    paid.value - step * paid.slope * flow_slope};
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
struct Best {
    double value, x, flow;
};

// One state's problem. The arrays start at its own rows.
struct Choice {
    const double *cost, *outer_cost, *joint, *later;
    const int* extent;
    i64 points, low, high, first, last;
    bool inner_by_outlay, outer_by_outlay;
    double resources, floor;
    Piece payout;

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

    __device__ Point at_point(double cash, const Line& line, i64 n) const {
        const double flow = cash - cost[2 * n] - entry(joint, line, n, 0);
        const double future = entry(later, line, n, 0);
        if (!(flow > -INF && future > -INF)) return {-INF, flow, future};
        if (flow < floor) return {SHORTFALL * (flow - floor), flow, future};
        return {payout.at(flow, flow >= payout.kink()).value + future, flow, future};
    }

    __device__ Best on_line(double cash, const Line& line, double guess) const {
        const i64 from = most(low, (i64)extent[2 * line.m]),
                  to = least(high, (i64)extent[2 * line.m + 1]);
        if (from > to) return {-INF, guess, 0};
        const i64 begun = least(most((i64)(guess + 0.5), from), to);
        const Point nothing{-INF, 0, 0};
        auto point = [&](i64 n) {
            return from <= n && n <= to ? at_point(cash, line, n) : nothing;
        };
        i64 n = begun;
        Point here = point(n);
        for (i64 tried = 1; here.value == -INF; ++tried) {
            if (tried > 2 * most(begun - from, to - begun)) return {-INF, guess, 0};
            n = begun + (tried + 1) / 2 * (tried % 2 ? 1 : -1);
            here = point(n);
        }
        Point up = point(n + 1), down = nothing;
        if (up.value > here.value)
            while (up.value > here.value) down = here, here = up, up = point(++n + 1);
        else
            while ((down = point(n - 1)).value >= here.value) up = here, here = down, --n;
        if (here.value < INFEASIBLE) return {here.value, (double)n, here.flow};
        const double flow = here.flow, kink = payout.kink();
        const double outlay_slope = cost[2 * n + 1] + entry(joint, line, n, 1);
        const double future_slope = entry(later, line, n, 1);
        for (int side = 1; side >= -1; side -= 2) {
            const Point there = side > 0 ? up : down;
            if (there.value == -INF || (flow == floor && there.flow < floor)) continue;
            const bool above = flow > kink || (flow == kink && there.flow >= flow);
            const double price = payout.at(flow, above).slope;
            const bool may_turn = price * (there.flow - flow) + there.future - here.future > 0;
            if (side * (future_slope - price * outlay_slope) <= 0 && !may_turn) continue;
            const double step = inner_by_outlay ? there.flow - flow : side;
            const double outlay_end = cost[2 * (n + side) + 1] + entry(joint, line, n + side, 1);
            const double future_end = entry(later, line, n + side, 1);
            const Cubic flows = hermite(flow, there.flow, -step * outlay_slope, -step * outlay_end);
            const Cubic gains = without_inflection(flows, there.future - here.future,
                                                   step * future_slope, step * future_end);
            const bool rises = price * flows.a + gains.a > 0;
            const InCell found = in_cell(flow, flows, gains, rises, floor, payout);
            const double best = found.paid + here.future + gains.rise(found.t);
            if (best > here.value) return {best, (double)n + side * found.t, found.flow};
        }
        return {here.value, (double)n, flow};
    }

    __device__ Best on_grid_line(i64 m, double guess) const {
        if (m < first || m > last) return {-INF, guess, 0};
        return on_line(resources - outer_cost[2 * m], {m, -1, 0, {}}, guess);
    }

    struct Secant {
        double slope, width;
    };

    __device__ Secant secant(i64 m, i64 to, Best one, Best other) const {
        if (other.value < INFEASIBLE) return {0, 0};
        if (!outer_by_outlay) return {other.value - one.value, 1};
        const double middle = (one.x + other.x) / 2;
        const i64 n = (i64)middle;
        auto apart = [&](i64 at) {
            return fabs(joint[2 * (m * points + at)] - joint[2 * (to * points + at)]);
        };
        double width = apart(n);
        if (middle > (double)n) width += (middle - (double)n) * (apart(n + 1) - width);
        return {width > 0 ? (other.value - one.value) / width : 0, width};
    }

    // `y` is the outer position to start from, and then the best one.
    __device__ Best across_lines(double x, double& y) const {
        i64 m = least(most((i64)(y + 0.5), first), last);
        Best here = on_grid_line(m, x), up = on_grid_line(m + 1, here.x), down{-INF, x, 0};
        if (up.value > here.value)
            while (up.value > here.value)
                down = here, here = up, up = on_grid_line(++m + 1, here.x);
        else
            while ((down = on_grid_line(m - 1, here.x)).value >= here.value && m > first)
                up = here, here = down, --m;
        y = (double)m;
        if (here.value < INFEASIBLE) return {-INF, here.x, 0};
        Secant ahead = secant(m, m + 1, here, up), behind = secant(m, m - 1, here, down);
        int side = 1;
        if (ahead.width == 0 ||
            (behind.width > 0 && ahead.slope * behind.width < behind.slope * ahead.width)) {
            const Secant turned = ahead;
            side = -1, up = down, ahead = behind, behind = turned;
        }
        const double slope = ahead.slope, width = ahead.width;
        if (width == 0) return here;
        const Secant beyond = secant(m + side, m + 2 * side, up, on_grid_line(m + 2 * side, up.x));
        double near = behind.width > 0 ? (slope + behind.slope) / (behind.width + width) : 0.0;
        const double far =
            beyond.width > 0 ? (beyond.slope - slope) / (width + beyond.width) : near;
        if (!(behind.width > 0)) near = far;
        const double leaving = (slope - least(most(near, 2 * far), 0.0) * width) * width;
        const double arriving = (slope + least(most(far, 2 * near), 0.0) * width) * width;
        if (leaving <= 0) return here;
        const Cubic cubic = hermite(here.value, up.value, leaving, arriving);
        const double t = least(cubic.peak(), 1.0);
        y += side * t;
        return {here.value + cubic.rise(t), here.x + t * (up.x - here.x),
                here.flow + t * (up.flow - here.flow)};
    }

    __device__ Best between_lines(double x, double y) const {
        const i64 m = (i64)y;
        const i64 from =
            outer_by_outlay || last - first < 3 ? -1 : least(most(m - 1, first), last - 3);
        const double t = y - (double)m, u = y - (double)from, a = u - 1, b = u - 2, c = u - 3;
        const Line line{m, from, t, {-a * b * c / 6, u * b * c / 2, -u * a * c / 2, u * a * b / 6}};
        const double* own = outer_cost + 2 * m;
        return on_line(resources - own[0] - hermite(own[0], own[2], own[1], own[3]).rise(t), line,
                       x);
    }
};

// With `between`, this is between_lines, and the arguments after it are not used.
KERNEL local_search(i64 count, i64 nodes, i64 lines, i64 points, const double* resources,
                    const double* floors, const double* inner_cost, const int* inner_rows,
                    const int* inner_range, bool inner_by_outlay, const double* outer_cost,
                    const int* outer_rows, const int* outer_range, bool outer_by_outlay,
                    const int* joint_rows, const double* joint, const double* later,
                    const int* extent, const double* terms, i64 knots, const double* table,
                    double* found, bool between, const int* seeds, i64 inner_stride,
                    i64 outer_stride, bool swapped, double* best) {
    const i64 i = item();
    if (i >= count) return;
    const i64 shock = i / nodes, row = inner_rows[i], outer_row = outer_rows[i];
    const Choice choice{inner_cost + 2 * points * row,
                        outer_cost + 2 * lines * outer_row,
                        joint + 2 * lines * points * joint_rows[shock],
                        later + 2 * lines * points * shock,
                        extent + 2 * lines * shock,
                        points,
                        inner_range[2 * row],
                        inner_range[2 * row + 1],
                        outer_range[2 * outer_row],
                        outer_range[2 * outer_row + 1],
                        inner_by_outlay,
                        outer_by_outlay,
                        resources[i],
                        floors[i],
                        {terms, table, knots}};
    double &value = found[i], &x = found[count + i], &y = found[2 * count + i],
           &flow = found[3 * count + i];
    if (between) {
        if (value == -INF || y == (double)(i64)y) return;
        const Best again = choice.between_lines(x, y);
        if (!(again.value > INFEASIBLE)) return;
        x = again.x, flow = again.flow;
        if (x == (double)choice.low) value = least(again.value, value);
        return;
    }
    if (choice.floor == INF || choice.low > choice.high || choice.first > choice.last) {
        value = -INF;
        return;
    }
    const i64 n = seeds[i] / inner_stride % points, m = seeds[i] / outer_stride % lines;
    double on_grid = -INF;
    if (x < 0) x = (double)n, y = (double)m;
    else if (choice.low <= n && n <= choice.high && choice.first <= m && m <= choice.last)
        on_grid = choice.at_point(resources[i] - choice.outer_cost[2 * m], {m, -1, 0, {}}, n).value;
    Best own = choice.across_lines(x, y);
    if (on_grid > most(own.value, INFEASIBLE))
        y = (double)m, own = choice.across_lines((double)n, y);
    value = own.value, x = own.x, flow = own.flow;
    if (value > best[i])
        best[i] = value, best[(1 + swapped) * count + i] = x, best[(2 - swapped) * count + i] = y;
}
