// The orthogonal polar factor G V' of a small square matrix (Eq. 26), by Newton's iteration.
// A Gram matrix would square a condition number that is already near the limit of float32.
#include "eigen.h"

template <int N>
struct PivotOrder {
    int column_of_row[N], row_start[N];
};

// Gauss-Jordan with column pivoting, in place: inverse[j][i] = a[row_start[j] + column_of_row[i]].
template <int N>
INLINE void invert_permuted(float* a, int n, PivotOrder<N>& order, SolverWork<N>& work) {
    const int stride = padded(n);
    float* unused = work.diagonal;
    team_map(stride, [&](int j) { store(unused + j, zero_unless(lane_indices(j) < n, splat(1.0f))); });
    for (int k = 0; k < n; ++k) {
        float* row = a + k * stride;
        const auto merit = [&](int j) {
            return load(unused + j) * clamped(absolute(load(row + j)), 1e-30f, HUGE_VALUE);
        };
        Pack best = {}, place = {};
        FOR_PACKS(j, 0, n) best = larger(best, merit(j));
        const float largest = team_max(best);
        FOR_PACKS(j, 0, n) place = merit(j) == largest ? to_float(lane_indices(j)) : place;
        const int pivot = (int)team_max(place);
        const float inverse = 1.0f / (largest > 1e-15f ? row[pivot] : 1e-15f);
        team_sync();

        FOR_EACH(i, n) work.column[i] = i == k ? -1.0f : a[i * stride + pivot];
        if (is_leader()) order.column_of_row[k] = pivot, order.row_start[pivot] = k * stride;
        team_map(stride, [&](int j) {
            const auto is_pivot = lane_indices(j) == pivot;
            store(work.row + j, (is_pivot ? splat(1.0f) : load(row + j)) * inverse);
            store(row + j, splat(0.0f));
            store(unused + j, is_pivot ? splat(0.0f) : load(unused + j));
        });
        team_columns(0, n, 0, n, [&](int j) {
            const Pack kept = zero_unless(lane_indices(j) != pivot, splat(1.0f)), row_j = load(work.row + j);
            return [=, factors = work.column](int i) {
                float* cell = a + i * stride + j;
                store(cell, kept * load(cell) - factors[i] * row_j);
            };
        });
        team_sync();
    }
}

INLINE float squared_norm(const float* values, int length) {
    Pack squares = {};
    FOR_PACKS(i, 0, length) squares += load(values + i) * load(values + i);
    return team_sum(squares);
}

// Replaces `x` by its polar factor. `inverse` is scratch of the same size.
template <int N>
ROUTINE void polar_factor(float* x, float* inverse, int n, PivotOrder<N>& order, SolverWork<N>& work) {
    const int stride = padded(n), length = n * stride;
    float largest = root(squared_norm(x, length));  // a bound on the singular values
    for (int step = 0; step < 20; ++step) {
        const float shrink = 1.0f / largest;
        team_map(length, [&](int i) { store(inverse + i, load(x + i) * shrink); });
        invert_permuted(inverse, n, order, work);
        // Byers and Xu's scaling, by the root of a bound on the condition number. After a step, every
        // singular value is at least 1.
        const float balance = root(step ? largest : root(squared_norm(inverse, length)));
        const float x_share = 0.5f * balance * shrink, inverse_share = 0.5f / balance;
        team_cells(1, n, n, [&](int, int i, int j) {
            const float transposed = inverse[order.row_start[j] + order.column_of_row[i]];
            x[i * stride + j] = x_share * x[i * stride + j] + inverse_share * transposed;
        });
        team_sync();
        const float excess = squared_norm(x, length) - n;
        if (excess < 2e-5f + 4e-7f * n) return;
        largest = smaller(root(1.0f + excess), 0.5f * (balance + 1.0f / balance));
    }
}
