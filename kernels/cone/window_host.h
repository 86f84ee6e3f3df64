// The values of two blended pillars at and above rising indices, on the host. A gather would be several times
// slower than loading the stretch that they span and permuting it. That reads up to two packs too far.
// window_cuda.h offers the same names.
#include "common.h"

struct Neighbours {
    Pack below, above;
};

template <class Values>
INLINE auto first_lane(Values values) { return values[0]; }

// The lanes of two packs in a row, at indices modulo their length.
INLINE Pack picked(Pack low, Pack high, IntPack indices) {
#if !defined(__clang__)
    return __builtin_shuffle(low, high, indices);
#elif defined(__AVX512F__)
    return __builtin_ia32_vpermi2varps512(low, indices, high);
#else
    Pack from_low, from_high;  // clang makes one permutation of each
    const IntPack within = indices & (LANES - 1);
    UNROLL for (int lane = 0; lane < LANES; ++lane) from_low[lane] = low[within[lane]], from_high[lane] = high[within[lane]];
    return (indices & LANES) == 0 ? from_low : from_high;
#endif
}

// body(window), where `window(lefts, rights, left, right)` gives the neighbours. `slope` is the indices' mean step.
template <class Body>
INLINE void with_window(IntPack indices, float slope, Body body) {
    const int first = indices[0];
    const IntPack below = indices - first, above = below + 1;
    const auto blended = [&](const float* lefts, const float* rights, float left, float right, int from) {
        return load(lefts + first + from) * left + load(rights + first + from) * right;
    };
    if (slope < (LANES - 2.1f) / (LANES - 1)) {
        body([&](auto... pillars) {
            const Pack low = blended(pillars..., 0);
            return Neighbours{picked(low, low, below), picked(low, low, above)};
        });
    } else if (slope < (2 * LANES - 2.1f) / (LANES - 1)) {
        body([&](auto... pillars) {
            const Pack low = blended(pillars..., 0), high = blended(pillars..., LANES);
            return Neighbours{picked(low, high, below), picked(low, high, above)};
        });
    } else {
        body([&](auto... pillars) {
            Neighbours found = {};
            KEEP_ROLLED for (int from = 0; from <= above[LANES - 1]; from += 2 * LANES) {
                const Pack low = blended(pillars..., from), high = blended(pillars..., from + LANES);
                found.below = below >= from ? picked(low, high, below) : found.below;
                found.above = above >= from ? picked(low, high, above) : found.above;
            }
            return found;
        });
    }
}
