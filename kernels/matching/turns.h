// The eight ways to lay a square patch down. A match holds one in its top bits, above the position of the
// patch's first pixel. The patch is mirrored first, and then transposed.
#include "common.h"

enum Turn { MIRROR_COLUMNS = 1, MIRROR_ROWS = 2, TRANSPOSE = 4, TURNS = 8 };
constexpr int POSITION_BITS = 28;

INLINE int position_of(int match) { return match & ((1 << POSITION_BITS) - 1); }
INLINE int turn_of(int match) { return match >> POSITION_BITS; }

// Each turn undoes itself, but for the two quarter rotations, which undo each other.
INLINE int undoing(int turn) {
    const bool rotates = turn == (TRANSPOSE | MIRROR_COLUMNS) || turn == (TRANSPOSE | MIRROR_ROWS);
    return rotates ? turn ^ (MIRROR_COLUMNS | MIRROR_ROWS) : turn;
}
