// A task's sums: PILLARS pillars of up to HEIGHT values, which gather their samples a BAND of lines at a time.
// A line is a row or a column of the volume for a ray, and a view for a voxel.
#include "pillars.h"

struct Sums {
    float values[PILLARS][CHANNELS][HEIGHT];
};

// For each line and sum: the blend that it samples, at start + slope * i for i from `first` up to `end`.
struct Aims {
    int left_pillar[BAND][PILLARS], right_pillar[BAND][PILLARS], first[BAND][PILLARS], end[BAND][PILLARS];
    float left[BAND][PILLARS], right[BAND][PILLARS], start[BAND][PILLARS], slope[BAND][PILLARS];
};

// body(pillar, i) for every pack of heights. On CUDA each stays with one thread from call to call.
template <class Body>
INLINE void for_sums(int count, int tall, Body body) {
    team_cells(1, count, divide_up(tall, LANES), [&](int, int pillar, int pack) { body(pillar, pack * LANES); });
}

INLINE void clear_sums(Sums& sums, int count, int tall) {
    for_sums(count, tall, [&](int pillar, int i) {
        UNROLL for (int channel = 0; channel < CHANNELS; ++channel) store(sums.values[pillar][channel] + i, splat(0.0f));
    });
}

// `aim(line, pillar, start, slope)` sets those two and returns the blend, for a pack of sums.
template <class Aim>
INLINE void add_band(Sums& sums, Aims& aims, int count, int tall, Pillars pillars, int lines, Aim aim) {
    team_packs(0, lines, 0, count, [&](int line, int pillar) {
        Pack start, slope;
        const Blend blend = aim(line, pillar, start, slope);
        const Pack step = 1.0f / slope, beyond = splat(pillars.extends ? HUGE_VALUE : 1.0f);
        const Pack first = (-beyond - start) * step, end = (pillars.height - 1.0f + beyond - start) * step + 1.0f;
        store(aims.left_pillar[line] + pillar, blend.left_pillar);
        store(aims.right_pillar[line] + pillar, blend.right_pillar);
        store(aims.first[line] + pillar, truncated(clamped(first, 0.0f, tall)));
        store(aims.end[line] + pillar, truncated(zero_unless(blend.left + blend.right > 0.0f, clamped(end, 0.0f, tall))));
        store(aims.left[line] + pillar, blend.left);
        store(aims.right[line] + pillar, blend.right);
        store(aims.start[line] + pillar, start);
        store(aims.slope[line] + pillar, slope);
    });
    team_sync();
    for_sums(count, tall, [&](int pillar, int i) {
        const Pack heights = to_float(lane_indices(i));
        Pack totals[CHANNELS];
        UNROLL for (int channel = 0; channel < CHANNELS; ++channel) totals[channel] = load(sums.values[pillar][channel] + i);
        KEEP_ROLLED for (int line = 0; line < lines; ++line) {
            if (i >= aims.end[line][pillar] || i + LANES <= aims.first[line][pillar]) continue;
            const float slope = aims.slope[line][pillar];
            add_samples(totals, pillars, aims.left_pillar[line][pillar], aims.right_pillar[line][pillar],
                        aims.left[line][pillar], aims.right[line][pillar], aims.start[line][pillar] + slope * heights,
                        slope, splat(1.0f));
        }
        UNROLL for (int channel = 0; channel < CHANNELS; ++channel) store(sums.values[pillar][channel] + i, totals[channel]);
    });
    team_sync();
}

// The part of an output, (channel, height, line, place along the line), that one task sums.
struct Block {
    int heights, lines, length;  // of the whole output
    int bottom, first_line, first_place;
    int tall, lines_here, places_here;
};

// A block has WIDTH places on each of PILLARS / WIDTH lines.
INLINE Block block_of(int task, int heights, int lines, int length) {
    const int across = divide_up(length, WIDTH), down = divide_up(lines, PILLARS / WIDTH);
    const int bottom = task / across / down * HEIGHT, line = task / across % down * (PILLARS / WIDTH);
    const int place = task % across * WIDTH;
    return {heights, lines, length, bottom, line, place,
            smaller(HEIGHT, heights - bottom), smaller(PILLARS / WIDTH, lines - line), smaller(WIDTH, length - place)};
}

INLINE void write_sums(const Sums& sums, Block block, float scale, float* output) {
    KEEP_ROLLED for (int channel = 0; channel < CHANNELS; ++channel) {
        team_cells(block.lines_here, block.tall, block.places_here, [&](int line, int i, int place) {
            const long long plane = (long long)channel * block.heights + block.bottom + i;
            output[(plane * block.lines + block.first_line + line) * block.length + block.first_place + place] =
                sums.values[line * WIDTH + place][channel][i] * scale;
        });
    }
    team_sync();
}
