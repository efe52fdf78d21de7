/* Runs a translated kernel.

   As a library, a block's threads take turns on one system thread: a barrier returns to the scheduler, which checks
   that all have reached the same one. Every address is checked, and can be traced.

   With -DSANITIZED it is a program that replays one recorded launch on real threads and exact-size buffers, and
   leaves the checking to ThreadSanitizer or AddressSanitizer. */

#include <math.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef uint8_t u8, pred;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef unsigned __int128 u128;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;
typedef union { u64 u64; s64 s64; u32 u32; s32 s32; u16 u16; s16 s16; u8 u8; s8 s8; pred pred; f64 f64; f32 f32; } Register;

/* At AT_ROLES, a barrier.sync, warps may wait at different places in the code. */
enum { READY, AT_WARP, AT_BLOCK, AT_ROLES, DONE };
enum { WARP = 32, MOST_THREADS = 1024, MOST_COPIES = 128 };

typedef struct {
    u32 index;
    u8 *shared;
    Register posted[MOST_THREADS][3];
    pthread_barrier_t all, warps[MOST_THREADS / WARP];
} Block;

typedef struct { u64 target, source; u32 size, group; } Copy;

typedef struct {
    u32 index, state, resume;
    u32 groups, started, finished;  /* of asynchronous copies */
    Copy copies[MOST_COPIES];
    Block *block;
    Register registers[REGISTERS + 1];
} Thread;

static u32 blocks, threads, dynamic_bytes;  /* those follow the shared arrays */
static Register *arguments;
static const u32 shared_arrays[][2] = {SHARED_ARRAYS};
static void kernel(Thread *self);
static int in_table(u64 address);

#define POSTED(thread, slot) self->block->posted[thread][slot]

static s32 saturated_s32(f64 x) { return x != x ? 0 : x >= 0x1p31 ? INT32_MAX : x <= -0x1p31 ? INT32_MIN : x; }
static s64 saturated_s64(f64 x) { return x != x ? 0 : x >= 0x1p63 ? INT64_MAX : x <= -0x1p63 ? INT64_MIN : x; }
static s64 atomic_add(s64 *at, s64 value) { return __atomic_fetch_add(at, value, __ATOMIC_RELAXED); }

static s64 atomic_bound(s64 *at, s64 value, int upper) {
    s64 old = __atomic_load_n(at, __ATOMIC_RELAXED);
    while ((upper ? value > old : value < old) &&
           !__atomic_compare_exchange_n(at, &old, value, 1, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {}
    return old;
}
#define atomic_max(at, value) atomic_bound(at, value, 1)
#define atomic_min(at, value) atomic_bound(at, value, 0)

/* mma.m8n8k4 and m16n8k4. Lane l posts B[l % 4][l / 4] and then, for each half h of A, A[8 h + l / 4][l % 4].
   It holds C[8 h + l / 4][2 * (l % 4) + which]. */
static f64 tensor(Thread *self, int half, int which, f64 sum) {
    u32 lane = self->index % WARP, first = self->index - lane, row = lane / 4, column = 2 * (lane % 4) + which;
    for (u32 k = 0; k < 4; k++)
        sum = fma(POSTED(first + 4 * row + k, 1 + half).f64, POSTED(first + 4 * column + k, 0).f64, sum);
    return sum;
}

/* cp.async. A copy spoils its target at once and fills it as late as it may, so that a wait or a barrier that is missing
   shows in the answer. With no source, it writes zeros. */
static void start_copy(Thread *self, u64 target, u64 source, u32 size, u32 read) {
    if (self->started - self->finished == MOST_COPIES || (read && read != size)) abort();
    self->copies[self->started++ % MOST_COPIES] = (Copy){target, source, size, self->groups};
    memset((void *)target, 0xFF, size);
}

static void finish_copies(Thread *self, u32 unfinished_groups) {
    for (; self->finished < self->started; self->finished++) {
        Copy *copy = self->copies + self->finished % MOST_COPIES;
        if (copy->group + unfinished_groups >= self->groups) return;
        if (copy->source) memcpy((void *)copy->target, (void *)copy->source, copy->size);
        else memset((void *)copy->target, 0, copy->size);
    }
}

/* Shared memory starts as NaN, so that a read before any write shows in the answer. */
static Block *new_block(u32 index) {
    Block *block = malloc(sizeof *block);
    block->index = index;
    block->shared = memset(malloc(SHARED_BYTES + dynamic_bytes + 1), 0xFF, SHARED_BYTES + dynamic_bytes + 1);
    return block;
}

#ifndef SANITIZED

static jmp_buf escape;
static char message[200];
static const u64 (*spans)[2];
static u64 span_count, (*trace)[3], trace_room, trace_used;

static void fail(const char *what, const Thread *self, u64 detail) {
    snprintf(message, sizeof message, "%s (block %u, thread %u, at %lu)", what, self->block->index, self->index, detail);
    longjmp(escape, 1);
}

static void note(const Thread *self, u64 address, u32 size, u32 site) {
    if (address % size) fail("misaligned access", self, site);
    if (trace_used < trace_room && self->block->index == 0) {
        u64 *entry = trace[trace_used++];
        entry[0] = site, entry[1] = self->index, entry[2] = address;
    }
}

static u64 global_address(Thread *self, u64 address, u32 size, u32 site) {
    note(self, address, size, site);
    for (u64 i = 0; i < span_count; i++)
        if (spans[i][0] <= address && address + size <= spans[i][1]) return address;
    if (!in_table(address)) fail("global access outside every argument", self, site);
    return address;
}

static u64 shared_address(Thread *self, u32 offset, u32 size, u32 site) {
    note(self, offset, size, site);
    for (const u32 (*array)[2] = shared_arrays; (*array)[1]; array++)
        if (offset - (*array)[0] <= (*array)[1] - size) return (u64)self->block->shared + offset;
    if (offset >= SHARED_BYTES && (u64)offset + size <= SHARED_BYTES + dynamic_bytes) return (u64)self->block->shared + offset;
    fail("shared access outside every array", self, site);
}

#define PAUSE(why, site) self->state = why; self->resume = site; return; resume##site:
#define WARP_BARRIER(site) PAUSE(AT_WARP, site)
#define BLOCK_BARRIER(site) PAUSE(AT_BLOCK, site)
#define ROLES_BARRIER(site) PAUSE(AT_ROLES, site)

static void require_together(Thread *group, u32 count) {
    int anywhere = group->state == DONE || (group->state == AT_ROLES && count > WARP);
    for (u32 i = 1; i < count; i++)
        if (group[i].state != group->state || (!anywhere && group[i].resume != group->resume))
            fail("threads diverge at a barrier", group + i, group[i].resume);
}

/* Returns null, or what went wrong. `*traced` is the room in `accesses`, and then the entries used. */
const char *launch(u32 grid, u32 size, u32 shared, Register *values, const u64 (*memory)[2], u64 count, u64 (*accesses)[3],
                   u64 *traced) {
    blocks = grid, threads = size, dynamic_bytes = shared, arguments = values, spans = memory, span_count = count;
    trace = accesses, trace_room = *traced, trace_used = 0;
    Thread *all = calloc(threads, sizeof *all);
    if (setjmp(escape)) return message;
    for (u32 index = 0; index < blocks; index++) {
        Block *block = new_block(index);
        for (u32 t = 0; t < threads; t++) {
            all[t].index = t, all[t].block = block;
            all[t].resume = all[t].groups = all[t].started = all[t].finished = 0;
        }
        do {
            for (Thread *warp = all; warp < all + threads; warp += WARP) {
                do {
                    for (u32 lane = 0; lane < WARP; lane++) kernel(warp + lane);
                    require_together(warp, WARP);
                } while (warp->state == AT_WARP);
            }
            require_together(all, threads);
        } while (all->state != DONE);
        free(block->shared);
        free(block);
    }
    free(all);
    *traced = trace_used;
    return NULL;
}

#else

#include <sanitizer/asan_interface.h>

#define global_address(self, address, size, site) (address)
#define shared_address(self, offset, size, site) ((u64)self->block->shared + (u32)(offset))
#define WARP_BARRIER(site) pthread_barrier_wait(self->block->warps + self->index / WARP); resume##site:
#define BLOCK_BARRIER(site) pthread_barrier_wait(&self->block->all); resume##site:
#define ROLES_BARRIER BLOCK_BARRIER

static void *run(void *self) { kernel(self); return NULL; }
static u64 word(void) { u64 value; if (fread(&value, 8, 1, stdin) != 1) exit(9); return value; }

/* Input: grid, block size, dynamic shared bytes, the buffers (size, bytes), then the arguments (buffer number or 0, value or offset). */
int main(void) {
    blocks = word(), threads = word(), dynamic_bytes = word();
    u64 count = word();
    u8 **buffers = calloc(count + 1, sizeof *buffers);
    for (u64 i = 1; i <= count; i++) {
        u64 size = word();
        buffers[i] = malloc(size);
        if (fread(buffers[i], 1, size, stdin) != size) exit(9);
    }
    count = word();
    arguments = calloc(count, sizeof *arguments);
    for (u64 i = 0; i < count; i++) {
        u8 *buffer = buffers[word()];
        arguments[i].u64 = (u64)buffer + word();
    }
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 1 << 20);
    for (u32 first = 0; first < blocks; first += 2) {  /* two blocks at once, so that races between blocks show too */
        /* Starting hundreds of threads is slow under a sanitizer. The first and last blocks have all the edges. */
        if (first && first + 2 < blocks) continue;
#ifdef __SANITIZE_THREAD__
        if (first) break;
#endif
        u32 running = (blocks - first < 2 ? 1 : 2) * threads;
        Thread *all = calloc(running, sizeof *all);
        pthread_t *handles = calloc(running, sizeof *handles);
        Block *block = NULL;
        for (u32 t = 0; t < running; t++) {
            if (t % threads == 0) {
                block = new_block(first + t / threads);
                pthread_barrier_init(&block->all, NULL, threads);
                for (u32 warp = 0; warp < threads / WARP; warp++) pthread_barrier_init(block->warps + warp, NULL, WARP);
                ASAN_POISON_MEMORY_REGION(block->shared, SHARED_BYTES);
                for (const u32 (*array)[2] = shared_arrays; (*array)[1]; array++)
                    ASAN_UNPOISON_MEMORY_REGION(block->shared + (*array)[0], (*array)[1]);
            }
            all[t].index = t % threads, all[t].block = block;
            if (pthread_create(handles + t, &small, run, all + t)) exit(9);
        }
        for (u32 t = 0; t < running; t++) pthread_join(handles[t], NULL);
    }
    return 0;
}

#endif
