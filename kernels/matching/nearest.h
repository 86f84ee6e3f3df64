// The search window of a reference patch, and the choice of its nearest candidates.
// Needs PATCH, MEMBERS and WINDOW.
#include "common.h"

constexpr int SHORTLIST = 2 * MEMBERS;
constexpr int INDEX_BITS = 20;
constexpr float OWN = -1.0f, OUTSIDE = 3.3e38f;  // below and beyond every real distance

struct Shortlist {
    long long keys[SHORTLIST];
    int count;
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

// Keys order the candidates by distance, then by index: positive floats sort as their bits do.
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

// Calls chosen(rank, index) for the MEMBERS least of `distances`. Ties break by index.
template <class Chosen>
INLINE void choose_nearest(Shortlist& shortlist, const float* distances, int length, Chosen chosen) {
    if (is_leader()) shortlist.count = 0;
    const long long bound = shortlist_bound(distances, length);
    FOR_PACKS(first, 0, length) {
        if (!any_lane(bits_of(load(distances + first)) <= (int)(bound >> INDEX_BITS))) continue;
        for (int i = first; i < first + LANES; ++i) {
            const long long key = key_of(distances[i], i);
            if (key <= bound) shortlist.keys[claim_slot(&shortlist.count)] = key;
        }
    }
    team_sync();
    FOR_EACH(i, shortlist.count) {
        const long long key = shortlist.keys[i];
        int rank = 0;
        for (int other = 0; other < shortlist.count; ++other) rank += shortlist.keys[other] < key;
        if (rank < MEMBERS) chosen(rank, (int)(key & ((1 << INDEX_BITS) - 1)));
    }
    team_sync();
}
