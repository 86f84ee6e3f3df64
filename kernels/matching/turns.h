// The eight ways to lay a square patch down. A match holds one in its top bits, above the position of the
// patch's top left pixel. The patch is mirrored first, and then transposed.
#include "common.h"

enum Turn { MIRROR_COLUMNS = 1, MIRROR_ROWS = 2, TRANSPOSE = 4 };
constexpr int POSITION_BITS = 28;

INLINE int position_of(int match) { return match & ((1 << POSITION_BITS) - 1); }

// Pixel (y, x) of the turned patch is at first + y * down + x * across in the image.
struct Walk {
    int first, down, across;
};

INLINE Walk walk_of(int match, int columns) {
    const int turn = match >> POSITION_BITS;
    const int x_step = turn & MIRROR_COLUMNS ? -1 : 1, y_step = turn & MIRROR_ROWS ? -columns : columns;
    const int first = position_of(match) - (PATCH - 1) * (smaller(x_step, 0) + smaller(y_step, 0));
    return turn & TRANSPOSE ? Walk{first, x_step, y_step} : Walk{first, y_step, x_step};
}
