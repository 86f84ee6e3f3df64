// Lines of bundled channels, which both projectors interpolate along: image rows, image columns or views.
// A line has one zero before its values and two after. Lines come in whole bands; the spare ones are zero.
#include "common.h"

constexpr int BAND = 16;
#include "taps.h"

INLINE int line_stride(int length) { return (length + 3) | 1; }  // odd, to spread the lines over the cache

// `sample(line, position, weight)` gives those two for a pack of lines. Position 0 is a line's first value.
template <class Sample>
INLINE void set_taps(Taps& taps, const Bundle* lines, int length, Sample sample) {
    start_taps(taps, lines);
    FOR_TAPS(line) {
        Pack position, weight;
        sample(line, position, weight);
        position = clamped(position + 1.0f, 0.0f, length + 1.0f);
        const IntPack whole = truncated(position);
        const Pack right = (position - to_float(whole)) * weight;
        add_taps(taps, line, lane_indices(line) * line_stride(length) + whole, weight - right, right);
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
            if (aimed[k].lines) sums[first + k] = sums[first + k] + sum_of_taps(aimed[k]);
    }
}
