/* Both ends of a head's link. The input is a byte of options, then what the other end sends.
 *
 * A server must answer each well-formed request in order, and leave the disk as if it had made each write once.
 * A forwarder must complete a request only with a reply that fits it, and stay within the request's buffer. */
#include "forwarder.h"
#include "harness.h"

#include <sched.h>
#include <sys/socket.h>

enum { TO_FORWARDER = 1, SMALL_PIECES = 2 };

#define DISK_BYTES 70001
#define READ_BYTES 100

static char expected[DISK_BYTES], found[DISK_BYTES];

static void expect_reply(int fd, const struct vr_head_request *request, uint64_t *last_write, const uint8_t *data) {
    struct vr_head_reply reply;
    int is_inside = request->offset <= DISK_BYTES && request->length <= DISK_BYTES - request->offset;
    REQUIRE(recv(fd, &reply, sizeof reply, MSG_WAITALL) == sizeof reply && reply.counter == request->counter);
    REQUIRE(reply.data_bytes == (is_inside && request->op == VR_OP_READ ? request->length : 0));
    REQUIRE(is_inside ? !reply.result || request->op >= VR_OP_SEEK_DATA : reply.result < 0);
    if (reply.data_bytes) {
        REQUIRE(recv(fd, found, reply.data_bytes, MSG_WAITALL) == reply.data_bytes);
        REQUIRE(!memcmp(found, expected + request->offset, reply.data_bytes));
    }
    if (is_inside && request->length && vr_op_changes(request->op) && request->counter > *last_write) {
        char *place = expected + request->offset;
        request->op == VR_OP_WRITE ? memcpy(place, data, request->length) : memset(place, 0, request->length);
        *last_write = request->counter;
    }
}

static void send_in_pieces(int fd, struct input *input, size_t length, size_t piece_bytes) {
    for (size_t step; length; length -= step, input->bytes += step, input->left -= step) {
        step = vr_min(length, piece_bytes);
        send(fd, input->bytes, step, MSG_NOSIGNAL); /* the server may have hung up */
    }
}

/* One request at a time, since a server that meets nonsense hangs up without the replies that it still owes. */
static void converse(int fd, struct input input, size_t piece_bytes) {
    struct vr_head_request request;
    for (uint64_t last_write = 0; input.left >= sizeof request;) {
        memcpy(&request, input.bytes, sizeof request);
        const uint8_t *data = input.bytes + sizeof request;
        uint64_t data_bytes = request.op == VR_OP_WRITE ? request.length : 0;
        if (request.op > VR_OP_SEEK_HOLE || request.disk || request.counter > INT64_MAX ||
            data_bytes > input.left - sizeof request || (request.op == VR_OP_READ && request.length > VR_MIB))
            break;
        send_in_pieces(fd, &input, sizeof request + data_bytes, piece_bytes);
        expect_reply(fd, &request, &last_write, data);
    }
    send_in_pieces(fd, &input, input.left, piece_bytes);
    shutdown(fd, SHUT_WR);
    REQUIRE(recv(fd, found, 1, 0) <= 0);
}

static void fuzz_server(struct input input, size_t piece_bytes) {
    static struct vr_heads heads;
    struct vr_image image = {memory_file("disk", DISK_BYTES), -1, DISK_BYTES, 0};
    int memory = memory_file("ring", 0), intent = memory_file("intent", 0), sockets[2];
    struct vr_volume *volume;
    struct vr_head_server *server;
    memset(&heads, 0, sizeof heads);
    memset(expected, 0, DISK_BYTES);
    REQUIRE(!vr_shared_create(memory, 1, 65536, 1, 0, 0) && !vr_volume_open(&volume, memory, intent, -1, &image));
    REQUIRE(!socketpair(AF_UNIX, SOCK_STREAM, 0, sockets));
    REQUIRE(!vr_head_server_start(&server, sockets[0], volume, &heads, 0));
    converse(sockets[1], input, piece_bytes);
    vr_head_server_stop(server);
    REQUIRE(pread(image.fd, found, DISK_BYTES, 0) == DISK_BYTES && !memcmp(found, expected, DISK_BYTES));
    vr_volume_close(volume);
    close(sockets[0]), close(sockets[1]), close(image.fd), close(memory), close(intent);
}

enum { IOS = 4 };
static struct vr_io ios[IOS];

static void *submit(void *argument) {
    struct vr_device *device = argument;
    device->batch(device->self, ios, IOS);
    return NULL;
}

static void check_results(struct input input, uint64_t answered) {
    for (uint64_t at = 0; at < answered; at++) {
        struct vr_head_reply reply;
        REQUIRE(input.left >= sizeof reply);
        memcpy(&reply, input.bytes, sizeof reply);
        input.bytes += sizeof reply, input.left -= sizeof reply;
        REQUIRE(reply.counter == at + 1 && reply.result == ios[at].result);
        REQUIRE(reply.result <= 0 || ios[at].op == VR_OP_SEEK_DATA);
        if (ios[at].op == VR_OP_READ && !reply.result) {
            REQUIRE(input.left >= READ_BYTES && !memcmp(ios[at].buffer, input.bytes, READ_BYTES));
            input.bytes += READ_BYTES, input.left -= READ_BYTES;
        }
    }
    for (uint64_t at = answered; at < IOS; at++)
        REQUIRE(ios[at].result == -EIO);
}

static void fuzz_forwarder(struct input input, size_t piece_bytes) {
    static struct vr_copy copy;
    static const uint32_t ops[IOS] = {VR_OP_READ, VR_OP_WRITE, VR_OP_SEEK_DATA, VR_OP_READ};
    struct vr_forwarder *forwarder;
    struct vr_session session = {0};
    pthread_t frontend;
    for (int at = 0; at < IOS; at++)
        ios[at] = (struct vr_io){.op = ops[at], .length = READ_BYTES, .buffer = calloc(1, READ_BYTES)};
    REQUIRE(!vr_forwarder_open(&forwarder, -1, &copy, &(struct vr_image){-1, -1, DISK_BYTES, 0}, 1, 0, 0));
    REQUIRE(!pthread_create(&frontend, NULL, submit, vr_forwarder_device(forwarder, 0)));
    for (; !session.waiting_since_ns; sched_yield())
        vr_forwarder_session(forwarder, &session);
    vr_forwarder_pull(forwarder, found, sizeof found);
    for (size_t at = 0, error = 0; at < input.left && !error; at += piece_bytes) {
        size_t step = vr_min(piece_bytes, input.left - at);
        char *piece = copy_of(input.bytes + at, step);
        error = vr_forwarder_push(forwarder, piece, step) != 0;
        free(piece);
    }
    vr_forwarder_session(forwarder, &session);
    vr_forwarder_fail(forwarder);
    REQUIRE(!pthread_join(frontend, NULL) && session.answered_counter <= IOS);
    check_results(input, session.answered_counter);
    vr_forwarder_close(forwarder);
    for (int at = 0; at < IOS; at++)
        free(ios[at].buffer);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length) {
    struct input input = {bytes, length};
    uint64_t options = draw(&input, 1);
    (options & TO_FORWARDER ? fuzz_forwarder : fuzz_server)(input, options & SMALL_PIECES ? 13 : length);
    return 0;
}
