// One ray's or pixel's samples of a band, on the host: noted first, and summed later. Needs BAND.

#define FOR_TAPS(line) UNROLL for (int line = 0; line < BAND; line += LANES)

// Where it samples each line, and the weights of the two values there.
struct alignas(sizeof(Pack)) Taps {
    unsigned offsets[BAND];
    float left[BAND], right[BAND];
    const Bundle* lines;  // null where there is nothing to add
};

INLINE void start_taps(Taps& taps, const Bundle* lines) { taps.lines = lines; }

INLINE void add_taps(Taps& taps, int line, IntPack offsets, Pack left, Pack right) {
    store((int*)taps.offsets + line, offsets * (int)sizeof(Bundle));
    store(taps.left + line, left);
    store(taps.right + line, right);
}

INLINE Bundle sum_of_taps(const Taps& taps) {
    const char* lines = opaque((const char*)taps.lines);
    PairSum even, odd;  // two chains hide the latency of the additions
    UNROLL for (int line = 0; line < BAND; ++line)
        (line % 2 ? odd : even).add((const Bundle*)(lines + taps.offsets[line]), taps.left[line], taps.right[line]);
    return even.total() + odd.total();
}
