// Turns (channel, height, pillar) into the layout of pillars.h. One task a run of pillars.
#include "common.h"

KERNEL stack_pillars(TASKS, const float* planes, int channels, int height, int count, float* pillars) {
    const int stride = height + 3;
    FOR_TASKS(task) {
        const int first = task * TASK_PILLARS;
        team_cells(channels, stride, smaller(TASK_PILLARS, count - first), [&](int channel, int slot, int i) {
            const bool is_value = slot >= 1 && slot <= height;
            pillars[((long long)(first + i) * channels + channel) * stride + slot] =
                is_value ? planes[((long long)channel * height + slot - 1) * count + first + i] : 0.0f;
        });
    }
}
