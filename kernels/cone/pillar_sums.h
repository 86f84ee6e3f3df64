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

// body(pillar, i) for every pack of heights.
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
    // A thread takes a run of packs: on the host a whole pillar, so that it reads each aim once and streams.
    constexpr int PACKS = LANES > 1 ? HEIGHT / LANES : 1;
    team_cells(1, count, divide_up(tall, PACKS * LANES), [&](int, int pillar, int run) {
        const int bottom = run * PACKS * LANES, packs = PACKS > 1 ? divide_up(tall, LANES) : 1;
        Pack totals[PACKS][CHANNELS];
        const auto for_totals = [&](auto body) {
            KEEP_ROLLED for (int pack = 0; pack < packs; ++pack)
                UNROLL for (int channel = 0; channel < CHANNELS; ++channel)
                    body(totals[pack][channel], sums.values[pillar][channel] + bottom + pack * LANES);
        };
        for_totals([](Pack& total, float* sum) { total = load(sum); });
        KEEP_ROLLED for (int line = 0; line < lines; ++line) {
            const int first = larger(aims.first[line][pillar] - bottom, 0) / LANES;
            const int end = smaller(divide_up(aims.end[line][pillar] - bottom, LANES), packs);
            if (first >= end) continue;
            const float start = aims.start[line][pillar], slope = aims.slope[line][pillar];
            with_samples(pillars, aims.left_pillar[line][pillar], aims.right_pillar[line][pillar],
                         aims.left[line][pillar], aims.right[line][pillar], slope, [&](auto add) {
                Pack heights = to_float(lane_indices(bottom + first * LANES));
                KEEP_ROLLED for (int pack = first; pack < end; ++pack, heights += (float)LANES)
                    add(totals[PACKS > 1 ? pack : 0], start + slope * heights, splat(1.0f));
            });
        }
        for_totals([](Pack& total, float* sum) { store(sum, total); });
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
