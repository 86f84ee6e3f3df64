// The steps of the KBR update that do not depend on the number of modes.
#include "cube.h"
#include "polar.h"

// Eq. 25 leaves Q free wherever the core has an empty slice. This share of c1 * gamma, added to the
// diagonal, picks the maximiser nearest to the Q before.
constexpr float ANCHOR = 0.01f;

struct Penalty {
    float alpha, delta, theta, epsilon, c1, gamma;
};

INLINE Penalty penalty_of(int modes, float alpha, float delta, float theta, float epsilon) {
    return {alpha, delta, theta, epsilon, -1.0f / logarithm(epsilon), 1.0f / (delta + modes * theta)};
}

// Room to decompose matrices of up to N rows.
template <int N>
struct MatrixWork {
    float square[N * padded(N)], spare[N * padded(N)];
    SolverWork<N> solver;
    PivotOrder<N> order;
};

// Eq. 22.
INLINE void threshold_core(float* core, const float* coefficients, Penalty penalty) {
    team_map(CUBE_LENGTH, [&](int i) {
        store(core + i, log_sum_threshold(load(coefficients + i), penalty.c1 * penalty.gamma, penalty.epsilon));
    });
}

// Eqs. 24 to 27. With D the coefficients of B, the paper's L is Q D(n) C(n)', so Q turns by the polar
// factor R of D(n) C(n)'. That product comes in m.square, transposed, since pivoting is blind to the scale
// of rows. Leaves R in m.spare.
template <int N>
INLINE void rotate_factor(float* q, int n, Penalty penalty, MatrixWork<N>& m) {
    const int stride = padded(n);
    FOR_EACH(i, n) m.square[i * stride + i] += ANCHOR * penalty.c1 * penalty.gamma;
    team_sync();
    polar_factor(m.square, m.spare, n, m.order, m.solver);
    transpose(m.spare, m.square, n, n);
    team_product(m.square, 1, n, stride, n, q, stride, 1, m.spare);
    team_map(n * stride, [&](int i) { store(q + i, load(m.square + i)); });
}
