// Pillars: the values along z behind one pixel, or along the rows behind one detector element of one view.
// The rays of one element lie in an upright plane, so both projectors do the same: they blend two neighbouring
// pillars, and resample the blend at evenly spaced heights. Lanes run along the height, and channels share them.
// A pillar holds each of its CHANNELS in turn: one zero, the values, and two zeros.
#include "window.h"

constexpr float NEAREST_DEPTH = 0.02f;  // of the source's distance from the axis; what is nearer is left out

struct Pillars {
    const float* values;
    int height;
    int extends;  // whether the first and last values go on for ever, in place of the zeros
};

// body(add), where `add(totals, positions, weight)` adds to each channel's total `left` times one pillar and `right`
// times another. Position 0 is a pillar's first value, and positions rise by `slope` from lane to lane.
template <class Body>
INLINE void with_samples(Pillars pillars, int left_pillar, int right_pillar, float left, float right, float slope,
                         Body body) {
    const int stride = pillars.height + 3;
    const float lowest = pillars.extends, highest = pillars.height + 1 - pillars.extends;
    const float* lefts = pillars.values + (long long)left_pillar * (CHANNELS * stride);
    const float* rights = pillars.values + (long long)right_pillar * (CHANNELS * stride);
    with_window(left, right, slope, [&](auto window) {
        body([&](Pack (&totals)[CHANNELS], Pack positions, Pack weight) {
            positions = clamped(positions + 1.0f, lowest, highest);
            const IntPack whole = truncated(positions);
            const Pack above = (positions - to_float(whole)) * weight, below = weight - above;
            UNROLL for (int channel = 0; channel < CHANNELS; ++channel) {
                const Neighbours found = window(lefts + channel * stride, rights + channel * stride, whole);
                totals[channel] = totals[channel] + found.below * below + found.above * above;
            }
        });
    });
}

// The two pillars about `position` among `count`, and their weights. Beyond the ends there are zeros.
struct Blend {
    IntPack left_pillar, right_pillar;
    Pack left, right;
};

INLINE Blend blend_at(Pack position, Pack count, Pack weight) {
    position = smaller(larger(position + 1.0f, splat(0.0f)), count + 1.0f);
    const Pack whole = to_float(truncated(position)), right = (position - whole) * weight, last = count - 1.0f;
    return {truncated(smaller(larger(whole - 1.0f, splat(0.0f)), last)), truncated(smaller(whole, last)),
            zero_unless(whole >= 1.0f, zero_unless(whole <= count, weight - right)), zero_unless(whole < count, right)};
}
