// Block matching in which each candidate takes the best of its eight turns. One task a reference.
// A mirror only flips the sign of the odd cosine coefficients, so two dot products serve all eight.
#include "descriptors.h"
#include "nearest.h"
#include "turns.h"

struct Reference {
    float terms[TERMS];
};

// Of a candidate and the reference. `overlaps` are dot products by [transposed][odd down][odd across].
// The means are compared apart, since they would drown the rest in float32.
template <class Value>
struct Comparison {
    Value squares, overlaps[2][2][2];
};

template <class Value, class Read>
INLINE Comparison<Value> compare(const Reference& reference, const float* candidate, int stride, Read read) {
    Comparison<Value> result = {};
    UNROLL for (int channel = 0; channel < GUIDES; ++channel) {
        const Value difference = read(candidate + mean_index(channel) * stride) - reference.terms[mean_index(channel)];
        result.squares += difference * difference;
    }
    for_cosines([&](int v, int u) {
        if (v + u == 0) return;
        const Value value = read(candidate + term_index(v, u) * stride);
        result.squares += value * value;
        result.overlaps[0][v % 2][u % 2] += value * reference.terms[term_index(v, u)];
        result.overlaps[1][v % 2][u % 2] += value * reference.terms[term_index(u, v)];
    });
    return result;
}

INLINE Pack best_of_mirrors(const Pack (&parts)[2][2]) {
    return parts[0][0] + larger(absolute(parts[0][1] + parts[1][0]) + parts[1][1],
                                absolute(parts[0][1] - parts[1][0]) - parts[1][1]);
}

// Ties go to the lowest turn.
INLINE int best_turn(const Comparison<float>& comparison) {
    int best = 0;
    float most = -HUGE_VALUE;
    UNROLL for (int turn = 0; turn < 8; ++turn) {
        const auto& parts = comparison.overlaps[turn / TRANSPOSE];
        const float across = turn & MIRROR_COLUMNS ? -1.0f : 1.0f, down = turn & MIRROR_ROWS ? -1.0f : 1.0f;
        const float overlap = parts[0][0] + across * parts[0][1] + down * (parts[1][0] + across * parts[1][1]);
        if (overlap > most) best = turn, most = overlap;
    }
    return best;
}

// `stride` leaves a pack of finite values beyond the last patch of a row.
KERNEL match_turned(TASKS, const float* descriptors, int rows, int columns, int stride, const int* references,
                    int* matches) {
    TEAM_MEMORY(Reference, reference, 0);
    TEAM_MEMORY(Candidates, candidates, 1);
    const auto descriptor_at = [&](int y, int x) { return descriptors + (long long)y * TERMS * stride + x; };

    FOR_TASKS(task) {
        const int row = references[task] / columns, column = references[task] % columns;
        const Window window = window_around(row, column, rows, columns);
        FOR_EACH(i, TERMS) reference.terms[i] = descriptor_at(row, column)[i * stride];
        team_sync();
        float own_squares = 0.0f;
        KEEP_ROLLED for (int i = 1; i < COSINE_TERMS; ++i) own_squares += reference.terms[i] * reference.terms[i];

        team_cells(1, window.rows, divide_up(window.columns, LANES), [&](int, int line, int pack) {
            const int y = task % 2 ? window.rows - 1 - line : line;  // the rows of the task before are in the cache
            const float* first = descriptor_at(window.top + y, window.left + pack * LANES);
            const auto both = compare<Pack>(reference, first, stride, [](const float* at) { return load(at); });
            const Pack overlap = larger(best_of_mirrors(both.overlaps[0]), best_of_mirrors(both.overlaps[1]));
            store(candidates.distances + y * WIDTH + pack * LANES,
                  larger(both.squares + (own_squares - 2.0f * overlap), splat(0.0f)));
        });
        team_sync();
        choose_nearest(candidates, window, row, column, [&](int rank, int y, int x) {
            const auto both = compare<float>(reference, descriptor_at(y, x), stride, [](const float* at) { return *at; });
            matches[(long long)task * MEMBERS + rank] = y * columns + x + ((rank ? best_turn(both) : 0) << POSITION_BITS);
        });
    }
}
