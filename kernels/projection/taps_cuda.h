// One ray's or pixel's samples of a band, on CUDA: summed at once, since a band of them would spill.
// taps_host.h offers the same names. Needs BAND.

#define FOR_TAPS(line) _Pragma("unroll 4") for (int line = 0; line < BAND; ++line)

struct Taps {
    Bundle sum;
    const Bundle* lines;  // null where there is nothing to add
};

INLINE void start_taps(Taps& taps, const Bundle* lines) { taps = {Bundle{}, lines}; }

INLINE void add_taps(Taps& taps, int, int offset, float left, float right) {
    taps.sum = taps.sum + taps.lines[offset] * left + taps.lines[offset + 1] * right;
}

INLINE void sum_taps(const Taps& taps, Bundle& sum) { sum = sum + taps.sum; }
