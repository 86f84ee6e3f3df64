// The image that a dual field stands for: max(noisy + divergence, lowest). One task a row.
#include "dual_field.h"

KERNEL tv_image(TASKS, const float* noisy, int channels, int slices, int rows, int columns, int stride,
                float slice_ratio, float lowest, const float* dual, float* image) {
    const Lattice l = {channels, slices, rows, columns, stride};
    FOR_TASKS(task) {
        const Line line = line_of(task, l);
        for (int channel = 0; channel < channels; ++channel) {
            FOR_PACKS(column, 0, columns) {
                const long long pixel = channel * image_plane(l) + line.in_image + column;
                const Pack change = divergence([&](long long i) { return load(dual + i); },
                                               channel * field_plane(l) + line.in_field + column, l, slice_ratio);
                const Pack value = load_inside(noisy, pixel, channels * image_plane(l)) + change;
                store_first(image + pixel, larger(value, splat(lowest)), columns - column);
            }
        }
    }
}
