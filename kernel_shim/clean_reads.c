/* Reading a head's own copy. A block is clean if its last write is both applied here and held by every current backup.
 *
 * Under a read lease, no write completes before this copy has staged it, and the agent notes a group in the buckets
 * before it acknowledges it. So a clean block has every write that has completed, and none that a failover could undo.
 * Blocks share buckets, which only ever sends a read to the primary needlessly. */
#include "forwarder.h"

#define BUCKET_SHIFT 16

static uint64_t *bucket_of(struct vr_copy *copy, uint32_t disk, uint64_t chunk) {
    return &copy->buckets[(chunk + disk * (VR_COPY_BUCKETS / VR_MAX_DISKS + 1)) % VR_COPY_BUCKETS];
}

static uint64_t chunk_count(uint64_t offset, uint64_t length) {
    uint64_t chunks = length ? ((offset + length - 1) >> BUCKET_SHIFT) - (offset >> BUCKET_SHIFT) + 1 : 0;
    return vr_min(chunks, VR_COPY_BUCKETS);
}

/* The images are exactly the primary's at `position`. Leases from before do not count. */
void vr_copy_open(struct vr_copy *copy, uint64_t stream, uint64_t position) {
    vr_copy_close(copy);
    for (size_t at = 0; at < VR_COPY_BUCKETS; at++)
        STORE(copy->buckets[at], position);
    STORE(copy->stream, stream);
    STORE(copy->staged, position);
    STORE(copy->applied, position);
    ADD(copy->epoch, 1);
}

void vr_copy_close(struct vr_copy *copy) {
    if (LOAD(copy->epoch) % 2)
        ADD(copy->epoch, 1);
}

/* A part of the group that ends at `end`. The caller raises `staged` after the last part. */
void vr_copy_stage(struct vr_copy *copy, const struct vr_extent *table, uint64_t count, uint64_t end) {
    for (const struct vr_extent *row = table; row < table + count; row++)
        for (uint64_t chunk = 0; chunk < chunk_count(row->offset, row->length); chunk++)
            STORE(*bucket_of(copy, row->disk, (row->offset >> BUCKET_SHIFT) + chunk), end);
}

static int is_clean(const struct remote_disk *disk, const struct read_lease *lease, uint64_t limit, uint64_t offset,
                    uint64_t length) {
    struct vr_copy *copy = disk->forwarder->copy;
    if (LOAD(copy->stream) != lease->stream || LOAD(copy->staged) < lease->committed)
        return 0;
    for (uint64_t chunk = 0; chunk < chunk_count(offset, length); chunk++)
        if (LOAD(*bucket_of(copy, disk->number, (offset >> BUCKET_SHIFT) + chunk)) > limit)
            return 0;
    return lease->copy_epoch % 2 && LOAD(copy->epoch) == lease->copy_epoch && vr_now_ns(CLOCK_BOOTTIME) < lease->ends_ns;
}

/* The second check finds a group that was applied during the read, and a process that was frozen past its lease. */
int vr_read_clean(struct remote_disk *disk, void *buffer, uint64_t offset, uint64_t length, int nowait) {
    struct vr_forwarder *forwarder = disk->forwarder;
    pthread_mutex_lock(&forwarder->lock);
    struct read_lease lease = forwarder->lease;
    pthread_mutex_unlock(&forwarder->lock);
    uint64_t limit = vr_min(lease.committed, LOAD(forwarder->copy->applied));
    if (!is_clean(disk, &lease, limit, offset, length))
        return -EREMOTE;
    int error = vr_image_read(&disk->copy, buffer, offset, length, nowait);
    if (error == -EAGAIN && nowait)
        return error;
    return !error && is_clean(disk, &lease, limit, offset, length) ? 0 : -EREMOTE;
}
