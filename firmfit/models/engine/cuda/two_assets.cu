// The search for two assets whose costs must fit one limit. cpu/two_assets.py explains the idea.
//
// The CPU keeps the running maximum over h' at every h'. For all (shock, h) at once that would be
// a state-by-choice array, so here it is kept only at a few marks, `span` choices apart, and a
// state scans on from the last mark that it can afford.

// A thread for each (shock, k', h). best[shock, m, k', h] is the most that the (m + 1) * span
// cheapest h' give, and `best_at` is that choice's place among them.
KERNEL two_asset_marks(i64 count, i64 ks, i64 hs, i64 marks, i64 span, const i64* cost_h_row,
                       const i64* barred_row, const double* all_costs_h, const int* all_orders,
                       const double* all_barred, const double* expected, double discount,
                       double* best, int* best_at) {
    const i64 i = item();
    if (i >= count) return;
    const i64 nodes = ks * hs, shock = i / nodes, node = i % nodes, h = node % hs;
    const double* cost = all_costs_h + (cost_h_row[shock] * hs + h) * hs;
    const int* order = all_orders + (cost_h_row[shock] * hs + h) * hs;
    const double* barred = all_barred + barred_row[shock] * nodes + node - h;
    expected += i - h;
    double top = -INF;
    int at = 0;
    for (i64 m = 0; m < marks; ++m) {
        for (i64 n = m * span; n < (m + 1) * span && n < hs; ++n) {
            const double gain = discount * expected[order[n]] + barred[order[n]] - cost[n];
            if (gain > top) top = gain, at = (int)n;
        }
        best[(shock * marks + m) * nodes + node] = top;
        best_at[(shock * marks + m) * nodes + node] = at;
    }
}

// A thread for each (shock, k, h).
KERNEL two_asset_states(i64 count, i64 ks, i64 hs, i64 marks, i64 span, const i64* resources_row,
                        const i64* limit_row, const i64* cost_k_row, const i64* cost_h_row,
                        const i64* barred_row, const double* all_resources,
                        const double* all_limits, const double* all_costs_k,
                        const double* all_costs_h, const int* all_orders,
                        const double* all_barred, const double* expected, double discount,
                        const double* best, const int* best_at, double* value, int* choice) {
    const i64 i = item();
    if (i >= count) return;
    const i64 nodes = ks * hs, shock = i / nodes, node = i % nodes, h = node % hs;
    const double limit = all_limits[limit_row[shock] * nodes + node];
    value[i] = -INF;
    choice[i] = 0;
    if (limit == -INF) return;
    const double* cost_k = all_costs_k + (cost_k_row[shock] * ks + node / hs) * ks;
    const double* cost_h = all_costs_h + (cost_h_row[shock] * hs + h) * hs;
    const int* order = all_orders + (cost_h_row[shock] * hs + h) * hs;
    const double* barred = all_barred + barred_row[shock] * nodes;
    expected += shock * nodes;
    best += shock * marks * nodes + h, best_at += shock * marks * nodes + h;
    const i64 unlimited = (marks - 1) * nodes;

    double top = -INF;
    i64 at_k = 0;
    for (i64 to = 0; to < ks; ++to) {
        const double net = best[unlimited + to * hs] - cost_k[to];
        if (net > top) top = net, at_k = to;
    }
    i64 at_h = best_at[unlimited + at_k * hs];

    if (cost_k[at_k] + cost_h[at_h] > limit) {
        top = -INF;
        for (i64 to = ks - 1; to >= 0; --to) {
            const double spent = cost_k[to];
            if (spent + cost_h[0] > limit || best[unlimited + to * hs] - spent <= top) continue;
            const i64 reach = leading(hs, [=](i64 n) { return spent + cost_h[n] <= limit; });
            const i64 m = (reach - 1) / span, mark = m * nodes + to * hs;
            double most = best[mark];
            i64 at = best_at[mark];
            if (most - spent <= top) continue;
            if (at >= reach) {
                most = m ? best[mark - nodes] : -INF;
                at = m ? best_at[mark - nodes] : 0;
                for (i64 n = m * span; n < reach; ++n) {
                    const i64 target = to * hs + order[n];
                    const double gain = discount * expected[target] + barred[target] - cost_h[n];
                    if (gain > most) most = gain, at = n;
                }
            }
            if (most - spent > top) top = most - spent, at_k = to, at_h = at;
        }
    }
    if (top > -INF) {
        value[i] = all_resources[resources_row[shock] * nodes + node] + top;
        choice[i] = (int)(at_k * hs + order[at_h]);
    }
}
