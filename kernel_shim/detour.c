/* The device that a primary's own frontends serve. It passes each request to the write path, keeps it while the volume
 * is suspended, and once it is diverted passes it to a session instead.
 *
 * Frontends can change their device only between requests, and a request that has met a dead disk cannot end before
 * another primary has it. So the change is made here, beneath them, and a detour outlives its write path. */
#include "shim.h"

#include <unistd.h>

#define RECHECK_MS 100

enum { OP_BEGIN_TOUCH = VR_OP_SEEK_HOLE + 1 };

static int64_t pass_on(struct vr_device *device, const struct vr_io *io, int nowait) {
    switch (io->op) {
    case VR_OP_READ: return device->read(device->self, io->buffer, io->offset, io->length, nowait);
    case VR_OP_WRITE: return device->write(device->self, io->buffer, io->offset, io->length);
    case VR_OP_DISCARD:
    case VR_OP_ZERO: return device->zero(device->self, io->offset, io->length, io->op == VR_OP_ZERO);
    case VR_OP_FLUSH: return device->flush(device->self);
    case OP_BEGIN_TOUCH: return device->begin_touch(device->self);
    default: return device->seek(device->self, io->offset, io->op == VR_OP_SEEK_HOLE);
    }
}

/* Returns 0 when the volume is resumed, -EREMOTE when it is diverted, and otherwise -EIO. */
static int await_outcome(struct vr_detour *detour) {
    for (;;) {
        uint32_t bell = LOAD(detour->shared->shim_bell);
        uint64_t suspension = vr_suspension(detour->shared);
        if (LOAD(detour->remote))
            return -EREMOTE;
        if (!suspension)
            return 0;
        if (suspension == VR_SUSPENSION_FAILED || vr_volume_is_closing(detour->volume))
            return -EIO;
        vr_await_bell(&detour->shared->shim_bell, bell, RECHECK_MS);
    }
}

/* A change that went well is in the stream. Any other result from the time of a failure may be of an image that has
 * lost pages. Returns -EREMOTE if the request is now the session's. */
static int64_t serve_directly(struct vr_detour *detour, const struct vr_io *io, int nowait) {
    for (;;) {
        int64_t result = LOAD(detour->shared->suspension) ? -ERESTART : pass_on(detour->direct, io, nowait);
        if (!result && (vr_op_changes(io->op) || io->op == OP_BEGIN_TOUCH))
            return 0;
        if (result != -ERESTART && !LOAD(detour->shared->suspension))
            return result == -EREMOTE ? -EIO : result;
        int outcome = nowait ? -EAGAIN : await_outcome(detour);
        if (outcome)
            return outcome;
        if (result < 0 && result != -ERESTART && result != -EREMOTE)
            return result;
    }
}

/* `users` rises before `remote` is looked at, so `vr_detour_await_idle` sees whoever may touch the write path. */
static int64_t serve(struct vr_detour *detour, struct vr_io io, int nowait) {
    ADD(detour->users, 1);
    int64_t result = LOAD(detour->remote) ? -EREMOTE : serve_directly(detour, &io, nowait);
    if (!result && io.op == OP_BEGIN_TOUCH)
        STORE(detour->toucher, (uint64_t)pthread_self()); /* it has the volume's lock until `end_touch` */
    else
        ADD(detour->users, -1);
    return result == -EREMOTE ? pass_on(LOAD(detour->remote), &io, nowait) : result;
}

static int detour_read(void *self, void *buffer, uint64_t offset, uint64_t length, int nowait) {
    return (int)serve(self, (struct vr_io){.op = VR_OP_READ, .offset = offset, .length = length, .buffer = buffer},
                      nowait);
}

static int detour_write(void *self, const void *buffer, uint64_t offset, uint64_t length) {
    return (int)serve(
        self, (struct vr_io){.op = VR_OP_WRITE, .offset = offset, .length = length, .buffer = (void *)buffer}, 0);
}

static int detour_zero(void *self, uint64_t offset, uint64_t length, int keep_allocated) {
    return (int)serve(
        self, (struct vr_io){.op = keep_allocated ? VR_OP_ZERO : VR_OP_DISCARD, .offset = offset, .length = length}, 0);
}

static int detour_flush(void *self) { return (int)serve(self, (struct vr_io){.op = VR_OP_FLUSH}, 0); }

static int64_t detour_seek(void *self, uint64_t offset, int want_hole) {
    return serve(self, (struct vr_io){.op = want_hole ? VR_OP_SEEK_HOLE : VR_OP_SEEK_DATA, .offset = offset}, 0);
}

static int detour_begin_touch(void *self) { return (int)serve(self, (struct vr_io){.op = OP_BEGIN_TOUCH}, 0); }

/* A session has nothing to end. */
static void detour_end_touch(void *self) {
    struct vr_detour *detour = self;
    if (LOAD(detour->toucher) != (uint64_t)pthread_self())
        return;
    STORE(detour->toucher, 0);
    detour->direct->end_touch(detour->direct->self);
    ADD(detour->users, -1);
}

static int detour_is_gated(void *self) {
    struct vr_detour *detour = self;
    ADD(detour->users, 1);
    int is_gated = LOAD(detour->remote) || detour->direct->is_gated(detour->direct->self);
    ADD(detour->users, -1);
    return is_gated;
}

static void detour_batch(void *self, struct vr_io *ios, unsigned count) {
    struct vr_device *remote = LOAD(((struct vr_detour *)self)->remote);
    remote->batch(remote->self, ios, count);
}

/* The memory is the caller's, who also keeps `device.size_bytes` up to date. */
void vr_detour_open(struct vr_detour *detour, struct vr_volume *volume, uint32_t disk) {
    struct vr_device *direct = vr_volume_device(volume, disk);
    *detour = (struct vr_detour){.volume = volume, .shared = vr_volume_shared(volume), .direct = direct};
    detour->device = (struct vr_device){
        .read = detour_read, .write = detour_write, .zero = detour_zero, .flush = detour_flush, .seek = detour_seek,
        .self = detour, .size_bytes = direct->size_bytes, .attributes_fd = direct->attributes_fd,
        .is_gated = detour_is_gated, .begin_touch = detour_begin_touch, .end_touch = detour_end_touch};
}

/* The volume's suspension has ended as VR_SUSPENSION_DIVERTED. */
void vr_detour_divert(struct vr_detour *detour, struct vr_device *remote) {
    STORE(detour->device.attributes_fd, remote->attributes_fd);
    STORE(detour->remote, remote);
    STORE(detour->device.batch, detour_batch);
    vr_ring_bell(&detour->shared->shim_bell);
}

/* It has been diverted. When this returns, the write path may be closed. */
void vr_detour_await_idle(struct vr_detour *detour) {
    while (LOAD(detour->users))
        usleep(200);
}
