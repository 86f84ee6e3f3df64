// The sums of the cubes' estimates. They are integers, so they do not depend on the order of the cubes.
// They are laid out as [row][plane][column], with a plane for each channel and then one for the weights.
#include "common.h"

constexpr float WEIGHT_UNIT = 1 << 20;  // the fixed-point value of a weight of 1

// The fixed-point value of 1. An estimate may overshoot the image's peak sevenfold before it is clipped.
INLINE float unit_of(float peak) { return (1 << 28) / larger(peak, 1e-20f); }

// An odd number of cache lines, which spreads a patch over the cache, with room beyond the last column.
INLINE int sums_pitch(int columns) { return (columns / 8 + 2 | 1) * 8; }
