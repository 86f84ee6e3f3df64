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

INLINE void sum_taps(const Taps& taps, Bundle& sum) {
    const char* lines = opaque((const char*)taps.lines);
    if constexpr (BUNDLE < LANES) {
        PairSum even, odd;  // two chains hide the latency of the additions
        UNROLL for (int line = 0; line < BAND; ++line)
            (line % 2 ? odd : even).add((const Bundle*)(lines + taps.offsets[line]), taps.left[line], taps.right[line]);
        sum += even.total() + odd.total();
    } else {
        constexpr int PACKS = (BUNDLE + LANES - 1) / LANES, CHAINS = PACKS > 2 ? 1 : 4 / PACKS;
        Pack chains[CHAINS][PACKS] = {};
        UNROLL for (int line = 0; line < BAND; ++line) {
            const float* pair = (const float*)(lines + taps.offsets[line]);
            UNROLL for (int pack = 0; pack < PACKS; ++pack) {
                chains[2 * line % CHAINS][pack] += load(pair + pack * LANES) * taps.left[line];
                chains[(2 * line + 1) % CHAINS][pack] += load(pair + BUNDLE + pack * LANES) * taps.right[line];
            }
        }
        UNROLL for (int pack = 0; pack < PACKS; ++pack) {
            UNROLL for (int chain = 1; chain < CHAINS; ++chain) chains[0][pack] += chains[chain][pack];
            store((float*)&sum + pack * LANES, load((float*)&sum + pack * LANES) + chains[0][pack]);
        }
    }
}
