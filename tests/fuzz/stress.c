/* Drives one volume from every side at once, for the sanitizers to watch.
 *
 *   stress FOLDER SECONDS DIRECT FUSE RING_BYTES
 *
 * Writers go in directly, over NBD, through FUSE and from heads whose links keep breaking, while the frontends are
 * paused and resumed, the intent map is swept, and a consumer builds copies from the ring as an agent would. In the
 * end the copies equal the images, and each of a head's writes was made once. */
#include "breaking_link.h"

#include <endian.h>
#include <fcntl.h>
#include <sys/mount.h>
#include <sys/socket.h>

#define DISKS 2
#define DISK_BYTES (9 * VR_MIB + 100)
#define EVEN_AT (8 * VR_MIB) /* in this range, every write fills whole blocks with one byte */
#define EVEN_BYTES 65536
#define LONGEST_BYTES (VR_MIB + 4096)
#define NBD_CLIENTS 3 /* one for each disk, and one on a head */

enum { READ, WRITE, FLUSH = 3, TRIM, WRITE_ZEROES = 6 };

struct operation {
    uint16_t type;
    uint64_t offset;
    uint32_t length;
};

struct client {
    void (*run)(struct client *);
    pthread_t thread;
    unsigned seed;
    int fd;
    char *buffer;
    uint64_t rounds;
};

static struct vr_volume *volume;
static struct vr_shared *shared;
static struct vr_image images[DISKS];
static char copies[DISKS][DISK_BYTES];
static uint64_t records[VR_GAP + 1];
static int ending, drained;
static struct link links[2]; /* of a head that is called directly, and of one that is used over NBD */
static uint64_t forwarded_changes;

static uint32_t roll(struct client *client, uint32_t sides) { return (uint32_t)rand_r(&client->seed) % sides; }

/* Most fall on the same few blocks, so that they overlap. */
static struct operation invent(struct client *client) {
    static const uint16_t types[] = {WRITE, WRITE, WRITE, WRITE, WRITE, WRITE,
                                     READ, READ, READ, TRIM, WRITE_ZEROES, FLUSH};
    uint32_t unit = roll(client, 2) ? 512 : 1;
    uint32_t length = (1 + roll(client, (roll(client, 40) ? 16384 : LONGEST_BYTES) / unit)) * unit;
    uint32_t offset = roll(client, roll(client, 4) ? 65536 : DISK_BYTES - length + 1) / unit * unit;
    if (offset < EVEN_AT + EVEN_BYTES && offset + length > EVEN_AT)
        offset = 0;
    memset(client->buffer, (int)roll(client, 256), length);
    return (struct operation){types[roll(client, sizeof types / sizeof *types)], offset, length};
}

static struct operation call(struct client *client, struct vr_device *device) {
    struct operation next = invent(client);
    REQUIRE(!(next.type == WRITE   ? device->write(device->self, client->buffer, next.offset, next.length)
              : next.type == READ  ? device->read(device->self, client->buffer, next.offset, next.length, 0)
              : next.type == FLUSH ? device->flush(device->self)
                                   : device->zero(device->self, next.offset, next.length, next.type != TRIM)));
    return next;
}

static void call_directly(struct client *client) { call(client, vr_volume_device(volume, roll(client, DISKS))); }

static void call_head(struct client *client) {
    struct operation done = call(client, vr_forwarder_device(links[0].forwarder, roll(client, DISKS)));
    if (done.type != READ && done.type != FLUSH)
        ADD(forwarded_changes, done.type == WRITE && done.length > VR_MIB ? 2 : 1);
}

static void write_evenly(struct client *client) {
    struct vr_device *device = vr_volume_device(volume, 0);
    REQUIRE(!device->write(device->self, memset(client->buffer, (int)client->rounds, EVEN_BYTES), EVEN_AT, EVEN_BYTES));
}

/* A head must get each block as it was before a write or after it. */
static void read_evenly(struct client *client) {
    struct vr_device *device = vr_forwarder_device(links[1].forwarder, 0);
    REQUIRE(!device->read(device->self, client->buffer, EVEN_AT, EVEN_BYTES, 0));
    for (const char *block = client->buffer; block < client->buffer + EVEN_BYTES; block += VR_BLOCK_BYTES)
        REQUIRE(!memcmp(block, block + 1, VR_BLOCK_BYTES - 1));
}

static struct vr_device *exported(uint32_t number) {
    return number < DISKS ? vr_volume_device(volume, number) : vr_forwarder_device(links[1].forwarder, 0);
}

static void use_file(struct client *client) {
    struct operation next = invent(client);
    off_t offset = (off_t)next.offset;
    if (next.type == WRITE)
        REQUIRE(pwrite(client->fd, client->buffer, next.length, offset) == next.length);
    else if (next.type == READ)
        REQUIRE(pread(client->fd, client->buffer, next.length, offset) == next.length);
    else if (next.type == FLUSH)
        REQUIRE(!fdatasync(client->fd));
    else
        REQUIRE(!fallocate(client->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, next.length));
}

/* Sends a few requests at once. A read goes last, since its reply could block a write that followed. */
static void use_nbd(struct client *client) {
    struct operation sent[8];
    uint32_t count = 0;
    for (uint32_t wanted = 1 + roll(client, 8); count < wanted && (!count || sent[count - 1].type != READ); count++) {
        struct operation next = sent[count] = invent(client);
        struct __attribute__((packed)) {
            uint32_t magic;
            uint16_t flags, type;
            uint64_t cookie, offset;
            uint32_t length;
        } header = {htobe32(0x25609513), htobe16(!roll(client, 20)), htobe16(next.type),
                    htobe64(count),      htobe64(next.offset),       htobe32(next.length)};
        REQUIRE(write(client->fd, &header, sizeof header) == sizeof header);
        REQUIRE(next.type != WRITE || write(client->fd, client->buffer, next.length) == next.length);
    }
    for (uint32_t left = count; left; left--) {
        uint8_t reply[16];
        REQUIRE(recv(client->fd, reply, 16, MSG_WAITALL) == 16 && big_endian(reply, 8) == 0x6744669800000000);
        REQUIRE(big_endian(reply + 8, 8) < count);
        struct operation *done = &sent[reply[15]];
        REQUIRE(done->type != READ || recv(client->fd, client->buffer, done->length, MSG_WAITALL) == done->length);
    }
}

static void sweep(struct client *client) {
    uint64_t position;
    REQUIRE(!vr_volume_sweep(volume, (int)roll(client, 2), &position) && position <= vr_settled_head(shared));
    vr_store(&shared->sync_flushes, !roll(client, 4));
    vr_ring_bell(&shared->shim_bell);
    usleep(20000);
}

static void *repeat(void *argument) {
    struct client *client = argument;
    client->buffer = aligned_alloc(4096, LONGEST_BYTES);
    for (; !LOAD(ending) || !client->rounds; client->rounds++)
        client->run(client);
    free(client->buffer);
    return NULL;
}

static void reread(uint32_t disk, uint64_t offset, uint64_t length) {
    REQUIRE(!vr_image_read(&images[disk], copies[disk] + offset, offset, length, 0));
}

static uint64_t consume_one(uint64_t tail) {
    const char *ring = (const char *)shared + vr_ring_offset(DISKS);
    struct vr_record record;
    memcpy(&record, ring + tail % shared->ring_bytes, sizeof record);
    REQUIRE(record.kind >= VR_DATA && record.kind <= VR_GAP && record.disk < DISKS);
    char *copy = copies[record.disk] + record.offset;
    uint64_t at = (tail + sizeof record) % shared->ring_bytes;
    uint64_t first = vr_min(record.length, shared->ring_bytes - at);
    if (record.kind == VR_DATA) {
        memcpy(copy, ring + at, first);
        memcpy(copy + first, ring, record.length - first);
    } else if (record.kind == VR_ZERO) {
        memset(copy, 0, record.length);
    } else if (record.kind == VR_STALE) {
        reread(record.disk, record.offset, record.length);
    }
    vr_store(&shared->tail, tail += vr_record_span(record.kind, record.length));
    if (record.kind == VR_GAP) {
        vr_settled_head(shared);
        for (uint32_t disk = 0; disk < DISKS; disk++)
            reread(disk, 0, DISK_BYTES);
    }
    records[record.kind]++;
    return tail;
}

static void *consume(void *unused) {
    for (uint64_t tail = 0, turn = 0;; turn++) {
        int is_last = LOAD(drained);
        vr_wait_for_writes(shared, LOAD(shared->agent_bell), tail + 1, 10, 1);
        for (uint64_t head = vr_load(&shared->head); tail < head;)
            tail = consume_one(tail);
        vr_store(&shared->held, tail);
        vr_ring_bell(&shared->shim_bell);
        if (is_last)
            return unused;
        if (turn % 200 == 199)
            usleep(50000); /* lets the ring fill */
    }
}

/* ThreadSanitizer knows memory by its address, so the consumer has to use the shim's own mapping. */
static struct vr_shared *find_shared(void) {
    FILE *maps = fopen("/proc/self/maps", "r");
    char line[512];
    while (fgets(line, sizeof line, maps) && !strstr(line, "memfd:stress-ring"))
        continue;
    fclose(maps);
    REQUIRE(strstr(line, "memfd:stress-ring"));
    return (struct vr_shared *)(uintptr_t)strtoull(line, NULL, 16);
}

static void open_volume(int direct, uint64_t ring_bytes) {
    for (int disk = 0; disk < DISKS; disk++) {
        const char *name = disk ? "disk1" : "disk0";
        int fd = open(name, O_RDWR | O_CREAT | O_EXCL, 0600);
        REQUIRE(fd >= 0 && !ftruncate(fd, DISK_BYTES));
        images[disk] = (struct vr_image){fd, direct ? open(name, O_RDWR | O_DIRECT) : -1, DISK_BYTES, 0};
    }
    int memory = memory_file("stress-ring", 0);
    REQUIRE(!vr_shared_create(memory, DISKS, ring_bytes, 1, 0, 0));
    REQUIRE(!vr_volume_open(&volume, memory, open("intent", O_RDWR | O_CREAT, 0600), -1, images));
    shared = find_shared();
}

static int mount_first_disk(void) {
    char options[128];
    int fd = open("/dev/fuse", O_RDWR);
    snprintf(options, sizeof options, "fd=%d,rootmode=100000,user_id=%u,group_id=%u,max_read=1048576", fd, geteuid(),
             getegid());
    REQUIRE(fd >= 0 && !mount("stress", "disk0", "fuse.volrep", MS_NOSUID | MS_NODEV, options));
    return fd;
}

static void compare_copies(void) {
    static char image[DISK_BYTES];
    for (int disk = 0; disk < DISKS; disk++)
        REQUIRE(pread(images[disk].fd, image, DISK_BYTES, 0) == DISK_BYTES && !memcmp(image, copies[disk], DISK_BYTES));
    REQUIRE(records[VR_DATA] > 0);
}

int main(int count, char **arguments) {
    REQUIRE(count == 6 && !chdir(arguments[1]));
    uint64_t end_ns = vr_now_ns(CLOCK_MONOTONIC) + (uint64_t)(atof(arguments[2]) * VR_NS_PER_S), pauses = 0;
    open_volume(atoi(arguments[3]), (uint64_t)atoi(arguments[5]));
    for (uint32_t seat = 0; seat < 2; seat++)
        start_link(&links[seat], volume, seat, images, DISKS);
    struct client clients[16] = {{.run = sweep},     {.run = call_directly}, {.run = call_directly}, {.run = call_head},
                                 {.run = call_head}, {.run = write_evenly},  {.run = read_evenly}};
    struct client *last = clients + 7;
    struct vr_nbd *nbd[NBD_CLIENTS];
    struct vr_fuse *fuse = NULL;
    int sockets[NBD_CLIENTS][2], fuse_fd = atoi(arguments[4]) ? mount_first_disk() : -1;
    for (uint32_t at = 0; at < NBD_CLIENTS; at++) {
        REQUIRE(!socketpair(AF_UNIX, SOCK_STREAM, 0, sockets[at]));
        REQUIRE(!vr_nbd_start(&nbd[at], sockets[at][0], exported(at), 0, 0));
        *last++ = (struct client){.run = use_nbd, .fd = sockets[at][1]};
    }
    REQUIRE(fuse_fd < 0 || !vr_fuse_start(&fuse, fuse_fd, vr_volume_device(volume, 0), 3, 0));
    for (int at = 0; fuse && at < 3; at++)
        *last++ = (struct client){.run = use_file, .fd = open("disk0", O_RDWR)};

    pthread_t consumer;
    REQUIRE(!pthread_create(&consumer, NULL, consume, NULL));
    for (struct client *client = clients; client < last; client++) {
        client->seed = (unsigned)(end_ns + (uint64_t)(client - clients));
        REQUIRE(!pthread_create(&client->thread, NULL, repeat, client));
    }
    for (; vr_now_ns(CLOCK_MONOTONIC) < end_ns; pauses++) {
        usleep(100000);
        uint32_t at = pauses % NBD_CLIENTS;
        REQUIRE(vr_nbd_stop(nbd[at]) == 1);
        REQUIRE(!vr_nbd_start(&nbd[at], sockets[at][0], exported(at), 0, 0));
        REQUIRE(!fuse || !vr_fuse_start(&fuse, fuse_fd, vr_volume_device(volume, 0), 3, vr_fuse_stop(fuse)));
    }
    STORE(ending, 1);
    for (struct client *client = clients; client < last; client++)
        REQUIRE(!pthread_join(client->thread, NULL) && (!client->fd || !close(client->fd)));
    STORE(drained, 1);
    REQUIRE(!pthread_join(consumer, NULL));
    for (int at = 0; at < NBD_CLIENTS; at++)
        vr_nbd_stop(nbd[at]);
    if (fuse) {
        REQUIRE(!umount2("disk0", MNT_DETACH));
        vr_fuse_stop(fuse);
    }
    uint64_t breaks = end_link(&links[0]) + end_link(&links[1]);
    REQUIRE(heads.heads[0].entries == forwarded_changes);
    compare_copies();
    vr_volume_close(volume);
    printf("%lu writes, %lu zeroings, %lu stale records, %lu gaps, %lu pauses, %lu broken links\n", records[VR_DATA],
           records[VR_ZERO], records[VR_STALE], records[VR_GAP], pauses, breaks);
    return 0;
}
