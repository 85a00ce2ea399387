/* The write path of a replicated volume, shared by every frontend.
 *
 * Under one lock a write sets its intent bits, goes to the image and is appended to the ring, so
 * the ring's order is the image's order across all disks. Reads and flushes do not take it, and a long
 * zeroing takes it for one step at a time.
 * Nothing here allocates, and nothing waits for the agent unless `mode=sync`, a lease or a disk error asks for it.
 * A request that a suspension turns away gets -ERESTART, which no application sees. */
#include "shim.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define RECHECK_MS 100
#define LONGEST_WRITE_NS (15 * VR_NS_PER_S)
#define SHORTEST_TURN_US 200
#define LONGEST_TURN_US 100000
#define NEEDS_HEALING (-ENOTRECOVERABLE)

enum action { WRITE, DISCARD, ZERO_ALLOCATED, ALREADY_ZEROED };

struct disk {
    struct vr_device device;
    struct vr_image image;
    struct vr_volume *volume;
    uint32_t number;
    uint64_t changes, failed_syncs;
    pthread_mutex_t syncing;
    uint64_t synced_changes; /* guarded by `syncing` */
    int owes_error;          /* guarded by `syncing`: a sync has failed during a suspension */
    int expects_flush;       /* the last flush followed a single write, as a database's log does */
};

struct vr_volume {
    pthread_mutex_t growing; /* taken before `lock` */
    pthread_mutex_t healing; /* never held with `lock` */
    pthread_mutex_t lock;
    int lock_waiters;
    uint64_t step_began_ns; /* guarded by `lock`, as `bounce` and `scratch` are */
    struct vr_shared *shared;
    size_t mapped_bytes;
    char *ring, *bounce, *scratch;
    struct vr_intent intent;
    /* The last-write note: a wall time after which we have not touched the images. It lies in memory that
     * outlives the process, so that a change made after a kill can be told from our own last write. */
    uint64_t *quiet_ns, unshared_quiet_ns;
    int closing;
    struct disk disks[VR_MAX_DISKS];
};

uint64_t vr_ring_offset(uint64_t disk_count) {
    return (VR_SHARED_BYTES + 2 * disk_count * VR_INTENT_BYTES + 4095) / 4096 * 4096;
}

/* Waits until this node may act as primary and, in sync mode, the backups hold the stream up to `position`. */
static int await_permission(struct vr_volume *volume, uint64_t position) {
    struct vr_shared *shared = volume->shared;
    for (;;) {
        uint32_t bell = LOAD(shared->shim_bell);
        int is_fenced = (int)LOAD(shared->fenced);
        if (!is_fenced && vr_is_permitted(shared, position))
            return 0;
        if (LOAD(shared->suspension))
            return -ERESTART;
        if (is_fenced || LOAD(volume->closing))
            return -EIO;
        vr_await_bell(&shared->shim_bell, bell, RECHECK_MS);
    }
}

static void lock(struct vr_volume *volume) {
    if (!pthread_mutex_trylock(&volume->lock))
        return;
    ADD(volume->lock_waiters, 1);
    pthread_mutex_lock(&volume->lock);
    ADD(volume->lock_waiters, -1);
}

static void unlock(struct vr_volume *volume) { pthread_mutex_unlock(&volume->lock); }

static void lock_for_step(struct vr_volume *volume) {
    lock(volume);
    volume->step_began_ns = vr_now_ns(CLOCK_MONOTONIC);
}

/* A mutex is not fair: the next step would have it again before a waiter had woken. So they get equal time. */
static void unlock_and_give_way(struct vr_volume *volume) {
    uint64_t held_us = (vr_now_ns(CLOCK_MONOTONIC) - volume->step_began_ns) / 1000;
    int is_wanted = LOAD(volume->lock_waiters);
    unlock(volume);
    if (is_wanted)
        usleep((useconds_t)vr_min(SHORTEST_TURN_US + held_us, LONGEST_TURN_US));
}

/* Whatever moves an image's times lies between these two, under the lock. */
static int begin_change(struct vr_volume *volume) {
    struct vr_shared *shared = volume->shared;
    uint64_t number = ADD(shared->begun, 1);
    /* `begun` rises before this check, so a fencer that waits for `ended` sees every write that passes it. */
    int error = LOAD(shared->suspension) ? -ERESTART : LOAD(shared->fenced) ? -EIO : 0;
    if (error) {
        STORE(shared->ended, number);
        return error;
    }
    *volume->quiet_ns = vr_now_ns(CLOCK_REALTIME_COARSE) + LONGEST_WRITE_NS;
    return 0;
}

static void end_change(struct disk *disk) {
    struct vr_volume *volume = disk->volume;
    *volume->quiet_ns = vr_now_ns(CLOCK_REALTIME);
    __atomic_store_n(&disk->changes, disk->changes + 1, __ATOMIC_RELEASE);
    STORE(volume->shared->ended, LOAD(volume->shared->begun));
}

/* The page cache must read a block before part of it can be written. So after a failure the write is made again in
 * pieces, each with its record. Returns whether all that failed were parts of bad blocks, which are then unchanged. */
static int write_around_bad_blocks(struct disk *disk, const char *data, uint64_t offset, uint64_t length) {
    struct vr_shared *shared = disk->volume->shared;
    if (!((offset | length) % VR_BLOCK_BYTES) || disk->image.direct_fd >= 0 || !LOAD(shared->healing_limit_ns))
        return 0;
    for (uint64_t at = offset, end = offset + length, step; at < end; at += step) {
        int is_part = at % VR_BLOCK_BYTES || end - at < VR_BLOCK_BYTES;
        step = is_part ? vr_min(end - at, VR_BLOCK_BYTES - at % VR_BLOCK_BYTES) : end - end % VR_BLOCK_BYTES - at;
        if (!vr_image_write(&disk->image, data + (at - offset), at, step, NULL)) {
            vr_ring_append(shared, disk->volume->ring, disk->number, VR_DATA, at, step, data + (at - offset), NULL);
            STORE(shared->sound_head, shared->head);
        } else if (!is_part || !vr_image_read(&disk->image, &(char){0}, at, 1, 0)) {
            return 0;
        }
    }
    return 1;
}

/* `data` is NULL except for WRITE, and `outcome` except for a head. The caller holds the lock. */
static int change_locked(struct disk *disk, enum action action, const void *data, uint64_t offset, uint64_t length,
                         const struct vr_outcome *outcome) {
    struct vr_volume *volume = disk->volume;
    struct vr_shared *shared = volume->shared;
    int error = vr_intent_set(&volume->intent, disk->number, offset, length);
    if (error)
        vr_suspend_after(shared, error);
    if (error || (error = begin_change(volume)))
        return error;
    if (action == WRITE)
        error = vr_image_write(&disk->image, data, offset, length, volume->bounce);
    else if (action != ALREADY_ZEROED)
        error = vr_image_zero(&disk->image, offset, length, action == ZERO_ALLOCATED, volume->scratch);
    if (error == -EIO && action == WRITE && write_around_bad_blocks(disk, data, offset, length)) {
        end_change(disk);
        return NEEDS_HEALING;
    }
    if (error) {
        vr_suspend_after(shared, error);
        vr_count_failure(shared, error);
        if (LOAD(shared->suspension)) /* the head will send it again */
            outcome = NULL;
    }
    if (error && outcome)
        STORE(*outcome->failed_counter, outcome->counter);
    /* A failed write may have changed part of its range. */
    uint32_t kind = error ? VR_STALE : data ? VR_DATA : VR_ZERO;
    vr_ring_append(shared, volume->ring, disk->number, kind, offset, length, data, outcome ? outcome->end : NULL);
    if (!error)
        __atomic_store_n(&shared->sound_head, shared->head, __ATOMIC_RELAXED);
    __atomic_store_n(&shared->written_bytes, shared->written_bytes + (data ? length : 0), __ATOMIC_RELAXED);
    end_change(disk);
    return error;
}

static int write_with_healing(struct disk *disk, const void *data, uint64_t offset, uint64_t length,
                              const struct vr_outcome *outcome) {
    for (int may_heal = 1;; may_heal = 0) {
        lock(disk->volume);
        int error = change_locked(disk, WRITE, data, offset, length, outcome);
        unlock(disk->volume);
        if (error != NEEDS_HEALING)
            return error;
        if (!may_heal || !vr_await_healing(disk->volume, &disk->volume->healing, disk->number, offset, length))
            return -EIO;
    }
}

static int write_in_order(struct disk *disk, const void *data, uint64_t offset, uint64_t length) {
    int error = await_permission(disk->volume, 0);
    if (error || !length)
        return error;
    error = write_with_healing(disk, data, offset, length, NULL);
    /* The process may have been frozen past its lease in the meantime. */
    return error ? error : await_permission(disk->volume, 0);
}

static int disk_write(void *self, const void *buffer, uint64_t offset, uint64_t length) {
    struct disk *disk = self;
    int error = write_in_order(disk, buffer, offset, length);
    /* The disk and the backups can work while the reply and the flush travel. A failure is still reported to that flush. */
    if (!error && length && LOAD(disk->expects_flush)) {
        STORE(disk->expects_flush, 0);
        vr_ask_backups(disk->volume->shared, LOAD(disk->volume->shared->head));
        sync_file_range(disk->image.fd, (off_t)offset, (off_t)length, SYNC_FILE_RANGE_WRITE);
    }
    return error;
}

/* Each step has its own record, so the stream holds every state that a write or a reader could meet between them. */
static int zero_in_steps(struct disk *disk, uint64_t offset, uint64_t length, int keep_allocated,
                         const struct vr_outcome *outcome) {
    struct vr_volume *volume = disk->volume;
    int error = 0;
    for (uint64_t done = 0; !error && done < length;) {
        lock_for_step(volume);
        uint64_t step = vr_image_zero_step(&disk->image, offset + done, length - done, keep_allocated);
        /* Set at once, the bits cost one synchronous write for each page of the map, not one for every few steps. */
        if (!done && step < length)
            error = vr_intent_set(&volume->intent, disk->number, offset, length);
        if (error)
            vr_suspend_after(volume->shared, error);
        else
            error = change_locked(disk, keep_allocated ? ZERO_ALLOCATED : DISCARD, NULL, offset + done, step,
                                  done + step == length ? outcome : NULL);
        if ((done += step) < length)
            unlock_and_give_way(volume);
        else
            unlock(volume);
        if (!error && !outcome)
            error = done < length && LOAD(volume->closing) ? -EIO : await_permission(volume, 0);
    }
    return error;
}

static int disk_zero(void *self, uint64_t offset, uint64_t length, int keep_allocated) {
    struct disk *disk = self;
    int error = await_permission(disk->volume, 0);
    return error ? error : zero_in_steps(disk, offset, length, keep_allocated, NULL);
}

int vr_volume_change(struct vr_volume *volume, const struct vr_head_request *request, const void *data,
                     const struct vr_outcome *outcome) {
    struct disk *disk = &volume->disks[request->disk];
    if (request->op != VR_OP_WRITE)
        return zero_in_steps(disk, request->offset, request->length, request->op == VR_OP_ZERO, outcome);
    return write_with_healing(disk, data, request->offset, request->length, outcome);
}

/* Returns 1 if it wrote, and 0 if another write has come first. It changes nothing that an application wrote, so it
 * needs no lease. */
int vr_volume_rewrite(struct vr_volume *volume, uint64_t since, const struct vr_extent *range, const char *data) {
    if (range->disk >= volume->shared->disk_count || !range->length ||
        !vr_within(range->offset, range->length, LOAD(volume->disks[range->disk].device.size_bytes)))
        return -EINVAL;
    lock(volume);
    int may = vr_ring_is_untouched(volume->shared, volume->ring, since, range);
    int error = may ? change_locked(&volume->disks[range->disk], WRITE, data, range->offset, range->length, NULL) : 0;
    unlock(volume);
    return error ? error : may;
}

/* The agent saves an image's times when it clears intent bits, and after a kill it expects the saved times unless a
 * bit is set. If the bit cannot be set, that costs only a comparison. */
static int disk_begin_touch(void *self) {
    struct disk *disk = self;
    lock_for_step(disk->volume);
    if (!LOAD(disk->volume->shared->fenced))
        vr_intent_set(&disk->volume->intent, disk->number, 0, 1);
    int error = begin_change(disk->volume);
    if (error)
        unlock(disk->volume);
    return error;
}

static void disk_end_touch(void *self) {
    struct disk *disk = self;
    end_change(disk);
    unlock_and_give_way(disk->volume);
}

/* A failed read alone does not count against the disk. The agent finds out whether more than some blocks are bad. */
static int disk_read(void *self, void *buffer, uint64_t offset, uint64_t length, int nowait) {
    struct disk *disk = self;
    int error = vr_image_read(&disk->image, buffer, offset, length, nowait);
    if (!error || !vr_is_disk_error(error))
        return error;
    if (nowait)
        return -EAGAIN;
    if (!vr_await_healing(disk->volume, &disk->volume->healing, disk->number, offset, length))
        return error;
    return vr_image_read(&disk->image, buffer, offset, length, 0);
}

/* The kernel lets a read see part of a write to the same block, and heads cannot keep their requests apart. So a read
 * that ran beside any change is made again, under the lock. */
int vr_volume_read_whole(struct vr_volume *volume, const struct vr_head_request *request, void *buffer, int nowait) {
    struct disk *disk = &volume->disks[request->disk];
    for (int may_repeat = 1;; may_repeat = 0) { /* only the read without the lock can wait for healing */
        uint64_t ended = LOAD(volume->shared->ended);
        int error = disk_read(disk, buffer, request->offset, request->length, nowait);
        if (error || ADD(volume->shared->begun, 0) == ended) /* unlike a load, this cannot overtake the read */
            return error;
        lock(volume);
        error = vr_image_read(&disk->image, buffer, request->offset, request->length, 0);
        unlock(volume);
        if (!error || !may_repeat)
            return error;
    }
}

static int64_t disk_seek(void *self, uint64_t offset, int want_hole) {
    return vr_image_seek(&((struct disk *)self)->image, offset, want_hole);
}

/* Has every backup compare the regions whose intent bits are set. `everywhere` first sets all the bits, as far as
 * the disk allows. */
void vr_volume_report_gap(struct vr_volume *volume, int everywhere) {
    lock(volume);
    for (uint32_t number = 0; everywhere && number < volume->shared->disk_count; number++)
        vr_intent_set(&volume->intent, number, 0, LOAD(volume->disks[number].image.size_bytes));
    vr_ring_append(volume->shared, volume->ring, 0, VR_GAP, 0, 0, NULL, NULL);
    unlock(volume);
}

/* The kernel may have dropped the pages it could not write. Forget the cache, and have the backups compared. */
static void note_failed_sync(struct disk *disk) {
    posix_fadvise(disk->image.fd, 0, 0, POSIX_FADV_DONTNEED);
    vr_volume_report_gap(disk->volume, 0);
}

/* The kernel reports a lost page to only one of the syncs on a descriptor. So they take turns, and a failure
 * counts for every flush that was waiting. One sync also serves all that queued up behind the previous one.
 * A flush that fails during a suspension may be repeated rather than answered, so the first one after it fails too. */
static int sync_image(struct disk *disk) {
    uint64_t failed_syncs = LOAD(disk->failed_syncs), wanted = LOAD(disk->changes);
    pthread_mutex_lock(&disk->syncing);
    int error = disk->failed_syncs == failed_syncs ? 0 : -EIO;
    if (disk->owes_error && !LOAD(disk->volume->shared->suspension))
        disk->owes_error = 0, error = -EIO;
    if (!error && disk->synced_changes < wanted) {
        uint64_t changes = LOAD(disk->changes);
        do
            error = fdatasync(disk->image.fd) ? -errno : 0;
        while (error == -EINTR);
        if (error) {
            vr_suspend_after(disk->volume->shared, error);
            disk->owes_error = LOAD(disk->volume->shared->suspension) != 0;
            note_failed_sync(disk);
            ADD(disk->failed_syncs, 1);
            vr_count_failure(disk->volume->shared, error);
        } else {
            STORE(disk->expects_flush, changes == disk->synced_changes + 1);
            disk->synced_changes = changes;
        }
    }
    pthread_mutex_unlock(&disk->syncing);
    return error;
}

static int disk_is_gated(void *self) {
    struct vr_shared *shared = ((struct disk *)self)->volume->shared;
    return LOAD(shared->sync_flushes) || !vr_has_lease(shared);
}

/* `position` becomes that of the writes which the sync covers. The backups work on them meanwhile. */
int vr_volume_sync(struct vr_volume *volume, uint32_t disk, uint64_t *position) {
    *position = LOAD(volume->shared->head);
    vr_ask_backups(volume->shared, *position);
    return sync_image(&volume->disks[disk]);
}

static int disk_flush(void *self) {
    struct disk *disk = self;
    uint64_t position;
    int error = vr_volume_sync(disk->volume, disk->number, &position);
    return error ? error : await_permission(disk->volume, position);
}

void vr_volume_read_ahead(struct vr_volume *volume, uint32_t disk, uint64_t offset, uint64_t length) {
    const struct vr_image *image = &volume->disks[disk].image;
    if (image->direct_fd < 0)
        posix_fadvise(image->fd, (off_t)offset, (off_t)length, POSIX_FADV_WILLNEED);
}

/* Waits for a write that has begun, so the position covers every write of which any byte could be read before. */
uint64_t vr_volume_position(struct vr_volume *volume) {
    lock(volume);
    uint64_t position = volume->shared->head;
    unlock(volume);
    return position;
}

struct vr_shared *vr_volume_shared(struct vr_volume *volume) { return volume->shared; }

int vr_volume_is_closing(struct vr_volume *volume) { return LOAD(volume->closing); }

int vr_shared_create(int memory_fd, uint64_t disk_count, uint64_t ring_bytes, uint64_t stream, uint64_t start,
                     int64_t clock_offset_ns) {
    if (disk_count > VR_MAX_DISKS || ring_bytes < 4096 || (ring_bytes | start) % sizeof(struct vr_record))
        return -EINVAL;
    struct vr_shared shared = {.stream = stream, .ring_bytes = ring_bytes, .disk_count = disk_count, .head = start,
                               .tail = start, .wake_at = UINT64_MAX, .clock_offset_ns = clock_offset_ns};
    if (ftruncate(memory_fd, (off_t)(vr_ring_offset(disk_count) + ring_bytes)))
        return -errno;
    return pwrite(memory_fd, &shared, sizeof shared, 0) == sizeof shared ? 0 : -ENOMEM;
}

static int map_shared(struct vr_volume *volume, int memory_fd, int intent_fd) {
    struct stat status;
    if (fstat(memory_fd, &status))
        return -errno;
    char *memory = mmap(NULL, (size_t)status.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, memory_fd, 0);
    if (memory == MAP_FAILED)
        return -errno;
    struct vr_shared *shared = volume->shared = (struct vr_shared *)memory;
    volume->mapped_bytes = (size_t)status.st_size;
    if (volume->mapped_bytes < VR_SHARED_BYTES || (shared->layout && shared->layout != VR_LAYOUT) ||
        shared->disk_count > VR_MAX_DISKS ||
        volume->mapped_bytes != vr_ring_offset(shared->disk_count) + shared->ring_bytes)
        return -EPROTO;
    vr_make_resident(memory, volume->mapped_bytes);
    volume->ring = memory + vr_ring_offset(shared->disk_count);
    uint8_t *bits = (uint8_t *)memory + VR_SHARED_BYTES;
    volume->intent = (struct vr_intent){intent_fd, shared, bits, bits + shared->disk_count * VR_INTENT_BYTES,
                                        vr_resident_buffer(VR_BLOCK_BYTES)};
    if (!volume->intent.page)
        return -ENOMEM;
    if (!shared->can_suspend) {
        shared->sound_head = shared->head;
        STORE(shared->can_suspend, 1);
    }
    if (shared->layout) /* handed over by the previous program in this process */
        return 0;
    shared->layout = VR_LAYOUT;
    shared->opening_quiet_ns = *volume->quiet_ns;
    return vr_intent_load(&volume->intent);
}

static void map_note(struct vr_volume *volume, int note_fd) {
    void *note = mmap(NULL, sizeof(uint64_t), PROT_READ | PROT_WRITE, MAP_SHARED, note_fd, 0);
    volume->quiet_ns = note == MAP_FAILED ? &volume->unshared_quiet_ns : note;
    vr_make_resident(volume->quiet_ns, sizeof(uint64_t));
}

/* `note_fd` may be -1. */
int vr_volume_open(struct vr_volume **result, int memory_fd, int intent_fd, int note_fd,
                   const struct vr_image *images) {
    struct vr_volume *volume = calloc(1, sizeof *volume);
    if (!volume)
        return -ENOMEM;
    pthread_mutex_init(&volume->lock, NULL);
    pthread_mutex_init(&volume->growing, NULL);
    pthread_mutex_init(&volume->healing, NULL);
    map_note(volume, note_fd);
    volume->scratch = vr_resident_buffer(VR_SCRATCH_BYTES);
    int error = volume->scratch ? map_shared(volume, memory_fd, intent_fd) : -ENOMEM;
    for (uint32_t number = 0; !error && number < volume->shared->disk_count; number++) {
        struct disk *disk = &volume->disks[number];
        /* The image may have unsynced writes from before it was opened, so the first flush must sync. */
        *disk = (struct disk){.image = images[number], .volume = volume, .number = number, .changes = 1,
                              .syncing = PTHREAD_MUTEX_INITIALIZER};
        disk->device = (struct vr_device){disk_read, disk_write, disk_zero, disk_flush, disk_seek,
                                          disk, disk->image.size_bytes, 0, disk->image.fd, disk_is_gated,
                                          disk_begin_touch, disk_end_touch, NULL, NULL, 0};
        STORE(volume->shared->size_bytes[number], disk->image.size_bytes);
        if (disk->image.direct_fd >= 0 && !volume->bounce && !(volume->bounce = vr_resident_buffer(VR_MIB)))
            error = -ENOMEM;
    }
    if (error)
        vr_volume_close(volume);
    else
        *result = volume;
    return error;
}

struct vr_device *vr_volume_device(struct vr_volume *volume, uint32_t disk) { return &volume->disks[disk].device; }

/* Before `clear`, all writes up to the position that the previous sweep gave must be in the synced image and log. */
int vr_volume_sweep(struct vr_volume *volume, int clear, uint64_t *position) {
    lock(volume);
    int error = vr_intent_sweep(&volume->intent, clear);
    *position = volume->shared->head;
    unlock(volume);
    return error;
}

/* No frontend can reach the new range yet, so it is zeroed without the volume's lock. */
static int grow(struct disk *disk, uint64_t size_bytes) {
    struct vr_volume *volume = disk->volume;
    uint64_t before = LOAD(disk->device.size_bytes);
    if (size_bytes <= before)
        return 0;
    if (LOAD(volume->shared->fenced))
        return -EIO;
    _Alignas(VR_BLOCK_BYTES) char scratch[VR_SCRATCH_BYTES];
    STORE(disk->image.size_bytes, size_bytes);
    int error = vr_image_zero(&disk->image, before, size_bytes - before, 0, scratch);
    if (error)
        return vr_count_failure(volume->shared, error);
    lock(volume);
    STORE(volume->shared->size_bytes[disk->number], size_bytes);
    error = change_locked(disk, ALREADY_ZEROED, NULL, before, size_bytes - before, NULL);
    if (!error)
        STORE(disk->device.size_bytes, size_bytes);
    unlock(volume);
    return error;
}

/* The image is that large already. A record that zeroes the new range puts the change into the stream. */
int vr_volume_grow(struct vr_volume *volume, uint32_t number, uint64_t size_bytes) {
    if (number >= volume->shared->disk_count)
        return -EINVAL;
    /* A second call, as from a restarted agent, must not still be zeroing when the first has opened the range. */
    pthread_mutex_lock(&volume->growing);
    int error = grow(&volume->disks[number], size_bytes);
    pthread_mutex_unlock(&volume->growing);
    return error;
}

void vr_volume_abort_waits(struct vr_volume *volume) {
    STORE(volume->closing, 1);
    vr_ring_bell(&volume->shared->shim_bell);
}

/* Every frontend has stopped. The descriptors stay the caller's. */
void vr_volume_close(struct vr_volume *volume) {
    if (volume->shared)
        munmap(volume->shared, volume->mapped_bytes);
    vr_release_buffer(volume->intent.page, VR_BLOCK_BYTES);
    if (volume->quiet_ns != &volume->unshared_quiet_ns)
        munmap(volume->quiet_ns, sizeof(uint64_t));
    vr_release_buffer(volume->bounce, VR_MIB);
    vr_release_buffer(volume->scratch, VR_SCRATCH_BYTES);
    pthread_mutex_destroy(&volume->lock);
    pthread_mutex_destroy(&volume->growing);
    pthread_mutex_destroy(&volume->healing);
    free(volume);
}
