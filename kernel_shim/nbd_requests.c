/* Serving NBD requests. What would block the others (a flush, a long zeroing, a read that misses the page cache)
 * goes to helper threads, except for the flushes of a client that sends nothing meanwhile. */
#include "guard.h"
#include "nbd.h"

#include <endian.h>
#include <string.h>

enum { SIMPLE_MAGIC = 0x67446698, STRUCTURED_MAGIC = 0x668e33ef };
enum { FLAG_FUA = 1, FLAG_NO_HOLE = 2, FLAG_REQ_ONE = 8 };
enum { REPLY_DONE = 1, TYPE_NONE = 0, TYPE_DATA = 1, TYPE_BLOCK_STATUS = 5, TYPE_ERROR = 32769 };
enum { STATE_HOLE_AND_ZERO = 3, ALLOCATION_CONTEXT = 1 };

#define MAX_HEADER_BYTES 32
#define HELPER_DATA_BYTES (256 << 10)
#define HELPER_BUFFER_BYTES (4096 + HELPER_DATA_BYTES)
#define MAX_STATUS_EXTENTS 1024
#define FLUSHES_TO_DELEGATE 64
#define LONG_ZEROING_BYTES (2 * VR_MIB)

static char *put(char *at, const void *value, size_t length) { return (char *)memcpy(at, value, length) + length; }
static char *put16(char *at, uint16_t value) { return put(at, &(uint16_t){htobe16(value)}, 2); }
static char *put32(char *at, uint32_t value) { return put(at, &(uint32_t){htobe32(value)}, 4); }
static char *put64(char *at, uint64_t value) { return put(at, &(uint64_t){htobe64(value)}, 8); }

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

static char *reserve(struct vr_nbd *nbd, size_t length) {
    if (nbd->out_bytes >= BATCH_BYTES || nbd->out_bytes + length > BUFFER_BYTES)
        vr_nbd_send_replies(nbd);
    return nbd->out + nbd->out_bytes;
}

void vr_nbd_reply(struct vr_nbd *nbd, const struct request *request, int error) {
    char *end = put_outcome(nbd, reserve(nbd, MAX_HEADER_BYTES), request, error);
    nbd->out_bytes = (size_t)(end - nbd->out);
}

/* Adds the reply to a read that went well, and returns where its data must be put. */
char *vr_nbd_reply_with_data(struct vr_nbd *nbd, const struct request *request) {
    char *at = reserve(nbd, data_header_bytes(nbd) + request->length);
    put_data_header(nbd, at, request);
    nbd->out_bytes += data_header_bytes(nbd) + request->length;
    return at + data_header_bytes(nbd);
}

static int is_long_zeroing(const struct request *request) {
    return (request->type == CMD_TRIM || request->type == CMD_WRITE_ZEROES) && request->length > LONG_ZEROING_BYTES;
}

static int zero(struct vr_device *device, const struct request *request) {
    int keep_allocated = request->type == CMD_WRITE_ZEROES && request->flags & FLAG_NO_HOLE;
    return device->zero(device->self, request->offset, request->length, keep_allocated);
}

static int finish_change(struct vr_device *device, const struct request *request) {
    if (!is_long_zeroing(request))
        return device->flush(device->self);
    int error = zero(device, request);
    return !error && request->flags & FLAG_FUA ? device->flush(device->self) : error;
}

/* Finishes a read, a long zeroing, or the flush that ends any other request. Data lands 4096 bytes into `buffer`. */
static void finish(struct vr_nbd *nbd, const struct request *request, char *buffer) {
    struct vr_device *device = nbd->device;
    char *data = buffer + 4096, *header = data - data_header_bytes(nbd);
    int error = request->type == CMD_READ ? device->read(device->self, data, request->offset, request->length, 0)
                                          : finish_change(device, request);
    if (error || request->type != CMD_READ) {
        vr_nbd_send(nbd, buffer, (size_t)(put_outcome(nbd, buffer, request, error) - buffer));
        return;
    }
    put_data_header(nbd, header, request);
    vr_nbd_send(nbd, header, data_header_bytes(nbd) + request->length);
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

void vr_nbd_join_helpers(struct vr_nbd *nbd) {
    pthread_mutex_lock(&nbd->queue_lock);
    nbd->closing = 1;
    pthread_mutex_unlock(&nbd->queue_lock);
    pthread_cond_broadcast(&nbd->queued);
    for (struct helper *helper = nbd->helpers; helper < nbd->helpers + nbd->helper_count; helper++) {
        pthread_join(helper->thread, NULL);
        vr_release_buffer(helper->buffer, HELPER_BUFFER_BYTES);
    }
}

static void finish_here(struct vr_nbd *nbd, const struct request *request) {
    vr_nbd_send_replies(nbd);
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
    vr_nbd_send_replies(nbd);
    int error = device->flush(device->self);
    if (vr_nbd_has_input(nbd))
        nbd->flushes_to_delegate = FLUSHES_TO_DELEGATE;
    vr_nbd_reply(nbd, request, error);
}

/* A request larger than the connection's buffers borrows memory for as long as it lasts. */
static void serve_large_read(struct vr_nbd *nbd, const struct request *request) {
    char *buffer = vr_resident_buffer(4096 + request->length);
    if (!buffer) {
        vr_nbd_reply(nbd, request, -ENOMEM);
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
        nbd->cached_reply_bytes = header + request->length;
        nbd->out_bytes += nbd->cached_reply_bytes;
    } else if (error == -EREMOTE && vr_nbd_can_batch(nbd)) {
        vr_nbd_add_to_batch(nbd, request, NULL);
    } else if (error != -EAGAIN && error != -EREMOTE) {
        vr_nbd_reply(nbd, request, error);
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
    if ((writes || request->type == CMD_TRIM) &&
        (nbd->device->read_only || vr_guard_refuses(nbd->device->guard, VR_BY_NBD, nbd->connected_ns)))
        return -EPERM;
    if (!vr_within(request->offset, request->length, LOAD(nbd->device->size_bytes)))
        return writes ? -ENOSPC : -EINVAL;
    if (request->type == CMD_READ && request->length > MAX_PAYLOAD)
        return nbd->structured ? -EOVERFLOW : -EINVAL;
    return request->type == CMD_BLOCK_STATUS && (!nbd->allocation || !request->length) ? -EINVAL : 0;
}

static void serve_change(struct vr_nbd *nbd, const struct request *request, const char *payload) {
    struct vr_device *device = nbd->device;
    int error = request->type == CMD_WRITE ? device->write(device->self, payload, request->offset, request->length)
                                           : zero(device, request);
    if (!error && request->flags & FLAG_FUA)
        serve_flush(nbd, request);
    else
        vr_nbd_reply(nbd, request, error);
}

void vr_nbd_dispatch(struct vr_nbd *nbd, const struct request *request, const char *payload) {
    int error = check(nbd, request);
    nbd->cached_reply_bytes = 0;
    if (!error && request->type == CMD_FLUSH)
        serve_flush(nbd, request);
    else if (error || !request->length || request->type == CMD_CACHE)
        vr_nbd_reply(nbd, request, error);
    else if (request->type == CMD_READ)
        serve_read(nbd, request);
    else if (request->type == CMD_BLOCK_STATUS)
        serve_block_status(nbd, request);
    else if (is_long_zeroing(request))
        delegate(nbd, request);
    else if (request->type == CMD_WRITE && request->length <= VR_MIB && !request->flags && vr_nbd_can_batch(nbd))
        vr_nbd_add_to_batch(nbd, request, payload);
    else
        serve_change(nbd, request, payload);
}
