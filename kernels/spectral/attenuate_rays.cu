// Beer's law over each channel's spectrum. One task a block of rays; the last also takes the remainder.
// integrals[c] = -log(expected counts / counts through air), and slopes[c][m] is its derivative by paths[m].
#include "common.h"

constexpr float LOG_OF_TWO = 0.69314718f, LOWEST_POWER = -60.0f;

// For powers up to 0. The floor keeps a sum of them from vanishing.
INLINE Pack exponential(Pack power) {
    power = larger(power, splat(LOWEST_POWER));
    const IntPack twos = truncated(power * (1 / LOG_OF_TWO) - 0.5f);
    const Pack x = power - to_float(twos) * LOG_OF_TWO;
    const Pack tail = 1.0f / 6 + x * (1.0f / 24 + x * (1.0f / 120 + x * (1.0f / 720)));
    return (1.0f + x * (1.0f + x * (0.5f + x * tail))) * float_of((twos + 127) << 23);
}

// log(m 2^k), with m between the roots of a half and of two, by the series of 2 atanh((m - 1) / (m + 1)).
INLINE Pack natural_log(Pack value) {
    constexpr int ROOT_OF_A_HALF = 0x3f3504f3;
    const IntPack shifted = bits_of(value) - ROOT_OF_A_HALF;
    const Pack mantissa = float_of((shifted & 0x7fffff) + ROOT_OF_A_HALF);
    const Pack x = (mantissa - 1.0f) / (mantissa + 1.0f), square = x * x;
    const Pack series = 2.0f + square * (2.0f / 3 + square * (2.0f / 5 + square * (2.0f / 7)));
    return to_float(shifted >> 23) * LOG_OF_TWO + x * series;
}

// `table` is (line, material). Channels go in tiles of TILE, whose sums stay in registers: `shares` is
// (tile, line, TILE), and `bands` holds each tile's first line and its end. There are at least LANES rays.
KERNEL attenuate_rays(TASKS, const float* paths, int rays, const float* table, int lines, const float* shares,
                      const int* bands, int channels, float* integrals, float* slopes) {
    FOR_TASKS(block) {
        const int begin = block * BLOCK_RAYS, end = rays - begin < 2 * BLOCK_RAYS ? rays : begin + BLOCK_RAYS;
        FOR_PACKS(first, begin, end) {
            const long long ray = smaller(first, end - LANES);
            Pack path[MATERIALS];
            UNROLL for (int m = 0; m < MATERIALS; ++m) path[m] = load(paths + (long long)m * rays + ray);
            const auto depth_of = [&](int line) {
                Pack depth = splat(0.0f);
                UNROLL for (int m = 0; m < MATERIALS; ++m) depth += table[line * MATERIALS + m] * path[m];
                return depth;
            };
            KEEP_ROLLED for (int tile = 0; tile * TILE < channels; ++tile) {
                const int first_line = bands[2 * tile], end_line = bands[2 * tile + 1];
                Pack least = splat(HUGE_VALUE);  // taken out of the sums, so that a ray through metal stays finite
                for (int line = first_line; line < end_line; ++line) least = smaller(depth_of(line), least);

                Pack passed[TILE] = {}, moments[TILE][MATERIALS] = {};
                KEEP_ROLLED for (int line = first_line; line < end_line; ++line) {
                    const Pack through = exponential(least - depth_of(line));
                    UNROLL for (int c = 0; c < TILE; ++c) {
                        const Pack counted = shares[((long long)tile * lines + line) * TILE + c] * through;
                        passed[c] += counted;
                        UNROLL for (int m = 0; m < MATERIALS; ++m) moments[c][m] += table[line * MATERIALS + m] * counted;
                    }
                }
                UNROLL for (int c = 0; c < TILE; ++c) {
                    const long long channel = tile * TILE + c;
                    if (channel >= channels) continue;
                    store(integrals + channel * rays + ray, least - natural_log(passed[c]));
                    const Pack inverse = 1.0f / passed[c];
                    UNROLL for (int m = 0; m < MATERIALS; ++m)
                        store(slopes + (channel * MATERIALS + m) * rays + ray, moments[c][m] * inverse);
                }
            }
        }
    }
}
