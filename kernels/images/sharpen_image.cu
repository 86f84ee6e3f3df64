// An image less a share of its second differences. One task a row. Needs AXES: 2, or 3 for a volume.
// Nothing crosses the border, so the operator is symmetric and keeps each plane's sum.
#include "common.h"

KERNEL sharpen_image(TASKS, const float* image, int channels, int slices, int rows, int columns, float in_plane,
                     float across, float* sharpened) {
    const long long plane = (long long)slices * rows * columns, all = channels * plane;
    const int steps[] = {1, columns, rows * columns}, sides[] = {columns, rows, slices};
    FOR_TASKS(task) {
        FOR_PACKS(x, 0, columns) {
            const long long pixel = (long long)task * columns + x;
            const IntPack places[] = {lane_indices(x), IntPack{} + task % rows, IntPack{} + task / rows};
            KEEP_ROLLED for (long long i = pixel; i < pixel + all; i += plane) {
                const Pack here = load_inside(image, i, all);
                Pack value = here;
                UNROLL for (int axis = 0; axis < AXES; ++axis) {
                    const Pack before = zero_unless(places[axis] > 0, here - load_inside(image, i - steps[axis], all));
                    const Pack after = zero_unless(places[axis] + 1 < sides[axis], here - load_inside(image, i + steps[axis], all));
                    value += (axis < 2 ? in_plane : across) * (before + after);
                }
                store_first(sharpened + i, value, columns - x);
            }
        }
    }
}
