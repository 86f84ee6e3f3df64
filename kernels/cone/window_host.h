// The values of two blended pillars at and above rising indices, on the host. A gather would be several times
// slower than loading the stretch that they span and permuting it. That reads up to two packs too far.
// window_cuda.h offers the same names.
#include "common.h"

struct Neighbours {
    Pack below, above;
};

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

// body(window), where `window(lefts, rights, indices)` gives the neighbours. `slope` is the indices' mean step.
template <class Body>
INLINE void with_window(float left, float right, float slope, Body body) {
    const auto blended = [=](const float* lefts, const float* rights, int from) {
        return load(lefts + from) * left + load(rights + from) * right;
    };
    if (slope < (LANES - 2.1f) / (LANES - 1)) {
        body([=](const float* lefts, const float* rights, IntPack indices) {
            const IntPack below = indices - indices[0];
            const Pack low = blended(lefts, rights, indices[0]);
            return Neighbours{picked(low, low, below), picked(low, low, below + 1)};
        });
    } else if (slope < (2 * LANES - 2.1f) / (LANES - 1)) {
        body([=](const float* lefts, const float* rights, IntPack indices) {
            const IntPack below = indices - indices[0];
            const Pack low = blended(lefts, rights, indices[0]), high = blended(lefts + LANES, rights + LANES, indices[0]);
            return Neighbours{picked(low, high, below), picked(low, high, below + 1)};
        });
    } else {
        body([=](const float* lefts, const float* rights, IntPack indices) {
            Neighbours found = {};
            KEEP_ROLLED for (int from = indices[0]; from <= indices[LANES - 1] + 1; from += 2 * LANES) {
                const Pack low = blended(lefts, rights, from), high = blended(lefts, rights, from + LANES);
                const IntPack below = indices - from;
                found.below = below >= 0 ? picked(low, high, below) : found.below;
                found.above = below >= -1 ? picked(low, high, below + 1) : found.above;
            }
            return found;
        });
    }
}
