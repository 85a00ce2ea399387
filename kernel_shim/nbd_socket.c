/* The bytes of an NBD connection. Replies leave together, when the next request has to be waited for. */
#include "nbd.h"

#include <linux/sockios.h>
#include <poll.h>
#include <sched.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#define STOP_GRACE_NS (2 * VR_NS_PER_S)
#define GATHER_NS 400000

void vr_nbd_hang_up(struct vr_nbd *nbd) {
    STORE(nbd->broken, 1);
    shutdown(nbd->fd, SHUT_RDWR);
}

/* Whether to try a socket call again. A client that stalls while we are stopping is cut off;
 * the time that our own disk takes is not held against it. */
static int may_retry(struct vr_nbd *nbd, short events) {
    if (errno != EAGAIN)
        return errno == EINTR;
    uint64_t began = vr_now_ns(CLOCK_MONOTONIC);
    int stopping = LOAD(nbd->stopping);
    poll(&(struct pollfd){nbd->fd, events, 0}, 1, stopping || events == POLLOUT ? 100 : -1);
    return !stopping || ADD(nbd->stalled_ns, vr_now_ns(CLOCK_MONOTONIC) - began) < STOP_GRACE_NS;
}

void vr_nbd_send(struct vr_nbd *nbd, const char *bytes, size_t length) {
    pthread_mutex_lock(&nbd->sending);
    while (length && !LOAD(nbd->broken)) {
        ssize_t done = send(nbd->fd, bytes, length, MSG_NOSIGNAL | MSG_DONTWAIT);
        if (done > 0)
            bytes += done, length -= (size_t)done;
        else if (!may_retry(nbd, POLLOUT))
            vr_nbd_hang_up(nbd);
    }
    pthread_mutex_unlock(&nbd->sending);
}

void vr_nbd_send_replies(struct vr_nbd *nbd) {
    if (nbd->out_bytes)
        vr_nbd_send(nbd, nbd->out, nbd->out_bytes);
    nbd->out_bytes = 0;
}

/* FIONREAD asks for what we have yet to read, and SIOCOUTQ for what the client has. */
static size_t queued_bytes(const struct vr_nbd *nbd, unsigned long queue) {
    int bytes = 0;
    return ioctl(nbd->fd, queue, &bytes) ? 0 : (size_t)bytes;
}

int vr_nbd_has_input(const struct vr_nbd *nbd) { return nbd->in_begin < nbd->in_end || queued_bytes(nbd, FIONREAD); }

static int is_worth_sending(size_t bytes, size_t unread_bytes) {
    return bytes >= BATCH_BYTES || 2 * bytes >= unread_bytes;
}

/* A cached read costs us less than it costs the client. Answered one by one, it would make the two contend for the
 * socket at every step. So while the client has plenty of replies to read, requests are left to gather; it then reads
 * one batch while we make the next. A client that has nothing to read is never kept waiting.
 * Returns 1 if requests have come whose replies should leave with those in hand. */
static int gather_reads(struct vr_nbd *nbd) {
    for (size_t unread_bytes; (unread_bytes = queued_bytes(nbd, SIOCOUTQ));) {
        if (is_worth_sending(nbd->out_bytes, unread_bytes)) {
            vr_nbd_send_replies(nbd);
            continue;
        }
        size_t asked_bytes = queued_bytes(nbd, FIONREAD) / REQUEST_BYTES * nbd->cached_reply_bytes;
        if (is_worth_sending(nbd->out_bytes + asked_bytes, unread_bytes))
            return 1;
        if (!vr_polling_again(&nbd->polling))
            break;
    }
    return 0;
}

static void rest(struct vr_nbd *nbd) {
    vr_nbd_send_replies(nbd);
    STORE(nbd->rests, 1);
    while (vr_is_resting() && !LOAD(nbd->stopping))
        vr_doze();
    STORE(nbd->rests, 0);
}

/* Fills `buffer` from `*have` to at least `need`. While stopping or resting it takes nothing of the next request.
 * Returns 0 if the connection has ended, or has stopped between requests. */
int vr_nbd_receive(struct vr_nbd *nbd, char *buffer, size_t *have, size_t need, size_t room, int between_requests) {
    vr_polling_begin(&nbd->polling);
    if (!between_requests || !nbd->cached_reply_bytes || !gather_reads(nbd))
        vr_nbd_send_replies(nbd);
    while (*have < need) {
        if (between_requests && vr_is_resting())
            rest(nbd);
        int stopping = LOAD(nbd->stopping);
        if (LOAD(nbd->broken) || (stopping && between_requests))
            return 0;
        size_t wanted = stopping || vr_is_resting() ? need : room;
        ssize_t done = recv(nbd->fd, buffer + *have, wanted - *have, MSG_DONTWAIT);
        if (done > 0) {
            vr_polling_end(&nbd->polling);
            vr_polling_begin(&nbd->polling);
            *have += (size_t)done, between_requests = 0;
        } else if (done && errno == EAGAIN && !stopping && vr_polling_again(&nbd->polling)) {
            continue;
        } else if (!done || !may_retry(nbd, POLLIN)) {
            vr_nbd_hang_up(nbd);
            return 0;
        }
    }
    return 1;
}

/* A batch costs a round trip whatever its size, and a client that is still reading replies will follow each with a
 * request. So those are given a moment to join. Returns 1 if `length` bytes of input are there now. */
static int gather_batch(struct vr_nbd *nbd, size_t length) {
    struct nbd_batch *batch = &nbd->batch;
    while (batch->count && nbd->in_begin + length <= BUFFER_BYTES && !LOAD(nbd->stopping) && !vr_is_resting() &&
           vr_now_ns(CLOCK_MONOTONIC) - batch->began_ns < GATHER_NS) {
        vr_nbd_send_replies(nbd);
        size_t unread_bytes = queued_bytes(nbd, SIOCOUTQ);
        size_t room = vr_min(BUFFER_BYTES, nbd->in_begin + length + (64 << 10)) - nbd->in_end;
        ssize_t done = recv(nbd->fd, nbd->in + nbd->in_end, room, MSG_DONTWAIT);
        nbd->in_end += done > 0 ? (size_t)done : 0;
        if (nbd->in_end - nbd->in_begin >= length)
            return 1;
        if (!done || (done < 0 && !unread_bytes))
            break;
        sched_yield();
    }
    return 0;
}

/* Consumes and returns the next `length` bytes of input. */
const char *vr_nbd_take(struct vr_nbd *nbd, size_t length, int is_header) {
    if (nbd->in_end - nbd->in_begin < length && !gather_batch(nbd, length)) {
        size_t have = nbd->in_end - nbd->in_begin;
        vr_nbd_run_batch(nbd);
        memmove(nbd->in, nbd->in + nbd->in_begin, have);
        nbd->in_begin = 0, nbd->in_end = have;
        size_t room = vr_min(BUFFER_BYTES, length + (64 << 10));
        if (!vr_nbd_receive(nbd, nbd->in, &nbd->in_end, length, room, is_header && !have))
            return NULL;
    }
    nbd->in_begin += length;
    return nbd->in + nbd->in_begin - length;
}
