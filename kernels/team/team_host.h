// Team primitives on the host: a team is one thread, and its lanes are those of a vector register.
// team_cuda.h offers the same names. Compiler vector types only, and no standard library.

#if defined(__AVX512F__)
constexpr int LANES = 16, VECTOR_REGISTERS = 32;
#elif defined(__AVX__)
constexpr int LANES = 8, VECTOR_REGISTERS = 16;
#elif defined(__aarch64__)
constexpr int LANES = 4, VECTOR_REGISTERS = 32;
#else
constexpr int LANES = 4, VECTOR_REGISTERS = 16;
#endif

#define KERNEL extern "C" __attribute__((visibility("default"))) void
#define TASKS char*, int first_task, int end_task
#define FOR_TASKS(task) \
    FlushDenormals flush; \
    for (int task = first_task; task < end_task; ++task)
#define TEAM_MEMORY(Type, name, region) \
    alignas(64) static thread_local Type name##_storage; \
    Type& name = *opaque(&name##_storage)
#define INLINE static inline __attribute__((always_inline))
#define ROUTINE static __attribute__((noinline, unused))
#define UNALIASED __restrict__
#define UNROLL _Pragma("GCC unroll 32")
#define KEEP_ROLLED _Pragma("GCC unroll 1")
#define FOR_EACH(i, count) for (int i = 0; i < (count); ++i)
#define FOR_PACKS(i, begin, end) for (int i = (begin) / LANES * LANES; i < (end); i += LANES)

template <class T, int N>
struct VectorOf {
    typedef T type __attribute__((vector_size(sizeof(T) * N), aligned(sizeof(T)), may_alias));
};
typedef VectorOf<float, LANES>::type Pack;
typedef VectorOf<int, LANES>::type IntPack;
typedef VectorOf<float, 4>::type Quad;

#ifdef BUNDLE
typedef VectorOf<float, BUNDLE>::type Bundle;  // the channels of one pixel or ray

// A sum of weighted pairs of neighbours. Where one register takes both, one load serves two products,
// and half of each is of use.
struct PairSum {
    static constexpr int SPAN = 2 * BUNDLE <= LANES ? 2 : 1;
    typedef VectorOf<float, SPAN * BUNDLE>::type Span;
    Span lefts = {}, rights = {};

    void add(const Bundle* pair, float left, float right) {
        lefts += *(const Span*)pair * left;
        rights += *(const Span*)(pair + 2 - SPAN) * right;
    }
    Bundle total() const {
        union { Span whole; Bundle parts[SPAN]; } first = {lefts}, second = {rights};
        return first.parts[0] + second.parts[SPAN - 1];
    }
};
#endif

// The stride of a matrix or tensor row. Rows are always written whole, with zeros past their length.
constexpr int padded(int length) { return (length + LANES - 1) / LANES * LANES; }

// Denormals are slow on x86, and CuPy flushes them too.
struct FlushDenormals {
#if defined(__SSE2__)
    unsigned saved = __builtin_ia32_stmxcsr();
    FlushDenormals() { __builtin_ia32_ldmxcsr(saved | 0x8040); }
    ~FlushDenormals() { __builtin_ia32_ldmxcsr(saved); }
#else
    ~FlushDenormals() {}
#endif
};

// Hides where a pointer came from, so the compiler neither recomputes it nor bypasses the memory.
template <class T>
INLINE T* opaque(T* pointer) {
    asm volatile("" : "+r"(pointer) : : "memory");
    return pointer;
}

INLINE void team_sync() {}
INLINE void prefetch(const void* address) { __builtin_prefetch(address); }
INLINE bool is_leader() { return true; }
INLINE int claim_slot(int* counter) { return (*counter)++; }

INLINE Pack load(const float* from) { return *(const Pack*)from; }
INLINE IntPack load(const int* from) { return *(const IntPack*)from; }
INLINE void store(float* to, Pack value) { *(Pack*)to = value; }
INLINE void store(int* to, IntPack value) { *(IntPack*)to = value; }

// array[first] and on, with zeros for the lanes outside the array.
INLINE Pack load_inside(const float* array, long long first, long long length) {
    if (__builtin_expect(first >= 0 && first + LANES <= length, 1)) return load(array + first);
    float values[LANES] = {};
    KEEP_ROLLED for (int lane = 0; lane < LANES; ++lane)
        if (first + lane >= 0 && first + lane < length) values[lane] = array[first + lane];
    return load(values);
}

// Only the first `count` lanes, where there are more.
INLINE void store_first(float* to, Pack value, int count) {
    if (count >= LANES) return store(to, value);
    KEEP_ROLLED for (int lane = 0; lane < count; ++lane) to[lane] = value[lane];
}

// Of `length` neighbours in memory, this many fall to one thread.
constexpr int run_of(int length) { return length; }

template <int RUN>
INLINE void copy_run(float* to, const float* from) {
    constexpr int PART = RUN >= 8 ? 8 : RUN >= 4 ? 4 : RUN >= 2 ? 2 : 1;
    __builtin_memcpy(to, from, sizeof(float) * PART);
    if (RUN > PART) __builtin_memcpy(to + RUN - PART, from + RUN - PART, sizeof(float) * PART);
    static_assert(RUN <= 2 * PART, "two copies must cover the run");
}

// out[row][j] = in[row][order_of(row)[j]], for whole rows of VALUES_A_ROW values.
template <int VALUES_A_ROW, class Order>
INLINE void team_permute(float* UNALIASED out, const float* UNALIASED in, int rows, Order order_of) {
    for (int row = 0; row < rows; ++row, out += VALUES_A_ROW, in += VALUES_A_ROW) {
        const int* order = order_of(row);
#if defined(__AVX512F__) && !defined(__clang__)
        if constexpr (VALUES_A_ROW <= 4 * LANES) {  // one instruction picks from two registers
            const auto part = [&](int i) { return load(in + (i * LANES < VALUES_A_ROW ? i * LANES : 0)); };
            const Pack a = part(0), b = part(1), c = part(2), d = part(3);
            UNROLL for (int j = 0; j < VALUES_A_ROW; j += LANES) {
                const IntPack from = *(const IntPack*)(order + j);
                const Pack low = __builtin_shuffle(a, b, from);
                store(out + j, VALUES_A_ROW <= 2 * LANES ? low : from < 2 * LANES ? low : __builtin_shuffle(c, d, from));
            }
            continue;
        }
#endif
        for (int j = 0; j < VALUES_A_ROW; ++j) out[j] = in[order[j]];
    }
}

INLINE Pack splat(float value) { return value - Pack{}; }
INLINE Pack to_float(IntPack value) { return __builtin_convertvector(value, Pack); }
INLINE IntPack truncated(Pack value) { return __builtin_convertvector(value, IntPack); }
INLINE IntPack bits_of(Pack value) { return (IntPack)value; }
INLINE Pack float_of(IntPack bits) { return (Pack)bits; }
INLINE int bits_of(float value) { return __builtin_bit_cast(int, value); }
INLINE IntPack one_if(IntPack mask) { return -mask; }
INLINE Pack absolute(Pack value) { return (Pack)((IntPack)value & 0x7fffffff); }
INLINE float absolute(float value) { return __builtin_fabsf(value); }
INLINE float root(float value) { return __builtin_sqrtf(value); }
INLINE float logarithm(float value) { return __builtin_logf(value); }

INLINE Pack root(Pack value) {
    Pack result;
    for (int lane = 0; lane < LANES; ++lane) result[lane] = __builtin_sqrtf(value[lane]);
    return result;
}

// The index that each lane of a FOR_PACKS loop stands for.
INLINE IntPack lane_indices(int first) {
    static const int ascending[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return *(const IntPack*)ascending + first;
}

template <class Combine>
INLINE Quad fold_to_quad(Pack value, Combine combine) {
    union { Pack whole; Quad quads[LANES / 4]; } parts = {value};
    Quad folded = parts.quads[0];
    UNROLL for (int i = 1; i < LANES / 4; ++i) folded = combine(folded, parts.quads[i]);
    return folded;
}

// The sums of neighbouring lanes: those of `a`, then those of `b`.
INLINE Pack pair_sums(Pack a, Pack b) {
    const IntPack even = 2 * lane_indices(0);
#if defined(__clang__)
    Pack sums;
    UNROLL for (int lane = 0; lane < LANES; ++lane) {
        const Pack from = 2 * lane < LANES ? a : b;
        sums[lane] = from[even[lane] % LANES] + from[even[lane] % LANES + 1];
    }
    return sums;
#else
    return __builtin_shuffle(a, b, even) + __builtin_shuffle(a, b, even + 1);
#endif
}

// Over the lanes of one thread.
INLINE float lane_sum(Pack value) {
    const Quad q = fold_to_quad(value, [](Quad a, Quad b) { return a + b; });
    return (q[0] + q[2]) + (q[1] + q[3]);
}

INLINE float team_sum(Pack value) { return lane_sum(value); }

INLINE float lane_max(Pack value) {
    const auto larger = [](auto a, auto b) { return a > b ? a : b; };
    const Quad q = fold_to_quad(value, larger);
    return larger(larger(q[0], q[2]), larger(q[1], q[3]));
}

INLINE float team_max(Pack value) { return lane_max(value); }

// body(lane) for each lane in which the mask is true.
template <class Body>
INLINE void for_true_lanes(IntPack mask, Body body) {
    const Pack powers = float_of((lane_indices(0) + 127) << 23);
    for (int lanes = (int)lane_sum(mask ? powers : Pack{}); lanes; lanes &= lanes - 1) body(__builtin_ctz(lanes));
}

// body(row, column) for every row in [first_row, end_row) and every pack of columns in [begin, end).
template <class Body>
INLINE void team_packs(int first_row, int end_row, int begin, int end, Body body) {
    FOR_PACKS(column, begin, end) {
        for (int row = first_row; row < end_row; ++row) body(row, column);
    }
}

// The same, with `for_column(column)(row)`: what it loads for a column stays in registers down the rows.
template <class ForColumn>
INLINE void team_columns(int first_row, int end_row, int begin, int end, ForColumn for_column) {
    FOR_PACKS(column, begin, end) {
        const auto body = for_column(column);
        _Pragma("GCC unroll 4") for (int row = first_row; row < end_row; ++row) body(row);
    }
}

// body(outer, middle, inner) for every triple, with `inner` running fastest.
template <class Body>
INLINE void team_cells(int outers, int middles, int inners, Body body) {
    for (int outer = 0; outer < outers; ++outer)
        for (int middle = 0; middle < middles; ++middle)
            for (int inner = 0; inner < inners; ++inner) body(outer, middle, inner);
}

#if defined(__unix__) || defined(__APPLE__)
extern "C" int sched_yield();
#else
INLINE void sched_yield() {}
#endif

// The right to add to some image rows. One lock a cube is far cheaper than one atomic a value.
struct RowLock {
    static inline unsigned long long held_bands = 0;
    unsigned long long bands = 0;

    RowLock(int first_row, int last_row) {
        for (int band = first_row / 16; band <= last_row / 16; ++band) bands |= 1ull << band % 64;
        for (;;) {
            unsigned long long held = __atomic_load_n(&held_bands, __ATOMIC_RELAXED);
            if (held & bands) sched_yield();
            else if (__atomic_compare_exchange_n(&held_bands, &held, held | bands, true, __ATOMIC_ACQUIRE,
                                                 __ATOMIC_RELAXED)) return;
        }
    }
    ~RowLock() { __atomic_fetch_and(&held_bands, ~bands, __ATOMIC_RELEASE); }

    // Up to seven more values are read, and zero is added to as many more sums.
    template <int RUN>
    void add(long long* sums, const int* values) const {
        constexpr int PART = RUN > 4 && LANES >= 16 ? 8 : LANES >= 8 ? 4 : 2;
        typedef typename VectorOf<long long, PART>::type Wide;
        UNROLL for (int i = 0; i < RUN; i += PART) {
            Wide wide, mask;
            UNROLL for (int lane = 0; lane < PART; ++lane) wide[lane] = values[i + lane], mask[lane] = -(i + lane < RUN);
            *(Wide*)(sums + i) += wide & mask;
        }
    }
};
