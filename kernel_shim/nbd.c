/* The transmission phase of one NBD connection.
 *
 * One thread takes in as many requests as have arrived, serves them in order and sends their replies
 * together. What would block the others (a flush, a read that misses the page cache) goes to helper
 * threads, except for the flushes of a client that sends nothing meanwhile.
 *
 * The connection can stop between requests with nothing buffered, and be started again. */
#include "shim.h"

#include <endian.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

enum { REQUEST_MAGIC = 0x25609513, SIMPLE_MAGIC = 0x67446698, STRUCTURED_MAGIC = 0x668e33ef };
enum { CMD_READ, CMD_WRITE, CMD_DISC, CMD_FLUSH, CMD_TRIM, CMD_CACHE, CMD_WRITE_ZEROES, CMD_BLOCK_STATUS };
enum { FLAG_FUA = 1, FLAG_NO_HOLE = 2, FLAG_REQ_ONE = 8 };
enum { REPLY_DONE = 1, TYPE_NONE = 0, TYPE_DATA = 1, TYPE_BLOCK_STATUS = 5, TYPE_ERROR = 32769 };
enum { STATE_HOLE_AND_ZERO = 3, ALLOCATION_CONTEXT = 1 };

#define REQUEST_BYTES 28
#define MAX_HEADER_BYTES 32
#define MAX_PAYLOAD (32 * VR_MIB)
#define BUFFER_BYTES (VR_MIB + (64 << 10))
#define BATCH_BYTES (32 << 10)
#define HELPER_DATA_BYTES (256 << 10)
#define HELPER_BUFFER_BYTES (4096 + HELPER_DATA_BYTES)
#define MAX_HELPERS 8
#define MAX_JOBS 64
#define MAX_STATUS_EXTENTS 1024
#define STOP_GRACE_NS (2 * VR_NS_PER_S)
#define FLUSHES_TO_DELEGATE 64

struct request {
    uint16_t flags, type;
    uint64_t cookie, offset;
    uint32_t length;
};

struct helper {
    struct vr_nbd *nbd;
    pthread_t thread;
    char *buffer;
};

struct vr_nbd {
    int fd, structured, allocation, broken, ended, stopping;
    struct vr_polling polling;
    unsigned flushes_to_delegate; /* counts down from when it last sent something during a flush */
    uint64_t dawdled_ns;          /* spent waiting for it while stopping */
    struct vr_device *device;
    pthread_t thread;
    char *in, *out;
    size_t in_begin, in_end, out_bytes;

    pthread_mutex_t sending, queue_lock;
    pthread_cond_t queued;
    struct request jobs[MAX_JOBS];
    unsigned first_job, job_count, helper_count, idle_helpers, closing;
    struct helper helpers[MAX_HELPERS];
};

static char *put(char *at, const void *value, size_t length) { return (char *)memcpy(at, value, length) + length; }
static char *put16(char *at, uint16_t value) { return put(at, &(uint16_t){htobe16(value)}, 2); }
static char *put32(char *at, uint32_t value) { return put(at, &(uint32_t){htobe32(value)}, 4); }
static char *put64(char *at, uint64_t value) { return put(at, &(uint64_t){htobe64(value)}, 8); }

static uint64_t get(const char *at, size_t length) {
    uint64_t value = 0;
    memcpy((char *)&value + 8 - length, at, length);
    return be64toh(value);
}

static uint32_t wire_error(int error) {
    switch (-error) {
    case 0: return 0;
    case EROFS:
    case EPERM: return 1;
    case ENOMEM: return 12;
    case EINVAL: return 22;
    case EDQUOT:
    case EFBIG:
    case ENOSPC: return 28;
    case EOVERFLOW: return 75;
    default: return 5;
    }
}

static char *put_simple(char *at, const struct request *request, int error) {
    return put64(put32(put32(at, SIMPLE_MAGIC), wire_error(error)), request->cookie);
}

static char *put_chunk(char *at, const struct request *request, uint16_t flags, uint16_t type, uint32_t length) {
    return put32(put64(put16(put16(put32(at, STRUCTURED_MAGIC), flags), type), request->cookie), length);
}

/* A reply without data. Once structured replies are agreed, those to reads must be structured, errors too. */
static char *put_outcome(const struct vr_nbd *nbd, char *at, const struct request *request, int error) {
    if (!nbd->structured || (request->type != CMD_READ && request->type != CMD_BLOCK_STATUS))
        return put_simple(at, request, error);
    if (!error)
        return put_chunk(at, request, REPLY_DONE, TYPE_NONE, 0);
    return put16(put32(put_chunk(at, request, REPLY_DONE, TYPE_ERROR, 6), wire_error(error)), 0);
}

static size_t data_header_bytes(const struct vr_nbd *nbd) { return nbd->structured ? 28 : 16; }

static void put_data_header(const struct vr_nbd *nbd, char *at, const struct request *request) {
    if (nbd->structured)
        put64(put_chunk(at, request, REPLY_DONE, TYPE_DATA, 8 + request->length), request->offset);
    else
        put_simple(at, request, 0);
}

static void hang_up(struct vr_nbd *nbd) {
    STORE(nbd->broken, 1);
    shutdown(nbd->fd, SHUT_RDWR);
}

/* Whether to try a socket call again. A client that dawdles while we are stopping is cut off;
 * the time that our own disk takes is not held against it. */
static int may_retry(struct vr_nbd *nbd, short events) {
    if (errno != EAGAIN)
        return errno == EINTR;
    uint64_t began = vr_now_ns(CLOCK_MONOTONIC);
    int stopping = LOAD(nbd->stopping);
    poll(&(struct pollfd){nbd->fd, events, 0}, 1, stopping || events == POLLOUT ? 100 : -1);
    return !stopping || ADD(nbd->dawdled_ns, vr_now_ns(CLOCK_MONOTONIC) - began) < STOP_GRACE_NS;
}

static void send_all(struct vr_nbd *nbd, const char *bytes, size_t length) {
    pthread_mutex_lock(&nbd->sending);
    while (length && !LOAD(nbd->broken)) {
        ssize_t done = send(nbd->fd, bytes, length, MSG_NOSIGNAL | MSG_DONTWAIT);
        if (done > 0)
            bytes += done, length -= (size_t)done;
        else if (!may_retry(nbd, POLLOUT))
            hang_up(nbd);
    }
    pthread_mutex_unlock(&nbd->sending);
}

static void send_replies(struct vr_nbd *nbd) {
    if (nbd->out_bytes)
        send_all(nbd, nbd->out, nbd->out_bytes);
    nbd->out_bytes = 0;
}

static char *reserve(struct vr_nbd *nbd, size_t length) {
    if (nbd->out_bytes >= BATCH_BYTES || nbd->out_bytes + length > BUFFER_BYTES)
        send_replies(nbd);
    return nbd->out + nbd->out_bytes;
}

static void reply(struct vr_nbd *nbd, const struct request *request, int error) {
    char *end = put_outcome(nbd, reserve(nbd, MAX_HEADER_BYTES), request, error);
    nbd->out_bytes = (size_t)(end - nbd->out);
}

/* Finishes a read, or the flush that ends any other request. The data lands 4096 bytes into `buffer`. */
static void finish(struct vr_nbd *nbd, const struct request *request, char *buffer) {
    struct vr_device *device = nbd->device;
    char *data = buffer + 4096, *header = data - data_header_bytes(nbd);
    int error = request->type == CMD_READ ? device->read(device->self, data, request->offset, request->length, 0)
                                          : device->flush(device->self);
    if (error || request->type != CMD_READ) {
        send_all(nbd, buffer, (size_t)(put_outcome(nbd, buffer, request, error) - buffer));
        return;
    }
    put_data_header(nbd, header, request);
    send_all(nbd, header, data_header_bytes(nbd) + request->length);
}

static void *help(void *argument) {
    struct helper *helper = argument;
    struct vr_nbd *nbd = helper->nbd;
    vr_thread_enter();
    pthread_mutex_lock(&nbd->queue_lock);
    while (nbd->job_count || !nbd->closing) {
        if (!nbd->job_count) {
            nbd->idle_helpers++;
            pthread_cond_wait(&nbd->queued, &nbd->queue_lock);
            nbd->idle_helpers--;
            continue;
        }
        struct request request = nbd->jobs[nbd->first_job];
        nbd->first_job = (nbd->first_job + 1) % MAX_JOBS, nbd->job_count--;
        pthread_mutex_unlock(&nbd->queue_lock);
        finish(nbd, &request, helper->buffer);
        pthread_mutex_lock(&nbd->queue_lock);
    }
    pthread_mutex_unlock(&nbd->queue_lock);
    return NULL;
}

static void add_helper(struct vr_nbd *nbd) {
    struct helper *helper = &nbd->helpers[nbd->helper_count];
    *helper = (struct helper){.nbd = nbd, .buffer = vr_resident_buffer(HELPER_BUFFER_BYTES)};
    if (helper->buffer && !vr_thread_start(&helper->thread, "volrep-nbd-help", help, helper))
        nbd->helper_count++;
    else
        vr_release_buffer(helper->buffer, HELPER_BUFFER_BYTES);
}

static void finish_here(struct vr_nbd *nbd, const struct request *request) {
    send_replies(nbd);
    finish(nbd, request, nbd->out);
}

static void delegate(struct vr_nbd *nbd, const struct request *request) {
    pthread_mutex_lock(&nbd->queue_lock);
    if (nbd->idle_helpers <= nbd->job_count && nbd->helper_count < MAX_HELPERS)
        add_helper(nbd);
    int queued = nbd->helper_count && nbd->job_count < MAX_JOBS;
    if (queued)
        nbd->jobs[(nbd->first_job + nbd->job_count++) % MAX_JOBS] = *request;
    pthread_mutex_unlock(&nbd->queue_lock);
    if (queued)
        pthread_cond_signal(&nbd->queued);
    else
        finish_here(nbd, request);
}

static int has_input(const struct vr_nbd *nbd) {
    int waiting = 0;
    return nbd->in_begin < nbd->in_end || ioctl(nbd->fd, FIONREAD, &waiting) || waiting;
}

/* Handing a flush over costs wake-ups, which buy nothing for a client that only waits for it. */
static void serve_flush(struct vr_nbd *nbd, const struct request *request) {
    struct vr_device *device = nbd->device;
    if (nbd->in_begin < nbd->in_end || (device->is_gated && device->is_gated(device->self)))
        nbd->flushes_to_delegate = FLUSHES_TO_DELEGATE;
    if (nbd->flushes_to_delegate) {
        nbd->flushes_to_delegate--;
        delegate(nbd, request);
        return;
    }
    send_replies(nbd);
    int error = device->flush(device->self);
    if (has_input(nbd))
        nbd->flushes_to_delegate = FLUSHES_TO_DELEGATE;
    reply(nbd, request, error);
}

/* A request larger than the connection's buffers borrows memory for as long as it lasts. */
static void serve_large_read(struct vr_nbd *nbd, const struct request *request) {
    char *buffer = vr_resident_buffer(4096 + request->length);
    if (!buffer) {
        reply(nbd, request, -ENOMEM);
        return;
    }
    finish(nbd, request, buffer);
    vr_release_buffer(buffer, 4096 + request->length);
}

static void serve_read(struct vr_nbd *nbd, const struct request *request) {
    if (request->length > VR_MIB) {
        serve_large_read(nbd, request);
        return;
    }
    size_t header = data_header_bytes(nbd);
    char *at = reserve(nbd, header + request->length);
    int error = nbd->device->read(nbd->device->self, at + header, request->offset, request->length, 1);
    if (!error) {
        put_data_header(nbd, at, request);
        nbd->out_bytes += header + request->length;
    } else if (error != -EAGAIN) {
        reply(nbd, request, error);
    } else if (request->length <= HELPER_DATA_BYTES) {
        delegate(nbd, request);
    } else {
        finish_here(nbd, request);
    }
}

static void serve_block_status(struct vr_nbd *nbd, const struct request *request) {
    struct vr_device *device = nbd->device;
    unsigned limit = request->flags & FLAG_REQ_ONE ? 1 : MAX_STATUS_EXTENTS, count = 0;
    char *header = reserve(nbd, 24 + 8 * limit), *at = put32(header + 20, ALLOCATION_CONTEXT);
    for (uint64_t offset = request->offset, end = offset + request->length; offset < end && count < limit; count++) {
        int64_t next = device->seek(device->self, offset, 0);
        int hole = next > (int64_t)offset;
        if (!hole)
            next = device->seek(device->self, offset, 1);
        /* Calling a range data is always true enough, so that settles errors and races. */
        uint64_t length = (next > (int64_t)offset ? vr_min((uint64_t)next, end) : end) - offset;
        at = put32(put32(at, (uint32_t)length), hole ? STATE_HOLE_AND_ZERO : 0);
        offset += length;
    }
    put_chunk(header, request, REPLY_DONE, TYPE_BLOCK_STATUS, 4 + 8 * count);
    nbd->out_bytes = (size_t)(at - nbd->out);
}

static int check(const struct vr_nbd *nbd, const struct request *request) {
    int writes = request->type == CMD_WRITE || request->type == CMD_WRITE_ZEROES;
    if (request->type > CMD_BLOCK_STATUS || request->flags & ~(FLAG_FUA | FLAG_NO_HOLE | FLAG_REQ_ONE))
        return -EINVAL;
    if (request->type == CMD_FLUSH)
        return 0;
    if (nbd->device->read_only && (writes || request->type == CMD_TRIM))
        return -EPERM;
    if (!vr_within(request->offset, request->length, LOAD(nbd->device->size_bytes)))
        return writes ? -ENOSPC : -EINVAL;
    if (request->type == CMD_READ && request->length > MAX_PAYLOAD)
        return nbd->structured ? -EOVERFLOW : -EINVAL;
    return request->type == CMD_BLOCK_STATUS && (!nbd->allocation || !request->length) ? -EINVAL : 0;
}

static void serve_change(struct vr_nbd *nbd, const struct request *request, const char *payload) {
    struct vr_device *device = nbd->device;
    int keep_allocated = request->type == CMD_WRITE_ZEROES && request->flags & FLAG_NO_HOLE;
    int error = request->type == CMD_WRITE
                    ? device->write(device->self, payload, request->offset, request->length)
                    : device->zero(device->self, request->offset, request->length, keep_allocated);
    if (!error && request->flags & FLAG_FUA)
        serve_flush(nbd, request);
    else
        reply(nbd, request, error);
}

static void dispatch(struct vr_nbd *nbd, const struct request *request, const char *payload) {
    int error = check(nbd, request);
    if (!error && request->type == CMD_FLUSH)
        serve_flush(nbd, request);
    else if (error || !request->length || request->type == CMD_CACHE)
        reply(nbd, request, error);
    else if (request->type == CMD_READ)
        serve_read(nbd, request);
    else if (request->type == CMD_BLOCK_STATUS)
        serve_block_status(nbd, request);
    else
        serve_change(nbd, request, payload);
}

/* Fills `buffer` from `*have` to at least `need`. While stopping it takes nothing of the next request.
 * Returns 0 if the connection has ended, or has stopped between requests. */
static int receive(struct vr_nbd *nbd, char *buffer, size_t *have, size_t need, size_t room, int between_requests) {
    send_replies(nbd);
    vr_polling_begin(&nbd->polling);
    while (*have < need) {
        int stopping = LOAD(nbd->stopping);
        if (LOAD(nbd->broken) || (stopping && between_requests))
            return 0;
        ssize_t done = recv(nbd->fd, buffer + *have, (stopping ? need : room) - *have, MSG_DONTWAIT);
        if (done > 0) {
            vr_polling_end(&nbd->polling);
            vr_polling_begin(&nbd->polling);
            *have += (size_t)done, between_requests = 0;
        } else if (done && errno == EAGAIN && !stopping && vr_polling_again(&nbd->polling)) {
            continue;
        } else if (!done || !may_retry(nbd, POLLIN)) {
            hang_up(nbd);
            return 0;
        }
    }
    return 1;
}

/* Consumes and returns the next `length` bytes of input. */
static const char *take(struct vr_nbd *nbd, size_t length, int is_header) {
    size_t have = nbd->in_end - nbd->in_begin;
    if (have < length) {
        memmove(nbd->in, nbd->in + nbd->in_begin, have);
        nbd->in_begin = 0, nbd->in_end = have;
        size_t room = vr_min(BUFFER_BYTES, length + (64 << 10));
        if (!receive(nbd, nbd->in, &nbd->in_end, length, room, is_header && !have))
            return NULL;
    }
    nbd->in_begin += length;
    return nbd->in + nbd->in_begin - length;
}

static int serve_large_write(struct vr_nbd *nbd, const struct request *request) {
    char *payload = request->length <= MAX_PAYLOAD ? vr_resident_buffer(request->length) : NULL;
    if (!payload) {
        /* Skip the payload, so that the connection stays in step. */
        for (uint64_t left = request->length; left; left -= vr_min(left, VR_MIB))
            if (!take(nbd, vr_min(left, VR_MIB), 0))
                return 0;
        reply(nbd, request, request->length <= MAX_PAYLOAD ? -ENOMEM : -EINVAL);
        return 1;
    }
    size_t have = vr_min(nbd->in_end - nbd->in_begin, request->length);
    memcpy(payload, take(nbd, have, 0), have);
    int whole = receive(nbd, payload, &have, request->length, request->length, 0);
    if (whole)
        dispatch(nbd, request, payload);
    vr_release_buffer(payload, request->length);
    return whole;
}

/* Returns 0 when there will be no more requests. */
static int serve_next(struct vr_nbd *nbd, int *said_goodbye) {
    const char *bytes = take(nbd, REQUEST_BYTES, 1);
    if (!bytes)
        return 0;
    struct request request = {(uint16_t)get(bytes + 4, 2), (uint16_t)get(bytes + 6, 2), get(bytes + 8, 8),
                              get(bytes + 16, 8), (uint32_t)get(bytes + 24, 4)};
    if (get(bytes, 4) != REQUEST_MAGIC || request.type == CMD_DISC) {
        *said_goodbye = 1;
        return 0;
    }
    if (request.type == CMD_WRITE && request.length > VR_MIB)
        return serve_large_write(nbd, &request);
    const char *payload = take(nbd, request.type == CMD_WRITE ? request.length : 0, 0);
    if (payload)
        dispatch(nbd, &request, payload);
    return payload != NULL;
}

static void *serve(void *argument) {
    struct vr_nbd *nbd = argument;
    int said_goodbye = 0;
    vr_thread_enter();
    while (serve_next(nbd, &said_goodbye))
        continue;
    send_replies(nbd);
    pthread_mutex_lock(&nbd->queue_lock);
    nbd->closing = 1;
    pthread_mutex_unlock(&nbd->queue_lock);
    pthread_cond_broadcast(&nbd->queued);
    for (struct helper *helper = nbd->helpers; helper < nbd->helpers + nbd->helper_count; helper++) {
        pthread_join(helper->thread, NULL);
        vr_release_buffer(helper->buffer, HELPER_BUFFER_BYTES);
    }
    if (said_goodbye)
        hang_up(nbd);
    STORE(nbd->ended, 1);
    return NULL;
}

static void discard(struct vr_nbd *nbd) {
    vr_release_buffer(nbd->in, BUFFER_BYTES);
    vr_release_buffer(nbd->out, BUFFER_BYTES);
    free(nbd);
}

/* The socket stays the caller's. */
int vr_nbd_start(struct vr_nbd **result, int socket_fd, struct vr_device *device, int structured, int allocation) {
    struct vr_nbd *nbd = malloc(sizeof *nbd);
    if (!nbd)
        return -ENOMEM;
    *nbd = (struct vr_nbd){.fd = socket_fd, .device = device, .structured = structured, .allocation = allocation,
                           .in = vr_resident_buffer(BUFFER_BYTES), .out = vr_resident_buffer(BUFFER_BYTES),
                           .sending = PTHREAD_MUTEX_INITIALIZER, .queue_lock = PTHREAD_MUTEX_INITIALIZER,
                           .queued = PTHREAD_COND_INITIALIZER};
    int error = nbd->in && nbd->out ? vr_thread_start(&nbd->thread, "volrep-nbd", serve, nbd) : -ENOMEM;
    if (error)
        discard(nbd);
    else
        *result = nbd;
    return error;
}

int vr_nbd_ended(const struct vr_nbd *nbd) { return LOAD(nbd->ended); }

/* Returns 1 if the client is still there, with its next request unread. */
int vr_nbd_stop(struct vr_nbd *nbd) {
    STORE(nbd->stopping, 1);
    vr_thread_interrupt_and_join(nbd->thread);
    int resumable = !nbd->broken;
    discard(nbd);
    return resumable;
}
