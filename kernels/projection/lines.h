// Lines of bundled channels, which both projectors interpolate along: image rows, image columns or views.
// A line has one zero before its values and two after. Lines come in whole bands; the spare ones are zero.
//
// Views a quarter turn apart meet a square grid alike. With TURNS of 4, a bundle holds each channel at all four
// turns, so one position serves four views.
#include "common.h"

constexpr int BAND = 16, WIDTH = BUNDLE / TURNS;  // channel c of turn t is at t * WIDTH + c
#include "taps.h"

struct Extent {
    int stride;  // odd, to spread the lines over the cache
    float end;   // the position of the zero after the values
};

INLINE Extent extent_of(int length) { return {(length + 3) | 1, length + 1.0f}; }

// `sample(line, position, weight)` gives those two for a pack of lines. Position 1 is a line's first value.
template <class Sample>
INLINE void set_taps(Taps& taps, const Bundle* lines, Extent extent, Sample sample) {
    start_taps(taps, lines);
    FOR_TAPS(line) {
        Pack position, weight;
        sample(line, position, weight);
        position = clamped(position, 0.0f, extent.end);
        const IntPack whole = truncated(position);
        const Pack right = (position - to_float(whole)) * weight;
        add_taps(taps, line, lane_indices(line) * extent.stride + whole, weight - right, right);
    }
}

// Adds to each of `count` sums its samples of one band. `aim(i, taps)` sets them, or leaves them empty.
// A thread aims a run of them before it sums any, so that the sums need not wait for the positions.
template <class Aim>
INLINE void add_band(Bundle* sums, int count, Aim aim) {
    constexpr int RUN = LANES;
    FOR_EACH(run, divide_up(count, RUN)) {
        Taps aimed[RUN];
        const int first = run * RUN, length = RUN > 1 ? smaller(RUN, count - first) : 1;
        KEEP_ROLLED for (int k = 0; k < length; ++k) aimed[k].lines = nullptr, aim(first + k, aimed[k]);
        KEEP_ROLLED for (int k = 0; k < length; ++k)
            if (aimed[k].lines) sum_taps(aimed[k], sums[first + k]);
    }
}

struct Cell {
    int down, across;
};

// A task's rays or pixels are taken in strips. Wide bundles need narrow ones, for their values to stay in the cache.
INLINE Cell cell_in_strips(unsigned i, unsigned tall) {
    constexpr unsigned STRIP = TURNS > 1 ? 8 : 32;
    return {int(i / STRIP % tall), int(i / STRIP / tall * STRIP + i % STRIP)};
}
