// Where an edge overshoots in the first plane, its two sides trade a share of their step in every plane, which
// keeps each plane's sum. One task a row. Needs AXES: 2, or 3 across slices too.
#include "common.h"

// The share of the step between line[2] and line[3] that crosses it. An overshoot lies one value beyond the step,
// comes back to a level, and is small beside the step: anything else is a thin structure.
INLINE Pack traded_share(const Pack* line, float most) {
    const Pack step = line[3] - line[2], size = absolute(step);
    const Pack sign = step < 0.0f ? splat(-1.0f) : splat(1.0f);
    const auto usable = [&](Pack back, Pack beyond) {
        const Pack overshoot = back * sign - absolute(beyond);
        return smaller(overshoot, 5.0f * most * size - 2.0f * overshoot);
    };
    const Pack amount = larger(usable(line[1] - line[2], line[0] - line[1]), usable(line[3] - line[4], line[4] - line[5]));
    return clamped(amount / (size + 1e-30f), 0.0f, most);
}

KERNEL level_overshoot(TASKS, const float* image, int channels, int slices, int rows, int columns, float most,
                       float* levelled) {
    const long long plane = (long long)slices * rows * columns, all = channels * plane;
    const int steps[] = {1, columns, rows * columns}, sides[] = {columns, rows, slices};
    FOR_TASKS(task) {
        FOR_PACKS(x, 0, columns) {
            const long long pixel = (long long)task * columns + x;
            const IntPack places[] = {lane_indices(x), IntPack{} + task % rows, IntPack{} + task / rows};
            Pack shares[AXES][2];
            UNROLL for (int axis = 0; axis < AXES; ++axis) {
                Pack line[7];
                UNROLL for (int i = 0; i < 7; ++i) line[i] = load_inside(image, pixel + (long long)(i - 3) * steps[axis], all);
                UNROLL for (int side = 0; side < 2; ++side) {
                    const auto fits = (places[axis] + side >= 3) & (places[axis] + side + 2 < sides[axis]);
                    shares[axis][side] = zero_unless(fits, traded_share(line + side, most));
                }
            }
            KEEP_ROLLED for (long long i = pixel; i < pixel + all; i += plane) {
                const Pack here = load_inside(image, i, all);
                Pack value = here;
                UNROLL for (int axis = 0; axis < AXES; ++axis)
                    value += shares[axis][0] * (load_inside(image, i - steps[axis], all) - here) +
                             shares[axis][1] * (load_inside(image, i + steps[axis], all) - here);
                store_first(levelled + i, value, columns - x);
            }
        }
    }
}
