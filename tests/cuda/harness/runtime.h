// Between a kernel, which a sanitizer may watch, and the runtime, which it never does.

struct Index {
    unsigned x;
};

struct Place {
    Index thread, block, grid;
};

typedef unsigned long long Slot;  // one argument, in its low bytes

struct Program {
    const char* signature;
    void (*run)(const Slot* arguments);
};

extern const Program program;

__attribute__((const)) const Place& this_place();
__attribute__((const)) char (*shared_of_block())[];
void __syncthreads();
float __shfl_xor_sync(unsigned mask, float value, int reach);

// Returns null, or what the launch did that CUDA forbids. `backwards` reverses the order of threads and blocks.
extern "C" const char* launch(int blocks, int threads, int shared_bytes, int poison, int backwards, int finds_races,
                              const char* signature, const Slot* arguments);
