/* What the C files share among themselves. */
#ifndef VOLREP_SHIM_H
#define VOLREP_SHIM_H

#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <pthread.h>
#include <stddef.h>
#include <stdint.h>
#include <time.h>

#include "api.h"
#include "heads_api.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "records and tables are stored and sent as they lie in memory, which must be little-endian"
#endif

#define VR_LAYOUT 0x31676e6972727600ull /* "\0vrring1": the version of struct vr_shared and what follows it */
#define VR_NS_PER_S 1000000000ull
#define VR_MIB (1u << 20)

#define LOAD(field) __atomic_load_n(&(field), __ATOMIC_SEQ_CST)
#define STORE(field, value) __atomic_store_n(&(field), (value), __ATOMIC_SEQ_CST)
#define ADD(field, value) __atomic_add_fetch(&(field), (value), __ATOMIC_SEQ_CST)

static inline uint64_t vr_min(uint64_t a, uint64_t b) { return a < b ? a : b; }

static inline int vr_within(uint64_t offset, uint64_t length, uint64_t size) {
    return offset <= size && length <= size - offset;
}

static inline uint64_t vr_record_span(uint32_t kind, uint64_t length) {
    return sizeof(struct vr_record) + (kind == VR_DATA ? (length + 31) & ~31ull : 0);
}

static inline int vr_op_changes(uint32_t op) { return op == VR_OP_WRITE || op == VR_OP_DISCARD || op == VR_OP_ZERO; }

static inline uint64_t vr_now_ns(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * VR_NS_PER_S + (uint64_t)now.tv_nsec;
}

/* waiting.c. A frontend calls `begin` when it wants a request, `again` each time there is none (and sleeps if that
 * returns 0), and `end` when it has one. */
struct vr_polling {
    uint64_t began_ns, resting_until_ns;
    int came_quickly; /* the last request came soon enough to have been worth polling for */
};
void vr_polling_begin(struct vr_polling *polling);
int vr_polling_again(struct vr_polling *polling);
void vr_polling_end(struct vr_polling *polling);

/* threads.c */
int vr_thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);
void vr_thread_interrupt(pthread_t thread);
void vr_thread_interrupt_and_join(pthread_t thread);
int vr_is_resting(void);
void vr_doze(void);
void *vr_resident_buffer(size_t length);
void vr_release_buffer(void *buffer, size_t length);
void vr_make_resident(void *memory, size_t length);

/* image.c. `bounce` is VR_MIB of aligned memory that the caller owns, needed only with direct_fd. */
int vr_image_write(const struct vr_image *image, const void *buffer, uint64_t offset, uint64_t length, void *bounce);

/* zeroing.c. `scratch` is VR_SCRATCH_BYTES of aligned memory that the caller owns. */
#define VR_SCRATCH_BYTES (64 << 10)
int vr_image_zero(struct vr_image *image, uint64_t offset, uint64_t length, int keep_allocated, char *scratch);
uint64_t vr_image_zero_step(const struct vr_image *image, uint64_t offset, uint64_t length, int keep_allocated);

/* volume.c, for a head's requests. None of these waits for a lease or a backup.
 * Before the last record of a change is published, it
 * stores where that ends and, if it failed, its `counter`. */
struct vr_outcome {
    uint64_t *end, *failed_counter, counter;
};
int vr_volume_is_closing(struct vr_volume *volume);
int vr_volume_change(struct vr_volume *volume, const struct vr_head_request *request, const void *data,
                     const struct vr_outcome *outcome);
int vr_volume_read_whole(struct vr_volume *volume, const struct vr_head_request *request, void *buffer, int nowait);
void vr_volume_read_ahead(struct vr_volume *volume, uint32_t disk, uint64_t offset, uint64_t length);

/* ring.c. Appending needs the volume's lock; `end` may be NULL. */
void vr_ring_append(struct vr_shared *shared, char *ring, uint32_t disk, uint32_t kind, uint64_t offset,
                    uint64_t length, const void *data, uint64_t *end);
int vr_has_lease(struct vr_shared *shared);
int vr_is_permitted(struct vr_shared *shared, uint64_t position);
void vr_ask_backups(struct vr_shared *shared, uint64_t position);
void vr_await_bell(uint32_t *bell, uint32_t seen, int timeout_ms);
int vr_is_disk_error(int error);
int vr_count_failure(struct vr_shared *shared, int error) __attribute__((cold));

/* rewrite.c. The caller holds the volume's lock. */
int vr_ring_is_untouched(const struct vr_shared *shared, const char *ring, uint64_t since,
                         const struct vr_extent *range);

/* unreadable.c. The caller does not hold the volume's lock, which the healing needs. */
int vr_await_healing(struct vr_volume *volume, pthread_mutex_t *turn, uint32_t disk, uint64_t offset, uint64_t length);

/* intent.c. The caller holds the volume's lock. */
struct vr_intent {
    int fd;
    struct vr_shared *shared;
    uint8_t *bits, *recent; /* VR_INTENT_BYTES for each disk; `recent` has those written since the last sweep */
    char *page;
};
int vr_intent_load(struct vr_intent *intent);
int vr_intent_set(struct vr_intent *intent, uint32_t disk, uint64_t offset, uint64_t length);
int vr_intent_sweep(struct vr_intent *intent, int clear);

#endif
