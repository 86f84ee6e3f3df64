// Finds every data race in a launch. The kernel is built with ThreadSanitizer's instrumentation, and these
// hooks stand in for its library. That remembers four accesses to each eight bytes, so when a warp reads one
// float it forgets who wrote the next. Here nothing that could still race is forgotten.
//
// Blocks run one after another. Two accesses are ordered if they are of one block, and either of one thread
// or with a barrier between them. A shuffle orders no memory.
#include <stdint.h>
#include <stdio.h>

#include <array>
#include <deque>
#include <unordered_map>

extern "C" const char __ehdr_start;  // where this library was loaded

namespace races {

enum Kind { READ, WRITE, ATOMIC };

struct Access {
    uint32_t period;  // between two barriers, counted from 1 over all blocks
    uint32_t thread, code_offset;
};

// Of the earlier accesses of one kind, one of these two races with a new access if any does.
struct Witnesses {
    Access latest, unordered;
};

struct Cell {
    Witnesses of[3];
    Cell* bytes;  // a word that was ever accessed in part has a cell for each byte
};

constexpr uintptr_t PAGE_WORDS = 256;
using Page = std::array<Cell, PAGE_WORDS>;

struct Watch {
    uint32_t period = 0, block_start = 0, thread = 0;
    uintptr_t stacks = 0, stack_bytes = 0;
    std::unordered_map<uintptr_t, Page> pages;
    std::pair<uintptr_t, Page*> recent[256] = {};
    std::deque<std::array<Cell, 4>> split_words;
    char report[128] = "";

    Cell& word_at(uintptr_t address) {
        const uintptr_t word = address / 4, number = word / PAGE_WORDS;
        auto& [cached, page] = recent[number % 256];
        if (cached != number) cached = number, page = &pages[number];
        return (*page)[word % PAGE_WORDS];
    }

    bool is_unordered(const Access& access) const {
        return access.period && (access.period < block_start || (access.period == period && access.thread != thread));
    }

    void note(Cell& cell, Kind kind, uint32_t code_offset) {
        static const char* const names[] = {"read", "write", "atomic"};
        for (Kind other : {READ, WRITE, ATOMIC}) {
            if (other == kind && kind != WRITE) continue;
            for (const Access* access : {&cell.of[other].latest, &cell.of[other].unordered})
                if (is_unordered(*access) && !*report)
                    snprintf(report, sizeof report, "data race: %s at %#x after %s at %#x by another %s", names[kind],
                             code_offset, names[other], access->code_offset,
                             access->period < block_start ? "block" : "thread");
        }
        auto& [latest, unordered] = cell.of[kind];
        const bool has_earlier_block = unordered.period && unordered.period < block_start;
        if (is_unordered(latest) && !has_earlier_block) unordered = latest;
        latest = {period, thread, code_offset};
    }

    void access(uintptr_t address, uintptr_t size, Kind kind, void* return_address) {
        if (address - stacks < stack_bytes) return;
        const uint32_t code_offset = (char*)return_address - 1 - &__ehdr_start;
        for (const uintptr_t end = address + size; address < end;) {
            Cell& word = word_at(address);
            if (!word.bytes && address % 4 == 0 && end - address >= 4) {
                note(word, kind, code_offset);
                address += 4;
                continue;
            }
            if (!word.bytes) word.bytes = split_words.emplace_back(std::array{word, word, word, word}).data();
            note(word.bytes[address++ % 4], kind, code_offset);
        }
    }

    // The next block may be given this one's shared memory.
    void forget(const char* memory, int bytes) {
        for (int i = 0; i < bytes; i += 4) word_at((uintptr_t)memory + i) = {};
    }
};

Watch* watch;  // null where nothing is watched

}  // namespace races

#define NOTE(address, size, kind) \
    if (races::watch) races::watch->access((uintptr_t)(address), size, races::kind, __builtin_return_address(0))
#define PLAIN_HOOKS(size)                                             \
    void __tsan_read##size(void* at) { NOTE(at, size, READ); }        \
    void __tsan_write##size(void* at) { NOTE(at, size, WRITE); }
#define ATOMIC_HOOKS(bits)                                                                        \
    uint##bits##_t __tsan_atomic##bits##_fetch_add(uint##bits##_t* at, uint##bits##_t value, int) { \
        NOTE(at, bits / 8, ATOMIC);                                                               \
        return (*at += value) - value;                                                            \
    }

// A hook that is missing fails the link, and belongs here.
extern "C" {
void __tsan_init() {}
PLAIN_HOOKS(1) PLAIN_HOOKS(2) PLAIN_HOOKS(4) PLAIN_HOOKS(8) PLAIN_HOOKS(16)
ATOMIC_HOOKS(32) ATOMIC_HOOKS(64)
void __tsan_read_range(void* at, size_t size) { NOTE(at, size, READ); }
void __tsan_write_range(void* at, size_t size) { NOTE(at, size, WRITE); }
}
