/* NBD's transmission phase. The input is a byte of options, then what a client sends.
 * The disk must end up as a plain reading of the specification says, and each request must get one reply. */
#include "harness.h"

#include <poll.h>
#include <sys/socket.h>

enum { STRUCTURED = 1, READ_ONLY = 2, FILL_PAYLOADS = 4, SMALL_PIECES = 8 };
enum { READ, WRITE, DISC, FLUSH, TRIM, CACHE, WRITE_ZEROES };

#define DISK_BYTES (VR_MIB + 200001)
#define STREAM_BYTES (4 * VR_MIB)
#define MAX_REQUESTS 100

static uint8_t disk[DISK_BYTES], expected[DISK_BYTES], stream[STREAM_BYTES], replies[MAX_REQUESTS * (DISK_BYTES + 32)];
static uint32_t read_bytes[MAX_REQUESTS];

static int read_disk(void *self, void *buffer, uint64_t offset, uint64_t length, int nowait) {
    (void)self;
    REQUIRE(offset <= DISK_BYTES && length <= DISK_BYTES - offset);
    memset(buffer, 'r', length);
    return nowait && offset % 2 ? -EAGAIN : offset % 7 == 3 ? -EIO : 0;
}

static int write_disk(void *self, const void *buffer, uint64_t offset, uint64_t length) {
    (void)self;
    REQUIRE(offset <= DISK_BYTES && length <= DISK_BYTES - offset);
    buffer ? memcpy(disk + offset, buffer, length) : memset(disk + offset, 0, length);
    return 0;
}

static int zero_disk(void *self, uint64_t offset, uint64_t length, int keep_allocated) {
    (void)keep_allocated;
    return write_disk(self, NULL, offset, length);
}

static int flush_disk(void *self) { return (void)self, 0; }

/* Holes and data take turns every 512 bytes. */
static int64_t seek_disk(void *self, uint64_t offset, int want_hole) {
    (void)self;
    return (int64_t)(offset / 512 % 2 == (uint64_t)want_hole ? offset : offset / 512 * 512 + 512);
}

struct plan {
    size_t length;
    unsigned requests;
    int cut_short;
};

/* Builds the stream and the expected disk. Each cookie becomes its request's number. */
static struct plan make_plan(struct input input, int options) {
    struct plan plan = {0};
    while (input.left >= 28 && plan.requests < MAX_REQUESTS && plan.length < STREAM_BYTES - 2 * DISK_BYTES) {
        uint8_t *header = memcpy(stream + plan.length, input.bytes, 28);
        input.bytes += 28, input.left -= 28, plan.length += 28;
        uint64_t flags = big_endian(header + 4, 2), type = big_endian(header + 6, 2);
        uint64_t offset = big_endian(header + 16, 8), length = big_endian(header + 24, 4);
        memset(header + 8, 0, 8);
        header[15] = (uint8_t)plan.requests;
        if (big_endian(header, 4) != 0x25609513 || type == DISC)
            return plan;
        if (type == WRITE) {
            size_t given = vr_min(vr_min(length, input.left), DISK_BYTES);
            memcpy(header + 28, input.bytes, given);
            input.bytes += given, input.left -= given;
            plan.cut_short = given < length && (!(options & FILL_PAYLOADS) || length > DISK_BYTES);
            plan.length += plan.cut_short ? given : length;
            if (plan.cut_short)
                return plan;
            memset(header + 28 + given, 'f', length - given);
        }
        int is_inside = offset <= DISK_BYTES && offset + length <= DISK_BYTES;
        int is_valid = is_inside && !(flags & ~11u) && !(options & READ_ONLY);
        if (is_valid && type == WRITE)
            memcpy(expected + offset, header + 28, length);
        if (is_valid && (type == TRIM || type == WRITE_ZEROES))
            memset(expected + offset, 0, length);
        read_bytes[plan.requests++] = type == READ ? (uint32_t)length : 0;
    }
    memset(stream + plan.length, 0, 28);
    memcpy(stream + plan.length, "\x25\x60\x95\x13\0\0\0\2", 8);
    plan.length += 28;
    return plan;
}

/* Returns how many bytes came back before the server hung up. */
static size_t converse(int fd, size_t length, size_t piece_bytes) {
    for (size_t sent = 0, received = 0;;) {
        struct pollfd ready = {fd, (short)(POLLIN | (sent < length ? POLLOUT : 0)), 0};
        if (poll(&ready, 1, -1) < 0)
            continue;
        if (ready.revents & POLLOUT) {
            size_t wanted = vr_min(length - sent, sent < 1000 ? piece_bytes : length);
            ssize_t done = send(fd, stream + sent, wanted, MSG_DONTWAIT | MSG_NOSIGNAL);
            if (done > 0 && (sent += (size_t)done) == length)
                shutdown(fd, SHUT_WR);
        }
        ssize_t done = recv(fd, replies + received, sizeof replies - received, MSG_DONTWAIT);
        if (!done)
            return received;
        received += done > 0 ? (size_t)done : 0;
    }
}

static void check_replies(size_t length, unsigned requests) {
    char answered[MAX_REQUESTS] = {0};
    size_t at = 0;
    for (unsigned count = 0; count < requests; count++) {
        REQUIRE(at + 16 <= length);
        uint64_t magic = big_endian(replies + at, 4), cookie = big_endian(replies + at + 8, 8);
        REQUIRE((magic == 0x67446698 || magic == 0x668e33ef) && cookie < requests && !answered[cookie]++);
        if (magic == 0x668e33ef)
            at += 20 + big_endian(replies + at + 16, 4);
        else
            at += 16 + (big_endian(replies + at + 4, 4) ? 0 : read_bytes[cookie]);
    }
    REQUIRE(at == length);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length) {
    struct input input = {bytes, length};
    int options = (int)draw(&input, 1), sockets[2];
    memset(disk, 'd', DISK_BYTES);
    memset(expected, 'd', DISK_BYTES);
    struct plan plan = make_plan(input, options);
    struct vr_device device = {read_disk, write_disk, zero_disk, flush_disk, seek_disk,
                               NULL, DISK_BYTES, options & READ_ONLY, .attributes_fd = -1};
    struct vr_nbd *nbd;
    REQUIRE(!socketpair(AF_UNIX, SOCK_STREAM, 0, sockets));
    REQUIRE(!vr_nbd_start(&nbd, sockets[0], &device, options & STRUCTURED, options & STRUCTURED));
    size_t received = converse(sockets[1], plan.length, options & SMALL_PIECES ? 13 : plan.length);
    REQUIRE(vr_nbd_stop(nbd) == 0);
    close(sockets[0]);
    close(sockets[1]);
    REQUIRE(!memcmp(disk, expected, DISK_BYTES));
    if (!plan.cut_short)
        check_replies(received, plan.requests);
    return 0;
}
