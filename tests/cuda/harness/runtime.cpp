// Runs a grid, block after block. Each CUDA thread is a fiber with its own stack: a pthread for each would
// need a system call for each shuffle, which is seconds for one cube.
#include "runtime.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "races.h"

namespace {

constexpr int WARP = 32, MOST_THREADS = 1024, STACK_BYTES = 1 << 16;

enum State { FRESH, AT_SHUFFLE, AT_BARRIER, DONE };

struct Context {
    void* registers[5];
};

struct Fiber {
    Context context;
    Place place;
    State state;
    float offered, received;
    int reach;
};

struct Launch {
    int blocks, threads, shared_bytes, poison, backwards;
    const Slot* arguments;
};

struct {
    Launch launch;
    Context scheduler;
    Fiber fibers[MOST_THREADS], *running;
    char *stacks, *shared;
} grid;

__attribute__((noinline)) void resume(Context& context) { __builtin_longjmp(context.registers, 1); }

__attribute__((noinline)) void switch_context(Context& from, Context& to, ucontext_t* start = nullptr) {
    if (__builtin_setjmp(from.registers)) return;
    if (start) setcontext(start);
    resume(to);
}

void wait_as(State state) {
    grid.running->state = state;
    switch_context(grid.running->context, grid.scheduler);
}

void run_thread() {
    program.run(grid.launch.arguments);
    wait_as(DONE);
}

void advance(Fiber& fiber) {
    grid.running = &fiber;
    if (races::watch) races::watch->thread = fiber.place.thread.x;
    if (fiber.state != FRESH) return switch_context(grid.scheduler, fiber.context);
    ucontext_t start;
    getcontext(&start);
    start.uc_stack = {grid.stacks + fiber.place.thread.x * STACK_BYTES, 0, STACK_BYTES};
    start.uc_link = nullptr;
    makecontext(&start, run_thread, 0);
    switch_context(grid.scheduler, fiber.context, &start);
}

int in_turn(int i, int count) { return grid.launch.backwards ? count - 1 - i : i; }

int count_of(State state, const Fiber* fibers, int count) {
    int total = 0;
    for (int i = 0; i < count; ++i) total += fibers[i].state == state;
    return total;
}

// One warp runs as far ahead of the others as the barriers let it.
const char* run_to_barrier(Fiber* lanes) {
    for (;;) {
        for (int i = 0; i < WARP; ++i) advance(lanes[in_turn(i, WARP)]);
        const int shuffling = count_of(AT_SHUFFLE, lanes, WARP);
        if (shuffling == 0) return nullptr;
        if (shuffling < WARP) return "only some lanes of a warp reached a shuffle";
        for (int lane = 0; lane < WARP; ++lane) lanes[lane].received = lanes[lane ^ lanes[lane].reach].offered;
    }
}

const char* run_fibers() {
    const int threads = grid.launch.threads, warps = threads / WARP;
    for (;;) {
        if (races::watch) ++races::watch->period;
        for (int i = 0; i < warps; ++i)
            if (const char* error = run_to_barrier(grid.fibers + in_turn(i, warps) * WARP)) return error;
        const int done = count_of(DONE, grid.fibers, threads);
        if (done) return done == threads ? nullptr : "only some threads of a block reached a barrier";
    }
}

const char* run_block(unsigned block) {
    const Launch& launch = grid.launch;
    if (posix_memalign((void**)&grid.shared, 16, launch.shared_bytes)) return "no memory";
    memset(grid.shared, launch.poison, launch.shared_bytes);
    for (unsigned thread = 0; thread < (unsigned)launch.threads; ++thread) {
        Fiber& fiber = grid.fibers[thread];
        fiber.place = {{thread}, {block}, {(unsigned)launch.blocks}};
        fiber.state = FRESH;
    }
    if (races::watch) races::watch->block_start = races::watch->period + 1;
    const char* error = run_fibers();
    if (races::watch) races::watch->forget(grid.shared, launch.shared_bytes);
    free(grid.shared);
    return error;
}

const char* run_blocks() {
#ifdef __SSE2__
    const unsigned modes = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(modes | 0x8040);  // CuPy compiles with -ftz=true
#endif
    const char* error = nullptr;
    for (int i = 0; i < grid.launch.blocks && !error; ++i) error = run_block(in_turn(i, grid.launch.blocks));
#ifdef __SSE2__
    __builtin_ia32_ldmxcsr(modes);
#endif
    return error;
}

}  // namespace

const Place& this_place() { return grid.running->place; }
char (*shared_of_block())[] { return (char (*)[])grid.shared; }

void __syncthreads() { wait_as(AT_BARRIER); }

float __shfl_xor_sync(unsigned mask, float value, int reach) {
    if (mask != 0xffffffffu || reach < 0 || reach >= WARP) abort();  // the harness knows whole warps only
    Fiber& fiber = *grid.running;
    fiber.offered = value, fiber.reach = reach;
    wait_as(AT_SHUFFLE);
    return fiber.received;
}

const char* launch(int blocks, int threads, int shared_bytes, int poison, int backwards, int finds_races,
                   const char* signature, const Slot* arguments) {
    static char message[256];
    if (strcmp(signature, program.signature)) {
        snprintf(message, sizeof message, "the kernel's signature is %s, but it got %s", program.signature, signature);
        return message;
    }
    if (threads < WARP || threads > MOST_THREADS || threads % WARP) return "a block is 1 to 32 whole warps";

    constexpr size_t ALL_STACKS = (size_t)MOST_THREADS * STACK_BYTES;
    grid.launch = {blocks, threads, shared_bytes, poison, backwards, arguments};
    if (!grid.stacks)
        grid.stacks = (char*)mmap(nullptr, ALL_STACKS, PROT_READ | PROT_WRITE,
                                   MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (grid.stacks == MAP_FAILED) abort();
    races::Watch watch;
    watch.stacks = (uintptr_t)grid.stacks, watch.stack_bytes = ALL_STACKS;
    races::watch = finds_races ? &watch : nullptr;
    const char* error = run_blocks();
    races::watch = nullptr;
    return *watch.report ? strcpy(message, watch.report) : error;
}
