// The search window of a reference patch, and the choice of its nearest candidates.
// Needs PATCH, MEMBERS and WINDOW. The reference comes first; ties break by position.
#include "common.h"

constexpr int STRIP = 8;  // the rows of distances come in whole strips
constexpr int TALLEST = (WINDOW + STRIP - 1) / STRIP * STRIP;
constexpr int WIDTH = (WINDOW + LANES - 1) / LANES * LANES;
constexpr int SHORTLIST = 2 * MEMBERS;
constexpr int INDEX_BITS = 20;
constexpr float OUTSIDE = 3.3e38f;  // beyond every real distance
static_assert(TALLEST * WIDTH <= 1 << INDEX_BITS, "the window is too large");

struct Candidates {
    long long shortlist[SHORTLIST];
    float distances[TALLEST * WIDTH];
    int shortlisted;
};

struct Window {
    int top, left, rows, columns;  // of the candidates' top left pixels
};

// The window is centred on the reference, and moves inwards at the border of the image.
INLINE Window window_around(int row, int column, int rows, int columns) {
    const int last_row = rows - PATCH, last_column = columns - PATCH;
    const int tall = smaller(WINDOW, last_row + 1), wide = smaller(WINDOW, last_column + 1);
    return {smaller(larger(row - WINDOW / 2, 0), last_row + 1 - tall),
            smaller(larger(column - WINDOW / 2, 0), last_column + 1 - wide), tall, wide};
}

// Keys order the candidates by distance, then by position: positive floats sort as their bits do.
INLINE long long key_of(float distance, int index) { return bits_of(distance) * (1ll << INDEX_BITS) + index; }

// A key that at least MEMBERS and at most SHORTLIST candidates do not exceed, by bisection.
INLINE long long shortlist_bound(const float* distances, int length) {
    long long low = -1, high = (1ll << (31 + INDEX_BITS)) - 1;
    while (high - low > 1) {
        const long long middle = low + (high - low) / 2;
        const int distance = (int)(middle >> INDEX_BITS), index = (int)(middle & ((1 << INDEX_BITS) - 1));
        IntPack within = {};
        FOR_PACKS(i, 0, length)
            within += one_if(bits_of(load(distances + i)) + one_if(lane_indices(i) > index) <= distance);
        const int count = (int)team_sum(to_float(within));
        if (count >= MEMBERS && count <= SHORTLIST) return middle;
        if (count < MEMBERS) low = middle;
        else high = middle;
    }
    return high;
}

// Calls chosen(rank, row, column) for the MEMBERS nearest to the reference at (row, column).
// No distance may be negative.
template <class Chosen>
INLINE void choose_nearest(Candidates& candidates, Window window, int row, int column, Chosen chosen) {
    float* distances = candidates.distances;
    const int length = window.rows * WIDTH, own_index = (row - window.top) * WIDTH + column - window.left;
    if (is_leader()) candidates.shortlisted = 0;
    team_packs(0, window.rows, 0, WIDTH, [&](int y, int x) {
        const Pack distance = smaller(load(distances + y * WIDTH + x), splat(HUGE_VALUE));
        const Pack marked = lane_indices(y * WIDTH + x) == own_index ? splat(-1.0f) : distance;
        store(distances + y * WIDTH + x, lane_indices(x) < window.columns ? marked : splat(OUTSIDE));
    });
    team_sync();

    const long long bound = shortlist_bound(distances, length);
    FOR_PACKS(first, 0, length) {
        if (!any_lane(bits_of(load(distances + first)) <= (int)(bound >> INDEX_BITS))) continue;
        for (int i = first; i < first + LANES; ++i) {
            const long long key = key_of(distances[i], i);
            if (key <= bound) candidates.shortlist[claim_slot(&candidates.shortlisted)] = key;
        }
    }
    team_sync();
    FOR_EACH(i, candidates.shortlisted) {
        const long long key = candidates.shortlist[i];
        int rank = 0;
        for (int other = 0; other < candidates.shortlisted; ++other) rank += candidates.shortlist[other] < key;
        const int index = (int)(key & ((1 << INDEX_BITS) - 1));
        if (rank < MEMBERS) chosen(rank, window.top + index / WIDTH, window.left + index % WIDTH);
    }
    team_sync();
}
