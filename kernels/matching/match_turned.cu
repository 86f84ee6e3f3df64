// Block matching in which each candidate takes the best of its eight turns. One task a reference.
// The window's candidates are dealt into heats, and the nearest sketch wins each. Only the nearest winners
// are compared in full. A volume's patches are matched among those in the same slices.
#include "descriptors.h"
#include "nearest.h"
#include "turns.h"

// The window is cut into lines, one block wide, which are numbered down each block in turn. A heat is one column
// of every HEAT_ROWS-th line. So neighbours never meet, and any window that holds MEMBERS fills as many heats.
constexpr int HEAT_ROWS = MEMBERS | 1, HEATS = HEAT_ROWS * SKETCH_BLOCK;
constexpr int FINALISTS = 2 * MEMBERS;  // at least

struct Contest {
    float distances[HEATS];
    int winners[HEATS];  // as matches
    Shortlist<FINALISTS + MEMBERS> finalists;
};

INLINE void run_heats(Contest& contest, const float* sketches, int rows, int columns, int row, int column, Window window) {
    Pack own[FEATURES];
    UNROLL for (int i = 0; i < FEATURES; ++i) own[i] = splat(sketches[sketch_index(row, column, rows) + i * SKETCH_BLOCK]);
    team_map(HEATS, [&](int heat) { store(contest.distances + heat, splat(OUTSIDE)), store(contest.winners + heat, IntPack{}); });

    const int end = window.left + window.columns, bottom = window.top + window.rows;
    int heat_row = 0;
    KEEP_ROLLED for (int left = window.left / SKETCH_BLOCK * SKETCH_BLOCK; left < end; left += SKETCH_BLOCK) {
        KEEP_ROLLED for (int top = window.top, lines; top < bottom; top += lines, heat_row = (heat_row + lines) % HEAT_ROWS) {
            lines = smaller(HEAT_ROWS - heat_row, bottom - top);
            const float* const first = sketches + sketch_index(top, left, rows);
            team_columns(0, lines, 0, SKETCH_BLOCK, [&](int x) {
                const IntPack place = lane_indices(left + x);
                return [&, x, place, least = (place >= window.left) & (place < end) ? splat(0.0f) : splat(OUTSIDE)](int line) {
                    Pack distance = {};
                    UNROLL for (int i = 0; i < FEATURES; ++i) {
                        const Pack difference = load(first + (line * FEATURES + i) * SKETCH_BLOCK + x) - own[i];
                        distance += difference * difference;
                    }
                    distance = larger(smaller(distance, splat(HUGE_VALUE)), least);
                    const int heat = (heat_row + line) * SKETCH_BLOCK + x;
                    const Pack best = load(contest.distances + heat);
                    store(contest.winners + heat, distance < best ? place + (top + line) * columns : load(contest.winners + heat));
                    store(contest.distances + heat, smaller(distance, best));
                };
            });
            team_sync();
        }
    }
    if (is_leader()) {
        const int line = (column / SKETCH_BLOCK - window.left / SKETCH_BLOCK) * window.rows + row - window.top;
        const int heat = line % HEAT_ROWS * SKETCH_BLOCK + column % SKETCH_BLOCK;
        contest.distances[heat] = OWN, contest.winners[heat] = row * columns + column;
    }
    team_sync();
}

// The squared distance between two descriptors at the candidate's best turn. Ties go to the lowest turn.
// A mirror only flips the sign of the odd cosine coefficients, so two dot products serve all eight.
INLINE float compare(const float* reference, const float* candidate, int& best_turn) {
    float levels = 0.0f, squares = 0.0f;  // the levels are compared apart, since they would drown the rest in float32
    float parts[2][2][2] = {};            // of the dot products, by [transposed][odd down][odd across]
    UNROLL for (int i = 0; i < LEVELS; ++i) levels += (candidate[i] - reference[i]) * (candidate[i] - reference[i]);
    for_cosines([&](int v, int u) {
        if (v + u == 0) return;
        const float value = candidate[term_index(v, u)], own = reference[term_index(v, u)];
        squares += value * value + own * own;
        parts[0][v % 2][u % 2] += value * own;
        parts[1][v % 2][u % 2] += value * reference[term_index(u, v)];
    });
    float most = -HUGE_VALUE;
    UNROLL for (int turn = 0; turn < TURNS; ++turn) {
        const auto& part = parts[turn / TRANSPOSE];
        const float across = turn & MIRROR_COLUMNS ? -1.0f : 1.0f, down = turn & MIRROR_ROWS ? -1.0f : 1.0f;
        const float overlap = part[0][0] + across * part[0][1] + down * (part[1][0] + across * part[1][1]);
        best_turn += (turn - best_turn) * (overlap > most), most = larger(overlap, most);
    }
    return smaller(larger(levels + (squares - 2.0f * most), 0.0f), HUGE_VALUE);
}

// `rows` counts those of the descriptors.
KERNEL match_turned(TASKS, const float* descriptors, const float* sketches, int rows, int columns, int slice_rows,
                    const int* references, int* matches) {
    TEAM_MEMORY(Contest, contest, 0);
    const auto descriptor_at = [&](int position) { return descriptors + (long long)position * TERMS; };

    FOR_TASKS(task) {
        const int row = references[task] / columns, column = references[task] % columns;
        Window window = window_around(row % slice_rows, column, slice_rows, columns);
        window.top += row - row % slice_rows;
        run_heats(contest, sketches, rows, columns, row, column, window);
        fill_shortlist(contest.finalists, contest.distances, HEATS, FINALISTS);
        FOR_EACH(i, contest.finalists.count) prefetch(descriptor_at(contest.winners[contest.finalists.keys[i] & INDEX_MASK]));
        FOR_EACH(i, contest.finalists.count) {
            long long& key = contest.finalists.keys[i];
            if (key < 0) continue;  // the reference
            int heat = key & INDEX_MASK, turn = 0;
            key = key_of(compare(descriptor_at(references[task]), descriptor_at(contest.winners[heat]), turn), heat);
            contest.winners[heat] += turn << POSITION_BITS;
        }
        team_sync();
        choose_nearest(contest.finalists, [&](int rank, int heat) { matches[(long long)task * MEMBERS + rank] = contest.winners[heat]; });
    }
}
