// The search for any increasing payout. cpu/frontier.py explains the frontier.
//
// The CPU lets one state's choice narrow the next one's scan. Here states do not wait for each
// other. Along the frontier both outlay and continuation rise, so a stretch of it can give no more
// than its first outlay would with its last continuation, and most stretches are skipped.

// `terms` are a Payout's fields. They apply unless `table` has points, as a PayoutTable's has.
__device__ double payout(double flow, const double* terms, const double* table, i64 points) {
    if (points) {
        const double* values = table + points;
        const i64 at = leading(points - 1, [=](i64 n) { return table[n] <= flow; });
        const double slope = (values[at] - values[at - 1]) / (table[at] - table[at - 1]);
        return values[at - 1] + slope * (flow - table[at - 1]);
    }
    if (flow >= 0) {
        const double tax = terms[4], rise = terms[5];
        return flow - tax * (flow + (rise < INF ? expm1(-rise * flow) / rise : 0.0));
    }
    const double fixed = terms[0], linear = terms[1], quadratic = terms[2], on_gross = terms[3];
    if (on_gross == 0) return flow - (fixed - linear * flow + quadratic * flow * flow);
    const double need = fixed - flow, kept = 1 - linear, room = kept * kept - 4 * quadratic * need;
    return -2 * need / (kept + sqrt(room > 0 ? room : 0.0));
}

// A thread for each shock.
KERNEL frontier_build(i64 count, i64 choices, const i64* rows, const double* outlays,
                      const int* orders, const double* continuation, double* cost, double* gain,
                      int* which, i64* sizes) {
    const i64 shock = item();
    if (shock >= count) return;
    const double* outlay = outlays + rows[shock] * choices;
    const int* order = orders + rows[shock] * choices;
    const i64 first = shock * choices;
    i64 next = first;
    double most = -INF;
    for (i64 c = 0; c < choices && outlay[c] < INF; ++c) {
        const double promised = continuation[first + order[c]];
        if (!(promised > most)) continue;
        if (next > first && cost[next - 1] == outlay[c]) --next;
        cost[next] = outlay[c];
        gain[next] = most = promised;
        which[next++] = order[c];
    }
    sizes[shock] = next - first;
}

// A thread for each (shock, state). A cash flow below breaks[0] is infeasible.
KERNEL frontier_states(i64 count, i64 states, i64 choices, i64 points, const double* terms,
                       const double* table, const double* breaks, const double* resources,
                       const double* cost, const double* gain, const int* which, const i64* sizes,
                       double* value, int* choice) {
    const i64 i = item();
    if (i >= count) return;
    const i64 shock = i / states;
    cost += shock * choices, gain += shock * choices, which += shock * choices;
    const double own = resources[i], lowest = breaks[0];
    const i64 reach = leading(sizes[shock], [=](i64 c) { return own - cost[c] >= lowest; });
    const i64 span = 1 + (i64)sqrt((double)reach);

    // The stretches' first choices give a value to beat.
    double top = -INF;
    i64 at = 0;
    for (i64 c = 0; c < reach; c += span) {
        const double found = payout(own - cost[c], terms, table, points) + gain[c];
        if (found > top) top = found, at = c;
    }
    for (i64 start = 0; start < reach; start += span) {
        const i64 stop = start + span < reach ? start + span : reach;
        for (i64 c = start + 1; c < stop; ++c) {
            const double paid = payout(own - cost[c], terms, table, points);
            if (paid + gain[stop - 1] < top) break;
            if (paid + gain[c] > top) top = paid + gain[c], at = c;
        }
    }
    value[i] = top;
    choice[i] = top > -INF ? which[at] : 0;
}
