// Block matching in which each candidate takes the best of its eight turns. One task a reference.
// The window's candidates are dealt into heats, and the nearest sketch wins each. Only the winners are
// compared in full. A volume's patches are matched among those in the same slices.
#include "descriptors.h"
#include "nearest.h"
#include "turns.h"

// The window is cut into blocks, which are numbered down each column of blocks in turn. A heat is one place
// in every HEAT_ROWS-th block. So neighbours never meet, and any window that holds MEMBERS fills as many heats.
constexpr int HEAT_ROWS = MEMBERS | 1, HEATS = HEAT_ROWS * SKETCH_BLOCK;

struct Contest {
    Shortlist shortlist;
    float distances[HEATS];
    int winners[HEATS];  // as positions, from the start of the window's first row; -1 for an empty heat
    float descriptor[TERMS], sketch[FEATURES];  // of the reference
};

// `sketches` starts at the window's first row.
INLINE void run_heats(Contest& contest, const float* sketches, int columns, int stride, Window window) {
    const int end = window.left + window.columns;
    team_cells(1, HEAT_ROWS, SKETCH_BLOCK / LANES, [&](int, int heat_row, int pack) {
        Pack own[FEATURES], least = splat(OUTSIDE);
        UNROLL for (int i = 0; i < FEATURES; ++i) own[i] = splat(contest.sketch[i]);
        IntPack winner = IntPack{} - 1;
        int y = heat_row;
        KEEP_ROLLED for (int block = window.left / SKETCH_BLOCK * SKETCH_BLOCK; block < end; block += SKETCH_BLOCK) {
            const IntPack x = lane_indices(block + pack * LANES);
            const Pack start = (x >= window.left) & (x < end) ? splat(0.0f) : splat(OUTSIDE);
            KEEP_ROLLED for (; y < window.rows; y += HEAT_ROWS) {
                const float* sketch = sketches + y * FEATURES * stride + block + pack * LANES;
                Pack distance = {};
                UNROLL for (int i = 0; i < FEATURES; ++i) {
                    const Pack difference = load(sketch + i * stride) - own[i];
                    distance += difference * difference;
                }
                distance = larger(smaller(distance, splat(HUGE_VALUE)), start);
                winner = distance < least ? x + y * columns : winner;
                least = smaller(distance, least);
            }
            y -= window.rows;
        }
        store(contest.winners + heat_row * SKETCH_BLOCK + pack * LANES, winner);
    });
    team_sync();
}

// Of a candidate and the reference. A mirror only flips the sign of the odd cosine coefficients, so two dot
// products serve all eight turns: `overlaps` has their parts, by [transposed][odd down][odd across].
// The levels are compared apart, since they would drown the rest in float32.
template <class Value>
struct Comparison {
    Value squares, overlaps[2][2][2];
};

template <class Value, class Read>
INLINE Comparison<Value> compare(const float* reference, Read candidate_term) {
    Comparison<Value> result = {};
    UNROLL for (int level = 0; level < LEVELS; ++level) {
        const Value difference = candidate_term(level) - reference[level];
        result.squares += difference * difference;
    }
    for_cosines([&](int v, int u) {
        if (v + u == 0) return;
        const Value value = candidate_term(term_index(v, u));
        result.squares += value * value;
        result.overlaps[0][v % 2][u % 2] += value * reference[term_index(v, u)];
        result.overlaps[1][v % 2][u % 2] += value * reference[term_index(u, v)];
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
    UNROLL for (int turn = 0; turn < TURNS; ++turn) {
        const auto& parts = comparison.overlaps[turn / TRANSPOSE];
        const float across = turn & MIRROR_COLUMNS ? -1.0f : 1.0f, down = turn & MIRROR_ROWS ? -1.0f : 1.0f;
        const float overlap = parts[0][0] + across * parts[0][1] + down * (parts[1][0] + across * parts[1][1]);
        if (overlap > most) best = turn, most = overlap;
    }
    return best;
}

KERNEL match_turned(TASKS, const float* descriptors, const float* sketches, int slice_rows, int columns, int stride,
                    const int* references, int* matches) {
    TEAM_MEMORY(Contest, contest, 0);

    FOR_TASKS(task) {
        const int row = references[task] / columns, column = references[task] % columns;
        const Window window = window_around(row % slice_rows, column, slice_rows, columns);
        const int top = row - row % slice_rows + window.top, origin = top * columns;
        const float* const nearby = descriptors + (long long)origin * TERMS;
        FOR_EACH(i, TERMS) contest.descriptor[i] = descriptors[(long long)references[task] * TERMS + i];
        FOR_EACH(i, FEATURES) contest.sketch[i] = sketches[((long long)row * FEATURES + i) * stride + column];
        team_sync();
        run_heats(contest, sketches + (long long)top * FEATURES * stride, columns, stride, window);

        const int own_block = (column / SKETCH_BLOCK - window.left / SKETCH_BLOCK) * window.rows + row - top;
        const int own_heat = own_block % HEAT_ROWS * SKETCH_BLOCK + column % SKETCH_BLOCK;
        float own_squares = 0.0f;
        KEEP_ROLLED for (int i = LEVELS; i < TERMS; ++i) own_squares += contest.descriptor[i] * contest.descriptor[i];
        team_map(HEATS, [&](int heat) {
            const IntPack winner = load(contest.winners + heat), first = larger(winner, IntPack{}) * TERMS;
            const auto both = compare<Pack>(contest.descriptor, [&](int term) { return gather(nearby + term, first); });
            const Pack overlap = larger(best_of_mirrors(both.overlaps[0]), best_of_mirrors(both.overlaps[1]));
            const Pack distance = clamped(both.squares + (own_squares - 2.0f * overlap), 0.0f, HUGE_VALUE);
            store(contest.distances + heat, lane_indices(heat) == own_heat ? splat(OWN) : winner < 0 ? splat(OUTSIDE) : distance);
        });
        choose_nearest(contest.shortlist, contest.distances, HEATS, [&](int rank, int heat) {
            int match = references[task];
            if (rank) {
                const float* candidate = nearby + contest.winners[heat] * TERMS;
                const int turn = best_turn(compare<float>(contest.descriptor, [&](int term) { return candidate[term]; }));
                match = origin + contest.winners[heat] + (turn << POSITION_BITS);
            }
            matches[(long long)task * MEMBERS + rank] = match;
        });
    }
}
