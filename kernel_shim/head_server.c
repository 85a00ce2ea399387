/* The primary's end of one head's link: carries out its requests in order, and replies in batches.
 *
 * A write whose counter is in the journal already is a repeat, and is answered without being made again. A batch of
 * replies leaves only while this node may act as primary. Once it is fenced, the server hangs up instead of failing the
 * requests, so the head puts them to the next primary. While the volume is suspended, no reply leaves. */
#include "shim.h"

#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#define BUFFER_BYTES (VR_MIB + (64 << 10))
#define RECHECK_MS 20
#define READ_LEASE_NS (VR_NS_PER_S / 2)

struct vr_head_server {
    int fd, stopping;
    struct vr_volume *volume;
    struct vr_shared *shared;
    struct vr_heads *heads;
    struct vr_head *head;
    pthread_t thread;
    char *in, *out;
    size_t in_begin, in_end, out_bytes, read_ahead_end;
    uint64_t flushed; /* the position that a flush in this batch covers */
};

static uint64_t last_counter(const struct vr_head *head) {
    return head->entries ? head->journal[(head->entries - 1) % VR_JOURNAL_ENTRIES].counter : head->first_counter;
}

/* The counter of the head's last write before `position`, or -1 if the journal no longer reaches that far back. */
int64_t vr_head_counter_at(const struct vr_head *head, uint64_t position) {
    for (uint64_t at = LOAD(head->entries);; at--) {
        const struct vr_journal_entry *entry = &head->journal[(at - 1) % VR_JOURNAL_ENTRIES];
        uint64_t end = at ? LOAD(entry->end) : 0, counter = at ? LOAD(entry->counter) : head->first_counter;
        if (LOAD(head->entries) >= at + VR_JOURNAL_ENTRIES - 1)
            return -1;
        if (end <= position)
            return (int64_t)counter;
    }
}

/* Returns 1 if the head must send it again, as the volume is fenced or suspended. The entry is there before the
 * record, so no group lacks its counter. */
static int change(struct vr_head_server *server, const struct vr_head_request *request, const char *data) {
    struct vr_head *head = server->head;
    if (request->counter <= last_counter(head))
        return request->counter <= head->failed_counter ? -EIO : 0;
    struct vr_journal_entry *entry = &head->journal[head->entries % VR_JOURNAL_ENTRIES];
    STORE(entry->end, UINT64_MAX);
    STORE(entry->counter, request->counter);
    ADD(head->entries, 1);
    struct vr_outcome outcome = {&entry->end, &head->failed_counter, request->counter};
    int error = vr_volume_change(server->volume, request, data, &outcome);
    if (entry->end != UINT64_MAX)
        return error;
    ADD(head->entries, -1); /* it has not reached the image, or only the first steps of a zeroing have */
    if (error == -ERESTART || LOAD(server->shared->fenced) || LOAD(server->shared->suspension))
        return 1;
    STORE(head->failed_counter, request->counter);
    return error;
}

static size_t span_of(const struct vr_head_request *request) {
    return sizeof *request + (request->op == VR_OP_WRITE ? request->length : 0);
}

/* Requests are served one at a time, so the disk is told of the other reads that have come when the first must wait. */
static void read_ahead(struct vr_head_server *server) {
    struct vr_head_request request;
    size_t at = server->read_ahead_end > server->in_begin ? server->read_ahead_end : server->in_begin;
    for (; at + sizeof request <= server->in_end; at += span_of(&request)) {
        memcpy(&request, server->in + at, sizeof request);
        if (request.disk >= server->shared->disk_count || (request.op == VR_OP_WRITE && request.length > VR_MIB))
            break;
        if (request.op == VR_OP_READ && request.length && request.length <= VR_MIB)
            vr_volume_read_ahead(server->volume, request.disk, request.offset, request.length);
    }
    server->read_ahead_end = at;
}

static int read_disk(struct vr_head_server *server, const struct vr_head_request *request) {
    char *buffer = server->out + server->out_bytes + sizeof(struct vr_head_reply);
    int error = vr_volume_read_whole(server->volume, request, buffer, 1);
    if (error != -EAGAIN)
        return error;
    read_ahead(server);
    return vr_volume_read_whole(server->volume, request, buffer, 0);
}

/* Adds the reply to the batch. Returns 0 if the link must end. */
static int serve_request(struct vr_head_server *server, const struct vr_head_request *request, const char *data) {
    struct vr_device *device = vr_volume_device(server->volume, request->disk);
    struct vr_head_reply reply = {.counter = request->counter};
    if (!vr_within(request->offset, request->length, LOAD(device->size_bytes))) {
        reply.result = vr_op_changes(request->op) ? -ENOSPC : -EINVAL;
    } else if (vr_op_changes(request->op)) {
        if (request->length && (reply.result = change(server, request, data)) > 0)
            return 0;
    } else if (request->op == VR_OP_READ) {
        reply.result = read_disk(server, request);
        reply.data_bytes = reply.result ? 0 : (uint32_t)request->length;
    } else if (request->op == VR_OP_FLUSH) {
        reply.result = vr_volume_sync(server->volume, request->disk, &server->flushed);
    } else if (request->op != VR_OP_PING) {
        reply.result = device->seek(device->self, request->offset, request->op == VR_OP_SEEK_HOLE);
    }
    memcpy(server->out + server->out_bytes, &reply, sizeof reply);
    server->out_bytes += sizeof reply + reply.data_bytes;
    return 1;
}

/* Returns 0 if the link must end. A head that has just lost its place may still read its copy for a moment. */
static int await_permission(struct vr_head_server *server, uint64_t position) {
    struct vr_shared *shared = server->shared;
    vr_ask_backups(shared, position);
    for (;;) {
        uint32_t bell = LOAD(shared->shim_bell);
        uint64_t suspension = vr_suspension(shared);
        if (LOAD(shared->fenced) || LOAD(server->stopping))
            return 0;
        if (suspension == VR_SUSPENSION_FAILED)
            return 0;
        if (!suspension && vr_is_permitted(shared, position) &&
            vr_now_ns(CLOCK_BOOTTIME) >= LOAD(server->heads->replies_wait_until_ns))
            return 1;
        vr_await_bell(&shared->shim_bell, bell, RECHECK_MS);
    }
}

/* It ends no later than this node's own lease. The agent clears `may_read` and then looks at `reads_until_ns`, and this
 * does the two the other way round, so the agent knows of every lease that is given. */
static uint32_t give_read_lease(struct vr_head_server *server) {
    struct vr_head *head = server->head;
    uint64_t now_ns = vr_now_ns(CLOCK_BOOTTIME);
    uint64_t until_ns = vr_min(now_ns + READ_LEASE_NS, LOAD(server->shared->lease_until_ns));
    if (until_ns <= now_ns || !LOAD(head->may_read))
        return 0;
    if (until_ns > head->reads_until_ns)
        STORE(head->reads_until_ns, until_ns);
    return LOAD(head->may_read) ? (uint32_t)(until_ns - now_ns) : 0;
}

/* With write-through, reads wait as writes do, so that no head sees what a failover could undo. */
static int send_replies(struct vr_head_server *server) {
    if (!server->out_bytes)
        return 1;
    int write_through = (int)LOAD(server->heads->write_through);
    uint64_t position = vr_volume_position(server->volume);
    if (!await_permission(server, write_through ? position : server->flushed))
        return 0;
    uint32_t read_lease_ns = write_through ? give_read_lease(server) : 0;
    struct vr_head_reply reply;
    for (size_t at = 0; at < server->out_bytes; at += sizeof reply + reply.data_bytes) {
        memcpy(&reply, server->out + at, sizeof reply);
        reply.position = position, reply.read_lease_ns = read_lease_ns;
        memcpy(server->out + at, &reply, sizeof reply);
    }
    STORE(server->head->heard_at_ns, vr_now_ns(CLOCK_BOOTTIME)); /* a head that reads nothing is as good as lost */
    for (size_t at = 0; at < server->out_bytes;) {
        ssize_t done = send(server->fd, server->out + at, server->out_bytes - at, MSG_NOSIGNAL);
        if (done < 0 && errno != EINTR)
            return 0;
        at += done > 0 ? (size_t)done : 0;
    }
    server->out_bytes = server->flushed = 0;
    return 1;
}

static int is_well_formed(const struct vr_head_server *server, const struct vr_head_request *request) {
    int has_data = request->op == VR_OP_READ || request->op == VR_OP_WRITE;
    return request->op <= VR_OP_SEEK_HOLE && request->disk < server->shared->disk_count &&
           request->counter <= INT64_MAX && (!has_data || request->length <= VR_MIB);
}

/* Serves the requests that have come whole. Returns 0 if the link must end. */
static int serve_input(struct vr_head_server *server) {
    struct vr_head_request request;
    while (server->in_end - server->in_begin >= sizeof request) {
        const char *bytes = server->in + server->in_begin;
        memcpy(&request, bytes, sizeof request);
        if (!is_well_formed(server, &request))
            return 0;
        if (server->in_end - server->in_begin < span_of(&request))
            break;
        size_t reply_bytes = sizeof(struct vr_head_reply) + (request.op == VR_OP_READ ? request.length : 0);
        if (server->out_bytes + reply_bytes > BUFFER_BYTES && !send_replies(server))
            return 0;
        STORE(server->head->heard_at_ns, UINT64_MAX);
        server->in_begin += span_of(&request);
        if (!await_permission(server, 0) || !serve_request(server, &request, bytes + sizeof request))
            return 0;
    }
    return send_replies(server);
}

static int receive(struct vr_head_server *server) {
    server->in_end -= server->in_begin;
    memmove(server->in, server->in + server->in_begin, server->in_begin ? server->in_end : 0);
    server->in_begin = server->read_ahead_end = 0;
    /* A thread that sleeps in recv is also woken each time that the other end reads some of its replies. */
    poll(&(struct pollfd){server->fd, POLLIN, 0}, 1, -1);
    ssize_t done = recv(server->fd, server->in + server->in_end, BUFFER_BYTES - server->in_end, 0);
    server->in_end += done > 0 ? (size_t)done : 0;
    return done > 0 || (done < 0 && errno == EINTR);
}

static void *serve(void *argument) {
    struct vr_head_server *server = argument;
    vr_thread_enter();
    while (receive(server) && serve_input(server))
        continue;
    if (server->head->heard_at_ns == UINT64_MAX)
        STORE(server->head->heard_at_ns, vr_now_ns(CLOCK_BOOTTIME));
    shutdown(server->fd, SHUT_RDWR);
    return NULL;
}

static void discard(struct vr_head_server *server) {
    vr_release_buffer(server->in, BUFFER_BYTES);
    vr_release_buffer(server->out, BUFFER_BYTES);
    free(server);
}

/* The socket, which must block, stays the caller's. No other server may be running for this head. */
int vr_head_server_start(struct vr_head_server **result, int socket_fd, struct vr_volume *volume,
                         struct vr_heads *heads, uint32_t number) {
    if (number >= VR_MAX_HEADS)
        return -EINVAL;
    struct vr_head_server *server = malloc(sizeof *server);
    if (!server)
        return -ENOMEM;
    *server = (struct vr_head_server){.fd = socket_fd, .volume = volume, .shared = vr_volume_shared(volume),
                                      .heads = heads, .head = &heads->heads[number],
                                      .in = vr_resident_buffer(BUFFER_BYTES), .out = vr_resident_buffer(BUFFER_BYTES)};
    vr_make_resident(server->head, sizeof *server->head);
    int error = server->in && server->out ? vr_thread_start(&server->thread, "volrep-head", serve, server) : -ENOMEM;
    if (error)
        discard(server);
    else
        *result = server;
    return error;
}

/* When this returns, nothing more of that link reaches the volume. */
void vr_head_server_stop(struct vr_head_server *server) {
    STORE(server->stopping, 1);
    shutdown(server->fd, SHUT_RDWR);
    vr_ring_bell(&server->shared->shim_bell);
    pthread_join(server->thread, NULL);
    discard(server);
}
