// The weighted average of the cubes' estimates, from their sums. One task a row.
// A pixel that no patch covers keeps its value.
#include "sums.h"

KERNEL divide_sums(TASKS, const float* image, int channels, int rows, int columns, const float* peak,
                   const long long* sums, float* average) {
    const long long pitch = sums_pitch(columns);
    const float scale = WEIGHT_UNIT / unit_of(*peak);
    FOR_TASKS(row) {
        const long long *first = sums + row * (channels + 1) * pitch, *weights = first + channels * pitch;
        for (int channel = 0; channel < channels; ++channel) {
            const long long start = ((long long)channel * rows + row) * columns;
            FOR_EACH(x, columns) {
                const float weight = weights[x], own = image[start + x];
                const float mean = first[channel * pitch + x] * (scale / larger(weight, 1.0f));
                average[start + x] = weight > 0.0f ? mean : own;
            }
        }
    }
}
