/* A head's devices, whose requests the primary carries out.
 *
 *   forwarder.c    keeps each request in a slot until it is answered, and turns slots into bytes and back
 *   clean_reads.c  answers reads from this node's own copy, where that gives the same result
 *
 * A slot only points to its request: the frontend's thread waits, and keeps the data. So nothing here allocates. */
#ifndef VOLREP_FORWARDER_H
#define VOLREP_FORWARDER_H

#include "shim.h"

struct slot {
    struct vr_io *io;
    uint64_t asked_at_ns, copy_epoch;
};

/* Until `ends_ns`, every completed write is staged on the copy. Every current backup has those up to `committed`. */
struct read_lease {
    uint64_t ends_ns, stream, committed, copy_epoch;
};

struct remote_disk {
    struct vr_device device;
    struct vr_forwarder *forwarder;
    struct vr_image copy;
    uint32_t number;
};

/* `lock` guards it all. The request with counter n is in slot n % VR_SLOTS, from `submitted` until it is answered. */
struct vr_forwarder {
    pthread_mutex_t lock;
    pthread_cond_t answered;
    int wake_fd, link_sleeps, has_failed;
    struct slot slots[VR_SLOTS];
    struct vr_session session;
    uint64_t submitted;
    struct vr_io ping;
    uint64_t ping_at_ns;

    /* Of the present link: the next request to send and how much of it has gone, and the reply that is coming in. */
    uint64_t link_stream, sending, sent_bytes, received_bytes;
    struct vr_head_reply reply;

    struct vr_copy *copy;
    struct read_lease lease;
    struct remote_disk disks[VR_MAX_DISKS];
};

/* Returns -EREMOTE if the primary must be asked. */
int vr_read_clean(struct remote_disk *disk, void *buffer, uint64_t offset, uint64_t length, int nowait);

#endif
