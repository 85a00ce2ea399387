/* The thread of one NBD connection. */
#include "nbd.h"

#include <endian.h>
#include <stdlib.h>
#include <string.h>

#define REQUEST_MAGIC 0x25609513

static uint64_t get(const char *at, size_t length) {
    uint64_t value = 0;
    memcpy((char *)&value + 8 - length, at, length);
    return be64toh(value);
}

static int serve_large_write(struct vr_nbd *nbd, const struct request *request) {
    char *payload = request->length <= MAX_PAYLOAD ? vr_resident_buffer(request->length) : NULL;
    if (!payload) {
        /* Skip the payload, so that the connection stays in step. */
        for (uint64_t left = request->length; left; left -= vr_min(left, VR_MIB))
            if (!vr_nbd_take(nbd, vr_min(left, VR_MIB), 0))
                return 0;
        vr_nbd_reply(nbd, request, request->length <= MAX_PAYLOAD ? -ENOMEM : -EINVAL);
        return 1;
    }
    size_t have = vr_min(nbd->in_end - nbd->in_begin, request->length);
    memcpy(payload, vr_nbd_take(nbd, have, 0), have);
    int whole = vr_nbd_receive(nbd, payload, &have, request->length, request->length, 0);
    if (whole)
        vr_nbd_dispatch(nbd, request, payload);
    vr_release_buffer(payload, request->length);
    return whole;
}

/* Returns 0 when there will be no more requests. */
static int serve_next(struct vr_nbd *nbd, int *said_goodbye) {
    const char *bytes = vr_nbd_take(nbd, REQUEST_BYTES, 1);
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
    const char *payload = vr_nbd_take(nbd, request.type == CMD_WRITE ? request.length : 0, 0);
    if (payload)
        vr_nbd_dispatch(nbd, &request, payload);
    return payload != NULL;
}

static void *serve(void *argument) {
    struct vr_nbd *nbd = argument;
    int said_goodbye = 0;
    vr_thread_enter();
    while (serve_next(nbd, &said_goodbye))
        continue;
    vr_nbd_run_batch(nbd);
    vr_nbd_send_replies(nbd);
    vr_nbd_join_helpers(nbd);
    if (said_goodbye)
        vr_nbd_hang_up(nbd);
    STORE(nbd->ended, 1);
    return NULL;
}

static void discard(struct vr_nbd *nbd) {
    vr_release_buffer(nbd->in, BUFFER_BYTES);
    vr_release_buffer(nbd->out, BUFFER_BYTES);
    vr_release_buffer(nbd->batch.reads, BUFFER_BYTES);
    free(nbd);
}

/* The socket stays the caller's. */
int vr_nbd_start(struct vr_nbd **result, int socket_fd, struct vr_device *device, int structured, int allocation) {
    return vr_nbd_start_since(result, socket_fd, device, structured, allocation, vr_now_ns(CLOCK_MONOTONIC));
}

int vr_nbd_start_since(struct vr_nbd **result, int socket_fd, struct vr_device *device, int structured, int allocation,
                       uint64_t connected_ns) {
    struct vr_nbd *nbd = malloc(sizeof *nbd);
    if (!nbd)
        return -ENOMEM;
    *nbd = (struct vr_nbd){.fd = socket_fd, .device = device, .structured = structured, .allocation = allocation,
                           .in = vr_resident_buffer(BUFFER_BYTES), .out = vr_resident_buffer(BUFFER_BYTES),
                           .sending = PTHREAD_MUTEX_INITIALIZER, .queue_lock = PTHREAD_MUTEX_INITIALIZER,
                           .queued = PTHREAD_COND_INITIALIZER, .connected_ns = connected_ns};
    int has_buffers = nbd->in && nbd->out && (!LOAD(device->batch) || vr_nbd_can_batch(nbd));
    int error = has_buffers ? vr_thread_start(&nbd->thread, "volrep-nbd", serve, nbd) : -ENOMEM;
    if (error)
        discard(nbd);
    else
        *result = nbd;
    return error;
}

int vr_nbd_ended(const struct vr_nbd *nbd) { return LOAD(nbd->ended); }

/* Call it until it returns 1, as it also wakes a thread that waits for the client. */
int vr_nbd_is_at_rest(struct vr_nbd *nbd) {
    if (LOAD(nbd->ended))
        return 1;
    if (!LOAD(nbd->rests)) {
        vr_thread_interrupt(nbd->thread);
        return 0;
    }
    pthread_mutex_lock(&nbd->queue_lock);
    int is_idle = !nbd->job_count && nbd->idle_helpers == nbd->helper_count;
    pthread_mutex_unlock(&nbd->queue_lock);
    return is_idle;
}

/* Returns 1 if the client is still there, with its next request unread. */
int vr_nbd_stop(struct vr_nbd *nbd) {
    STORE(nbd->stopping, 1);
    vr_thread_interrupt_and_join(nbd->thread);
    int resumable = !nbd->broken;
    discard(nbd);
    return resumable;
}
