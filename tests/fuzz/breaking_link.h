/* A head and its server in one process, joined by a link that keeps breaking, also in the middle of a message. */
#include "harness.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

struct link {
    struct vr_forwarder *forwarder;
    struct vr_volume *volume;
    struct vr_copy copy;
    pthread_t thread;
    unsigned seat, seed, breaks;
    int wake_fd, ending;
    char requests[1 << 16], replies[1 << 16];
};

static struct vr_heads heads;

static size_t some_of(struct link *link, size_t most) { return rand_r(&link->seed) % 4 ? most : 1 + link->seed % 50; }

static void carry(struct link *link, int fd) {
    size_t sent = 0, pulled = 0;
    for (int turns = rand_r(&link->seed) % 300; turns && !LOAD(link->ending); turns--) {
        if (sent == pulled)
            sent = 0, pulled = vr_forwarder_pull(link->forwarder, link->requests, some_of(link, sizeof link->requests));
        struct pollfd ready[] = {{fd, (short)(POLLIN | (sent < pulled ? POLLOUT : 0)), 0}, {link->wake_fd, POLLIN, 0}};
        poll(ready, 2, 20);
        eventfd_read(link->wake_fd, &(eventfd_t){0});
        ssize_t done = send(fd, link->requests + sent, pulled - sent, MSG_DONTWAIT | MSG_NOSIGNAL);
        sent += done > 0 ? (size_t)done : 0;
        done = recv(fd, link->replies, some_of(link, sizeof link->replies), MSG_DONTWAIT);
        REQUIRE(done < 0 || (done && !vr_forwarder_push(link->forwarder, link->replies, (uint64_t)done)));
    }
}

static void *keep_linking(void *argument) {
    struct link *link = argument;
    for (; !LOAD(link->ending); link->breaks++) {
        struct vr_head_server *server;
        int sockets[2];
        REQUIRE(!socketpair(AF_UNIX, SOCK_STREAM, 0, sockets));
        REQUIRE(!vr_head_server_start(&server, sockets[0], link->volume, &heads, link->seat));
        vr_forwarder_relink(link->forwarder, 1);
        carry(link, sockets[1]);
        vr_head_counter_at(&heads.heads[link->seat], 0); /* as the agent does, while the server runs */
        vr_head_server_stop(server);
        close(sockets[0]), close(sockets[1]);
    }
    return NULL;
}

static void start_link(struct link *link, struct vr_volume *volume, unsigned seat, const struct vr_image *images,
                       uint32_t disk_count) {
    link->volume = volume, link->seat = seat, link->seed = (unsigned)vr_now_ns(CLOCK_MONOTONIC);
    link->wake_fd = eventfd(0, EFD_NONBLOCK);
    REQUIRE(!vr_forwarder_open(&link->forwarder, link->wake_fd, &link->copy, images, disk_count, 0, 0));
    REQUIRE(!pthread_create(&link->thread, NULL, keep_linking, link));
}

/* Its frontends have stopped. Returns how often it broke. */
static unsigned end_link(struct link *link) {
    STORE(link->ending, 1);
    REQUIRE(!pthread_join(link->thread, NULL));
    vr_forwarder_close(link->forwarder);
    return link->breaks;
}
