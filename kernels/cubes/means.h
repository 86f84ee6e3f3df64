// Each channel's mean over a cube, which the default method sets aside.
#include "cube.h"

// Adds `sign` times each channel's mean to that channel.
INLINE void add_means(float* cube, const float* means, float sign) {
    team_packs(0, CHANNELS * MEMBERS, 0, PIXELS, [&](int row, int j) {
        float* cell = cube + row * padded(PIXELS) + j;
        store(cell, zero_unless(lane_indices(j) < PIXELS, load(cell) + sign * means[row / MEMBERS]));
    });
    team_sync();
}

// Left in, the means would set the channels' basis, and drown the noise in a Gram matrix of float32.
INLINE void remove_means(float* cube, float* means) {
    constexpr int LENGTH = CUBE_LENGTH / CHANNELS;
    KEEP_ROLLED for (int channel = 0; channel < CHANNELS; ++channel) {
        Pack sums = {};
        FOR_PACKS(i, 0, LENGTH) sums += load(cube + channel * LENGTH + i);
        const float mean = team_sum(sums) / (MEMBERS * PIXELS);
        if (is_leader()) means[channel] = mean;
    }
    team_sync();
    add_means(cube, means, -1.0f);
}
