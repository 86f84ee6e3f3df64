// The default method's update of every cube, and the sum of the results. One task a cube.
// It is the KBR update with the factors held at the HOSVD. Each mode is cut to its rank before the next
// is decomposed, so a cube of low rank costs little.
#include "eigen.h"
#include "means.h"

struct Matrices {
    Factors factors;
    float square[MATRIX_LENGTH];
    SolverWork<LONGEST> solver;
    float gains[3][padded(LONGEST)];
    float means[CHANNELS];
};

// The channels go first, because they cost least and shrink the cube most.
INLINE int mode_in_turn(int turn) { return turn == 0 ? CHANNEL_MODE : turn == 1 ? PIXEL_MODE : MEMBER_MODE; }

// Finds the singular vectors of one unfolding that pass the cut, and the share of each singular value that
// Eq. 23 leaves (Eq. 30). Returns their number. `cut` is relative to the largest singular value that unit
// noise has in that unfolding, of one channel in the other two modes: most cubes keep only one.
INLINE int decompose_mode(Tensor x, int mode, float cut, Matrices& m) {
    const int n = extent(x, mode);
    cut *= root((float)n) + root((float)(MEMBERS * PIXELS / (mode == CHANNEL_MODE ? 1 : n)));
    unfolding_product(m.square, x, x.values, mode);
    const int rank = leading_eigenpairs(m.square, n, cut * cut, factor_of(m.factors, mode), m.solver);
    if (rank == 0) return 0;
    team_map(padded(rank), [&](int j) {
        const Pack discriminant = larger(1.0f - cut * cut / load(m.solver.values + j), splat(0.0f));
        store(m.gains[mode] + j, 0.5f + 0.5f * root(discriminant));
    });
    return rank;
}

// Applies the gains of all three modes, then Eq. 22. Returns the number of coefficients that are left.
INLINE float shrink_core(Tensor core, float cut, const Matrices& m) {
    const int width = padded(core.pixels);
    IntPack kept = {};
    team_packs(0, core.channels * core.members, 0, core.pixels, [&](int row, int j) {
        const float gain = m.gains[CHANNEL_MODE][row / core.members] * m.gains[MEMBER_MODE][row % core.members];
        float* cell = core.values + row * width + j;
        const Pack value = log_sum_threshold(load(cell) * load(m.gains[PIXEL_MODE] + j) * gain, 0.25f * cut * cut, 0.0f);
        store(cell, value);
        kept += one_if(value != 0.0f);
    });
    return team_sum(to_float(kept));
}

// The cuts are in units of `noise`, a plane that is read at the middle of the reference patch.
KERNEL hosvd_shrink(TASKS, const float* image, int rows, int columns, const int* matches, const float* noise,
                    float pixel_cut, float channel_cut, float member_cut, float core_cut, float unit,
                    long long* sums) {
    TEAM_MEMORY(Matrices, m, 0);
    TEAM_MEMORY(CubeStorage, first_cube, 1);
    TEAM_MEMORY(CubeStorage, second_cube, 2);
    const auto other = [&](Tensor x) { return x.values == first_cube.values ? second_cube.values : first_cube.values; };

    FOR_TASKS(task) {
        const int* positions = matches + (long long)task * MEMBERS;
        const float sigma = noise[position_of(positions[0]) + PATCH / 2 * (columns + 1)];
        Tensor x = whole_cube(first_cube.values);
        extract<true>(x.values, image, rows, columns, positions);
        remove_means(x.values, m.means);
        int rank = 1;
        KEEP_ROLLED for (int turn = 0; turn < 3 && rank; ++turn) {
            const int mode = mode_in_turn(turn);
            const float cut = mode == PIXEL_MODE ? pixel_cut : mode == CHANNEL_MODE ? channel_cut : member_cut;
            rank = decompose_mode(x, mode, cut * sigma, m);
            if (rank) x = analyse(other(x), x, mode, factor_of(m.factors, mode), rank);
        }
        float kept = 0.0f;
        if (rank) {
            kept = shrink_core(x, core_cut * sigma, m);
            KEEP_ROLLED for (int turn = 2; turn >= 0; --turn) {
                const int mode = mode_in_turn(turn), length = extent(whole_cube(nullptr), mode);
                x = synthesise(other(x), x, mode, factor_of(m.factors, mode), length, m.square);
            }
        } else {
            team_map(CUBE_LENGTH, [&](int i) { store(x.values + i, splat(0.0f)); });
        }
        add_means(x.values, m.means, 1.0f);
        aggregate<true>(sums, rows, columns, positions, x.values, 1.0f / root(1.0f + kept), unit, m.square);
    }
}
