// Interleaves up to BUNDLE planes into the layout of lines.h. One task a band of lines.
#include "lines.h"

KERNEL bundle_lines(TASKS, const float* planes, int channels, int lines, int length, int line_step, int value_step,
                    float* bundled) {
    const int stride = line_stride(length);
    const long long plane = (long long)lines * length;
    FOR_TASKS(band) {
        team_cells(divide_up(stride, BAND), BAND, BAND, [&](int block, int line_in_band, int step) {
            const int line = band * BAND + line_in_band, slot = block * BAND + step;
            if (slot >= stride) return;
            Bundle values = {};
            if (line < lines && slot >= 1 && slot <= length) {
                const float* first = planes + (long long)line * line_step + (long long)(slot - 1) * value_step;
                UNROLL for (int channel = 0; channel < BUNDLE; ++channel)
                    if (channel < channels) values[channel] = first[channel * plane];
            }
            ((Bundle*)bundled)[(long long)line * stride + slot] = values;
        });
    }
}
