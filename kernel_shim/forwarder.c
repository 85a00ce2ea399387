/* The slots of a head. Whoever runs the link pulls requests out and pushes replies in; after a break it begins again
 * with the first request that has no answer. The primary tells a repeat by its counter. */
#include "forwarder.h"

#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>

#define PING_NS VR_NS_PER_S
#define PIECES 16

static struct slot *slot_of(struct vr_forwarder *forwarder, uint64_t counter) {
    return &forwarder->slots[counter % VR_SLOTS];
}

static int has_free_slot(const struct vr_forwarder *forwarder) {
    return forwarder->submitted - forwarder->session.answered_counter < VR_SLOTS;
}

static void take_slot(struct vr_forwarder *forwarder, struct vr_io *io, uint64_t now_ns) {
    *slot_of(forwarder, ++forwarder->submitted) = (struct slot){io, now_ns, LOAD(forwarder->copy->epoch)};
}

static void wake_link(struct vr_forwarder *forwarder) {
    if (forwarder->link_sleeps) {
        forwarder->link_sleeps = 0;
        pthread_mutex_unlock(&forwarder->lock); /* or the link's thread would wake only to wait for it */
        eventfd_write(forwarder->wake_fd, 1);
        pthread_mutex_lock(&forwarder->lock);
    }
}

/* Returns when all are answered, however long the primary is away, or when the session has failed. */
static void disk_batch(void *self, struct vr_io *ios, unsigned count) {
    struct remote_disk *disk = self;
    struct vr_forwarder *forwarder = disk->forwarder;
    for (struct vr_io *io = ios; io < ios + count; io++)
        io->disk = disk->number, io->result = -EIO;
    uint64_t now_ns = vr_now_ns(CLOCK_BOOTTIME), last = 0;
    pthread_mutex_lock(&forwarder->lock);
    for (unsigned next = 0; !forwarder->has_failed;) {
        if (next < count && has_free_slot(forwarder)) {
            while (next < count && has_free_slot(forwarder))
                take_slot(forwarder, &ios[next++], now_ns);
            last = forwarder->submitted;
            wake_link(forwarder);
        } else if (next < count || forwarder->session.answered_counter < last) {
            pthread_cond_wait(&forwarder->answered, &forwarder->lock);
        } else {
            break;
        }
    }
    pthread_mutex_unlock(&forwarder->lock);
}

static int64_t ask(void *self, uint32_t op, uint64_t offset, uint64_t length) {
    struct vr_io io = {.op = op, .offset = offset, .length = length};
    disk_batch(self, &io, 1);
    return io.result;
}

static int transfer(void *self, uint32_t op, char *buffer, uint64_t offset, uint64_t length) {
    for (uint64_t at = 0; at < length;) {
        struct vr_io pieces[PIECES];
        unsigned count = 0;
        for (; count < PIECES && at < length; at += pieces[count++].length)
            pieces[count] = (struct vr_io){
                .op = op, .offset = offset + at, .length = vr_min(length - at, VR_MIB), .buffer = buffer + at};
        disk_batch(self, pieces, count);
        for (unsigned piece = 0; piece < count; piece++)
            if (pieces[piece].result < 0)
                return (int)pieces[piece].result;
    }
    return 0;
}

static int disk_read(void *self, void *buffer, uint64_t offset, uint64_t length, int nowait) {
    int error = vr_read_clean(self, buffer, offset, length, nowait);
    return error != -EREMOTE || nowait ? error : transfer(self, VR_OP_READ, buffer, offset, length);
}

static int disk_write(void *self, const void *buffer, uint64_t offset, uint64_t length) {
    return transfer(self, VR_OP_WRITE, (char *)buffer, offset, length);
}

static int disk_zero(void *self, uint64_t offset, uint64_t length, int keep_allocated) {
    return (int)ask(self, keep_allocated ? VR_OP_ZERO : VR_OP_DISCARD, offset, length);
}

static int disk_flush(void *self) { return (int)ask(self, VR_OP_FLUSH, 0, 0); }

static int64_t disk_seek(void *self, uint64_t offset, int want_hole) {
    return ask(self, want_hole ? VR_OP_SEEK_HOLE : VR_OP_SEEK_DATA, offset, 0);
}

static int disk_is_gated(void *self) {
    (void)self;
    return 1;
}

/* A change of owner or mode leaves the modification time alone, and nothing else is done to a head's image. */
static int disk_begin_touch(void *self) {
    (void)self;
    return 0;
}

static void disk_end_touch(void *self) { (void)self; }

/* `images` have the disks' sizes, and descriptors for reading the node's own copy. The session begins as one that has
 * seen `stream` up to `position`. The descriptors and `copy` stay the caller's. */
int vr_forwarder_open(struct vr_forwarder **result, int wake_fd, struct vr_copy *copy, const struct vr_image *images,
                      uint32_t disk_count, uint64_t stream, uint64_t position) {
    if (disk_count > VR_MAX_DISKS)
        return -EINVAL;
    struct vr_forwarder *forwarder = vr_resident_buffer(sizeof *forwarder);
    if (!forwarder)
        return -ENOMEM;
    pthread_mutex_init(&forwarder->lock, NULL);
    pthread_cond_init(&forwarder->answered, NULL);
    forwarder->wake_fd = wake_fd, forwarder->copy = copy, forwarder->sending = 1;
    forwarder->session =
        (struct vr_session){.stream = stream, .position = position, .contact_ns = vr_now_ns(CLOCK_BOOTTIME)};
    vr_make_resident(copy, sizeof *copy);
    for (uint32_t number = 0; number < disk_count; number++) {
        struct remote_disk *disk = &forwarder->disks[number];
        *disk = (struct remote_disk){.forwarder = forwarder, .copy = images[number], .number = number};
        disk->device = (struct vr_device){
            .read = disk_read, .write = disk_write, .zero = disk_zero, .flush = disk_flush, .seek = disk_seek,
            .self = disk, .size_bytes = images[number].size_bytes, .attributes_fd = -1, .is_gated = disk_is_gated,
            .begin_touch = disk_begin_touch, .end_touch = disk_end_touch, .batch = disk_batch};
    }
    *result = forwarder;
    return 0;
}

struct vr_device *vr_forwarder_device(struct vr_forwarder *forwarder, uint32_t disk) {
    return &forwarder->disks[disk].device;
}

void vr_forwarder_grow(struct vr_forwarder *forwarder, uint32_t disk, uint64_t size_bytes) {
    if (size_bytes > forwarder->disks[disk].device.size_bytes)
        STORE(forwarder->disks[disk].device.size_bytes, size_bytes);
}

void vr_forwarder_session(struct vr_forwarder *forwarder, struct vr_session *session) {
    pthread_mutex_lock(&forwarder->lock);
    *session = forwarder->session;
    if (!forwarder->has_failed && forwarder->submitted > session->answered_counter)
        session->waiting_since_ns = slot_of(forwarder, session->answered_counter + 1)->asked_at_ns;
    pthread_mutex_unlock(&forwarder->lock);
}

/* Goes on with the session of another forwarder, in which at most a ping had no answer. Call it before any request.
 * The ping's counter is used again, which is safe because a primary remembers only those of writes. */
void vr_forwarder_resume(struct vr_forwarder *forwarder, const struct vr_session *session) {
    forwarder->session = *session, forwarder->session.waiting_since_ns = 0;
    forwarder->submitted = session->answered_counter, forwarder->sending = session->answered_counter + 1;
}

/* A new link, to a primary that writes `stream`. The ping tells the session at once where that stream stands. */
void vr_forwarder_relink(struct vr_forwarder *forwarder, uint64_t stream) {
    pthread_mutex_lock(&forwarder->lock);
    forwarder->link_stream = stream, forwarder->sending = forwarder->session.answered_counter + 1;
    forwarder->sent_bytes = forwarder->received_bytes = forwarder->ping_at_ns = 0;
    pthread_mutex_unlock(&forwarder->lock);
}

static void ping_if_idle(struct vr_forwarder *forwarder) {
    uint64_t now_ns = vr_now_ns(CLOCK_BOOTTIME);
    if (forwarder->submitted == forwarder->session.answered_counter && now_ns >= forwarder->ping_at_ns) {
        forwarder->ping = (struct vr_io){.op = VR_OP_PING};
        take_slot(forwarder, &forwarder->ping, now_ns);
    }
}

/* Copies as much as fits of the request that is being sent. */
static uint64_t pull_request(struct vr_forwarder *forwarder, char *buffer, uint64_t room) {
    const struct vr_io *io = slot_of(forwarder, forwarder->sending)->io;
    const struct vr_head_request request = {forwarder->sending, io->offset, io->length, io->disk, io->op};
    uint64_t at = forwarder->sent_bytes, total = sizeof request + (io->op == VR_OP_WRITE ? io->length : 0);
    uint64_t step = vr_min(room, (at < sizeof request ? sizeof request : total) - at);
    memcpy(buffer, at < sizeof request ? (const char *)&request + at : (char *)io->buffer + (at - sizeof request), step);
    if (vr_op_changes(io->op) && forwarder->session.sent_counter < forwarder->sending)
        forwarder->session.sent_counter = forwarder->sending;
    forwarder->sent_bytes += step;
    if (forwarder->sent_bytes == total)
        forwarder->sending++, forwarder->sent_bytes = 0;
    return step;
}

/* Fills `buffer` with requests. Once it has had less than `room`, `wake_fd` becomes readable at the next request. */
uint64_t vr_forwarder_pull(struct vr_forwarder *forwarder, char *buffer, uint64_t room) {
    uint64_t length = 0;
    pthread_mutex_lock(&forwarder->lock);
    if (!forwarder->has_failed) {
        ping_if_idle(forwarder);
        while (length < room && forwarder->sending <= forwarder->submitted)
            length += pull_request(forwarder, buffer + length, room - length);
    }
    forwarder->link_sleeps = length < room;
    pthread_mutex_unlock(&forwarder->lock);
    return length;
}

static int is_due(const struct vr_forwarder *forwarder, const struct vr_io *io) {
    const struct vr_head_reply *reply = &forwarder->reply;
    return reply->counter == forwarder->session.answered_counter + 1 && reply->result > -4096 &&
           reply->data_bytes == (io->op == VR_OP_READ && reply->result >= 0 ? io->length : 0) &&
           (reply->result <= 0 || io->op == VR_OP_SEEK_DATA || io->op == VR_OP_SEEK_HOLE);
}

static void complete(struct vr_forwarder *forwarder, const struct slot *slot) {
    const struct vr_head_reply *reply = &forwarder->reply;
    struct vr_session *session = &forwarder->session;
    slot->io->result = reply->result;
    session->answered_counter++;
    session->stream = forwarder->link_stream, session->position = reply->position;
    session->contact_ns = slot->asked_at_ns;
    forwarder->ping_at_ns = slot->asked_at_ns + PING_NS;
    /* The primary's clock may run 5% faster than this one. */
    forwarder->lease = (struct read_lease){slot->asked_at_ns + reply->read_lease_ns / 20 * 19, forwarder->link_stream,
                                           reply->position, slot->copy_epoch};
    forwarder->received_bytes = 0;
}

/* Takes what it can of the reply that is coming in. Returns how much, or -EPROTO. */
static int64_t push_reply(struct vr_forwarder *forwarder, const char *bytes, uint64_t length) {
    struct vr_head_reply *reply = &forwarder->reply;
    if (forwarder->session.answered_counter + 1 >= forwarder->sending)
        return -EPROTO;
    const struct slot *slot = slot_of(forwarder, forwarder->session.answered_counter + 1);
    uint64_t at = forwarder->received_bytes;
    uint64_t step = vr_min(length, sizeof *reply + (at < sizeof *reply ? 0 : reply->data_bytes) - at);
    memcpy(at < sizeof *reply ? (char *)reply + at : (char *)slot->io->buffer + (at - sizeof *reply), bytes, step);
    at += step;
    if (at == sizeof *reply && !is_due(forwarder, slot->io))
        return -EPROTO;
    forwarder->received_bytes = at;
    if (at >= sizeof *reply && at == sizeof *reply + reply->data_bytes)
        complete(forwarder, slot);
    return (int64_t)step;
}

/* Takes bytes of replies. After -EPROTO the link must end. */
int vr_forwarder_push(struct vr_forwarder *forwarder, const char *bytes, uint64_t length) {
    int64_t step = 0;
    pthread_mutex_lock(&forwarder->lock);
    uint64_t before = forwarder->session.answered_counter;
    while (length && !forwarder->has_failed && (step = push_reply(forwarder, bytes, length)) > 0)
        bytes += step, length -= (uint64_t)step;
    int has_answered = forwarder->session.answered_counter > before;
    pthread_mutex_unlock(&forwarder->lock);
    if (has_answered)
        pthread_cond_broadcast(&forwarder->answered);
    return step < 0 ? (int)step : 0;
}

/* Ends the session: every request that waits, and every later one, gets EIO. */
void vr_forwarder_fail(struct vr_forwarder *forwarder) {
    pthread_mutex_lock(&forwarder->lock);
    forwarder->has_failed = 1, forwarder->lease.ends_ns = 0;
    pthread_mutex_unlock(&forwarder->lock);
    pthread_cond_broadcast(&forwarder->answered);
}

/* The frontends and the link have stopped. */
void vr_forwarder_close(struct vr_forwarder *forwarder) { vr_release_buffer(forwarder, sizeof *forwarder); }
