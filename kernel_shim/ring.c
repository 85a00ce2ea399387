/* The capture ring: one producer (the shim, under the volume's lock) and one consumer (the agent).
 *
 * The producer never waits for room. As the ring fills it keeps less:
 *
 *   room to spare      DATA   the write and its bytes
 *   last sixteenth     STALE  only where the write went
 *   last slot          GAP    only that something was written; it also stands for every later
 *                             write, until the consumer has passed it
 *
 * A record is published after its write has reached the image. `begun` and `ended` bracket each
 * write, so that the consumer can wait out one that it may have seen half done. */
#include "shim.h"

#include <limits.h>
#include <linux/futex.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { SENDERS = 1, OTHERS = 2 }; /* those who wait for the agent's bell */

uint64_t vr_load(const uint64_t *field) { return LOAD(*field); }

void vr_store(uint64_t *field, uint64_t value) { STORE(*field, value); }

void vr_ring_bell(uint32_t *bell) {
    ADD(*bell, 1);
    syscall(SYS_futex, bell, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
}

void vr_await_bell(uint32_t *bell, uint32_t seen, int timeout_ms) {
    struct timespec timeout = {timeout_ms / 1000, timeout_ms % 1000 * 1000000L};
    syscall(SYS_futex, bell, FUTEX_WAIT, seen, &timeout, NULL, 0);
}

/* Every other ring of the bell wakes the senders too. */
void vr_wake_senders(struct vr_shared *shared) {
    ADD(shared->agent_bell, 1);
    syscall(SYS_futex, &shared->agent_bell, FUTEX_WAKE_BITSET, INT_MAX, NULL, NULL, SENDERS);
}

/* Lack of room or memory and a bad request are not the disk's fault. */
int vr_is_disk_error(int error) {
    const int excused[] = {0, ENOSPC, EDQUOT, EFBIG, ENOMEM, EAGAIN, EINVAL};
    for (size_t at = 0; at < sizeof excused / sizeof *excused; at++)
        if (error == -excused[at])
            return 0;
    return 1;
}

/* Tells the agent of an error that the disk caused. */
int vr_count_failure(struct vr_shared *shared, int error) {
    if (!vr_is_disk_error(error))
        return error;
    ADD(shared->failed_io, 1);
    vr_ring_bell(&shared->agent_bell);
    return error;
}

int vr_has_lease(struct vr_shared *shared) {
    uint64_t until = LOAD(shared->lease_until_ns);
    return !until || vr_now_ns(CLOCK_BOOTTIME) < until;
}

/* Whether this node has any lease that it needs and, in sync mode, the backups hold the stream up to `position`. */
int vr_is_permitted(struct vr_shared *shared, uint64_t position) {
    return (LOAD(shared->held) >= position || !LOAD(shared->sync_flushes)) && vr_has_lease(shared);
}

void vr_release_flushes(struct vr_shared *shared, uint64_t held) {
    if (__atomic_exchange_n(&shared->held, held, __ATOMIC_SEQ_CST) != held)
        vr_ring_bell(&shared->shim_bell);
}

/* In sync mode, has the agent send the stream up to `position` at once. */
void vr_ask_backups(struct vr_shared *shared, uint64_t position) {
    if (!LOAD(shared->sync_flushes) || LOAD(shared->held) >= position)
        return;
    uint64_t wanted = LOAD(shared->flush_wanted);
    while (wanted < position &&
           !__atomic_compare_exchange_n(&shared->flush_wanted, &wanted, position, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST))
        continue;
    if (wanted < position)
        vr_wake_senders(shared);
}

void vr_ring_append(struct vr_shared *shared, char *ring, uint32_t disk, uint32_t kind, uint64_t offset,
                    uint64_t length, const void *data, uint64_t *end) {
    uint64_t size = shared->ring_bytes, head = shared->head, tail = LOAD(shared->tail);
    uint64_t room = size - (head - tail);
    if (shared->gap_end == head && tail < head) {
        if (end)
            STORE(*end, head);
        return;
    }
    if (kind == VR_DATA && vr_record_span(kind, length) + size / 16 > room)
        kind = VR_STALE;
    if (room < 2 * sizeof(struct vr_record))
        kind = VR_GAP;

    struct vr_record record = {.kind = kind, .time_ns = vr_now_ns(CLOCK_BOOTTIME) + (uint64_t)shared->clock_offset_ns};
    if (kind != VR_GAP)
        record.offset = offset, record.length = length, record.disk = disk;
    uint64_t span = vr_record_span(kind, length), at = (head + sizeof record) % size;
    memcpy(ring + head % size, &record, sizeof record);
    if (kind == VR_DATA) {
        uint64_t first = vr_min(length, size - at);
        memcpy(ring + at, data, first);
        memcpy(ring, (const char *)data + first, length - first);
        memset(ring + (at + length) % size, 0, span - sizeof record - length);
    }
    if (kind == VR_GAP)
        shared->gap_end = head + span;
    if (end)
        STORE(*end, head + span);
    STORE(shared->head, head + span);
    if (kind == VR_STALE || kind == VR_GAP)
        STORE(shared->hole_end, head + span);
    if (head + span >= LOAD(shared->wake_at)) {
        STORE(shared->wake_at, UINT64_MAX);
        vr_ring_bell(&shared->agent_bell);
    }
}

/* Returns once the head has reached `position`, the bell has rung since it read `bell`, or time is up. */
void vr_wait_for_writes(struct vr_shared *shared, uint32_t bell, uint64_t position, int timeout_ms, int is_sender) {
    uint64_t wanted = LOAD(shared->wake_at); /* several threads wait; the lowest position wakes them all */
    while (position < wanted &&
           !__atomic_compare_exchange_n(&shared->wake_at, &wanted, position, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST))
        continue;
    uint64_t until_ns = vr_now_ns(CLOCK_MONOTONIC) + (uint64_t)timeout_ms * 1000000;
    struct timespec until = {(time_t)(until_ns / VR_NS_PER_S), (long)(until_ns % VR_NS_PER_S)};
    if (LOAD(shared->head) < position)
        syscall(SYS_futex, &shared->agent_bell, FUTEX_WAIT_BITSET, bell, &until, NULL, is_sender ? SENDERS : OTHERS);
}

/* A position that covers every write of which any byte could be read before the call. */
uint64_t vr_settled_head(struct vr_shared *shared) {
    uint64_t begun = LOAD(shared->begun);
    while (LOAD(shared->ended) < begun)
        usleep(50);
    return LOAD(shared->head);
}

int vr_shared_map(struct vr_shared **shared, int memory_fd) {
    struct stat status;
    if (fstat(memory_fd, &status))
        return -errno;
    if (status.st_size < VR_SHARED_BYTES)
        return -EPROTO;
    *shared = mmap(NULL, VR_SHARED_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, memory_fd, 0);
    return *shared == MAP_FAILED ? -errno : 0;
}

void vr_shared_unmap(struct vr_shared *shared) { munmap(shared, VR_SHARED_BYTES); }

/* Swaps the mapped page for a private copy in one step. The mapping then no longer keeps the whole ring in memory,
 * and a thread that still uses its address finds the last values there. */
int vr_shared_detach(struct vr_shared *shared, int memory_fd) {
    struct vr_shared *original; /* sleepers can be woken only through the page on which they went to sleep */
    int error = vr_shared_map(&original, memory_fd);
    if (error)
        return error;
    struct vr_shared *copy = mmap(NULL, VR_SHARED_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (copy == MAP_FAILED) {
        error = -errno;
    } else {
        *copy = *original;
        copy->ended = UINT64_MAX;     /* no write will end in the copy, so none may be waited for */
        copy->agent_bell += 1u << 31; /* unlike any value that a thread about to sleep has seen */
        if (mremap(copy, VR_SHARED_BYTES, VR_SHARED_BYTES, MREMAP_MAYMOVE | MREMAP_FIXED, shared) == MAP_FAILED) {
            error = -errno;
            vr_shared_unmap(copy);
        }
    }
    vr_ring_bell(&original->agent_bell);
    vr_shared_unmap(original);
    return error;
}
