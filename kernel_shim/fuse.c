/* A FUSE filesystem whose root is one regular file of fixed size, spoken directly over /dev/fuse.
 *
 * The file is always direct I/O, so the kernel caches nothing that another frontend could outdate. The
 * threads keep no state but the count of open files: they can stop between requests, and new ones can
 * take over the same descriptor. */
#include "shim.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <unistd.h>

#ifndef FOPEN_NOFLUSH
#define FOPEN_NOFLUSH (1 << 5)
#endif
#ifndef FOPEN_PARALLEL_DIRECT_WRITES
#define FOPEN_PARALLEL_DIRECT_WRITES (1 << 6)
#endif

#define MAX_THREADS 16
#define PROTOCOL_MINOR 31
#define HEADROOM 4096
#define BUFFER_BYTES (HEADROOM + VR_MIB + 4096)
/* A request is read to this place in its buffer, which puts a write's data on a page boundary for O_DIRECT. */
#define REQUEST_AT (HEADROOM - sizeof(struct fuse_in_header) - sizeof(struct fuse_write_in))
#define NO_REPLY 1

struct worker {
    struct vr_fuse *fuse;
    pthread_t thread;
    char *buffer;
};

struct vr_fuse {
    int fd, stopping, thread_count;
    int64_t open_files;
    struct vr_device *device;
    struct worker workers[MAX_THREADS];
};

struct reply {
    union {
        struct fuse_init_out init;
        struct fuse_attr_out attributes;
        struct fuse_open_out open;
        struct fuse_write_out write;
        struct fuse_statfs_out statfs;
        struct fuse_lseek_out seek;
    };
    void *body;
    size_t length;
};

#define ANSWER(reply, member) ((reply)->body = &(reply)->member, (reply)->length = sizeof(reply)->member, 0)

static int initialise(const struct fuse_init_in *request, struct reply *reply) {
    if (request->major != FUSE_KERNEL_VERSION || request->minor < 23)
        return -EPROTO;
    reply->init = (struct fuse_init_out){
        .major = FUSE_KERNEL_VERSION,
        .minor = PROTOCOL_MINOR,
        .flags = request->flags & (FUSE_ASYNC_READ | FUSE_ASYNC_DIO | FUSE_BIG_WRITES | FUSE_MAX_PAGES),
        .max_background = 256,
        .congestion_threshold = 256,
        .max_write = VR_MIB,
        .time_gran = 1,
        .max_pages = (uint16_t)(VR_MIB / (unsigned long)sysconf(_SC_PAGESIZE)),
    };
    return ANSWER(reply, init);
}

static int get_attributes(struct vr_device *device, struct reply *reply) {
    uint64_t size = LOAD(device->size_bytes);
    struct stat status;
    if (device->attributes_fd < 0 || fstat(device->attributes_fd, &status) || !S_ISREG(status.st_mode))
        status = (struct stat){.st_mode = S_IFREG | 0600, .st_uid = geteuid(), .st_gid = getegid(),
                               .st_blocks = (blkcnt_t)(size / 512)};
    reply->attributes.attr = (struct fuse_attr){
        .ino = FUSE_ROOT_ID, .size = size, .blocks = (uint64_t)status.st_blocks, .blksize = VR_BLOCK_BYTES,
        .atime = (uint64_t)status.st_atim.tv_sec, .atimensec = (uint32_t)status.st_atim.tv_nsec,
        .mtime = (uint64_t)status.st_mtim.tv_sec, .mtimensec = (uint32_t)status.st_mtim.tv_nsec,
        .ctime = (uint64_t)status.st_ctim.tv_sec, .ctimensec = (uint32_t)status.st_ctim.tv_nsec,
        .mode = status.st_mode, .nlink = 1, .uid = status.st_uid, .gid = status.st_gid,
    };
    return ANSWER(reply, attributes);
}

/* Owner and mode pass through. Times do not: the image's own are how a change made offline is noticed. */
static int set_attributes(struct vr_device *device, const struct fuse_setattr_in *request, struct reply *reply) {
    if (request->valid & FATTR_SIZE && request->size != LOAD(device->size_bytes))
        return -EPERM;
    if (request->valid & (FATTR_UID | FATTR_GID | FATTR_MODE)) {
        int fd = device->attributes_fd;
        struct stat status;
        if (fd < 0 || fstat(fd, &status) || !S_ISREG(status.st_mode))
            return -EPERM;
        if (fchown(fd, request->valid & FATTR_UID ? request->uid : (uid_t)-1,
                   request->valid & FATTR_GID ? request->gid : (gid_t)-1))
            return -errno;
        if (request->valid & FATTR_MODE && fchmod(fd, request->mode & 07777))
            return -errno;
    }
    return get_attributes(device, reply);
}

static int open_file(struct vr_fuse *fuse, const struct fuse_open_in *request, struct reply *reply) {
    if (fuse->device->read_only && (request->flags & O_ACCMODE) != O_RDONLY)
        return -EROFS;
    ADD(fuse->open_files, 1);
    reply->open.open_flags = FOPEN_DIRECT_IO | FOPEN_NOFLUSH | FOPEN_PARALLEL_DIRECT_WRITES;
    return ANSWER(reply, open);
}

static int read_file(struct vr_device *device, struct fuse_read_in request, char *data, struct reply *reply) {
    uint64_t size = LOAD(device->size_bytes);
    if (request.size > VR_MIB)
        return -EINVAL;
    reply->body = data;
    reply->length = request.offset < size ? vr_min(request.size, size - request.offset) : 0;
    return reply->length ? device->read(device->self, data, request.offset, reply->length, 0) : 0;
}

static int flush_file(struct vr_device *device) {
    int error = device->flush(device->self);
    return error == -ENOSYS ? -EIO : error; /* the kernel would take every later flush for done */
}

static int write_file(struct vr_device *device, const struct fuse_write_in *request, struct reply *reply) {
    if (!vr_within(request->offset, request->size, LOAD(device->size_bytes)))
        return -ENOSPC;
    int error = device->write(device->self, request + 1, request->offset, request->size);
    /* With direct I/O the kernel may send no FSYNC for a synchronous write. */
    if (!error && request->flags & O_DSYNC)
        error = flush_file(device);
    reply->write.size = request->size;
    return error ? error : ANSWER(reply, write);
}

/* A loop device sends both discards and zeroing this way. */
static int allocate(struct vr_device *device, const struct fuse_fallocate_in *request) {
    uint64_t size = LOAD(device->size_bytes);
    uint32_t mode = request->mode & ~(uint32_t)FALLOC_FL_KEEP_SIZE;
    if (!(request->mode & FALLOC_FL_KEEP_SIZE) && !vr_within(request->offset, request->length, size))
        return -ENOSPC;
    if (mode && mode != FALLOC_FL_PUNCH_HOLE && mode != FALLOC_FL_ZERO_RANGE)
        return -EOPNOTSUPP;
    if (request->offset >= size)
        return 0;
    uint64_t length = vr_min(request->length, size - request->offset);
    if (mode)
        return device->zero(device->self, request->offset, length, mode == FALLOC_FL_ZERO_RANGE);
    struct stat status;
    if (device->attributes_fd < 0 || fstat(device->attributes_fd, &status) || !S_ISREG(status.st_mode))
        return 0;
    while (fallocate(device->attributes_fd, FALLOC_FL_KEEP_SIZE, (off_t)request->offset, (off_t)length))
        if (errno != EINTR)
            return errno == ENOSYS ? -EOPNOTSUPP : -errno; /* ENOSYS would turn discards off too */
    return 0;
}

static int seek(struct vr_device *device, const struct fuse_lseek_in *request, struct reply *reply) {
    uint64_t size = LOAD(device->size_bytes);
    if (request->offset >= size)
        return -ENXIO;
    int64_t found = device->seek(device->self, request->offset, request->whence == SEEK_HOLE);
    if (found < 0)
        return (int)found;
    if (request->whence == SEEK_DATA && (uint64_t)found >= size)
        return -ENXIO;
    reply->seek.offset = vr_min((uint64_t)found, size);
    return ANSWER(reply, seek);
}

/* A loop device takes its discard granularity from here. */
static int describe_filesystem(struct vr_device *device, struct reply *reply) {
    struct statvfs below;
    if (device->attributes_fd < 0 || fstatvfs(device->attributes_fd, &below))
        below = (struct statvfs){0};
    reply->statfs.st = (struct fuse_kstatfs){
        .blocks = below.f_blocks * below.f_frsize / VR_BLOCK_BYTES,
        .bfree = below.f_bfree * below.f_frsize / VR_BLOCK_BYTES,
        .bavail = below.f_bavail * below.f_frsize / VR_BLOCK_BYTES,
        .files = 1, .bsize = VR_BLOCK_BYTES, .frsize = VR_BLOCK_BYTES, .namelen = 255,
    };
    return ANSWER(reply, statfs);
}

static int dispatch(struct worker *worker, const struct fuse_in_header *header, struct reply *reply) {
    struct vr_device *device = worker->fuse->device;
    const void *request = header + 1;
    switch (header->opcode) {
    case FUSE_WRITE: return write_file(device, request, reply);
    case FUSE_READ: return read_file(device, *(const struct fuse_read_in *)request, worker->buffer + HEADROOM, reply);
    case FUSE_FSYNC: return flush_file(device);
    case FUSE_FALLOCATE: return allocate(device, request);
    case FUSE_LSEEK: return seek(device, request, reply);
    case FUSE_GETATTR: return get_attributes(device, reply);
    case FUSE_SETATTR: return set_attributes(device, request, reply);
    case FUSE_OPEN: return open_file(worker->fuse, request, reply);
    case FUSE_RELEASE: ADD(worker->fuse->open_files, -1); return 0;
    case FUSE_STATFS: return describe_filesystem(device, reply);
    case FUSE_INIT: return initialise(request, reply);
    case FUSE_DESTROY: return 0;
    case FUSE_FORGET:
    case FUSE_BATCH_FORGET:
    case FUSE_INTERRUPT: return NO_REPLY;
    default: return -ENOSYS;
    }
}

static void *serve(void *argument) {
    struct worker *worker = argument;
    struct vr_fuse *fuse = worker->fuse;
    struct fuse_in_header *header = (struct fuse_in_header *)(worker->buffer + REQUEST_AT);
    vr_thread_enter();
    while (!LOAD(fuse->stopping)) {
        if (read(fuse->fd, header, BUFFER_BYTES - REQUEST_AT) < 0) {
            if (errno == ENODEV || errno == ECONNABORTED || errno == EBADF || errno == EPERM)
                break; /* unmounted */
            continue;
        }
        struct reply reply;
        memset(&reply, 0, sizeof reply);
        uint64_t unique = header->unique;
        int error = dispatch(worker, header, &reply);
        if (error == NO_REPLY)
            continue;
        size_t length = error ? 0 : reply.length;
        struct fuse_out_header out = {(uint32_t)(sizeof out + length), error, unique};
        struct iovec vectors[] = {{&out, sizeof out}, {reply.body, length}};
        /* This fails only if the request was withdrawn or the mount has gone. */
        while (writev(fuse->fd, vectors, length ? 2 : 1) < 0 && errno == EINTR)
            continue;
    }
    return NULL;
}

int vr_fuse_start(struct vr_fuse **result, int fuse_fd, struct vr_device *device, int threads, int64_t open_files) {
    if (threads < 1)
        return -EINVAL;
    if (fcntl(fuse_fd, F_SETFL, 0)) /* the threads sleep in read */
        return -errno;
    struct vr_fuse *fuse = calloc(1, sizeof *fuse);
    if (!fuse)
        return -ENOMEM;
    *fuse = (struct vr_fuse){.fd = fuse_fd, .device = device, .open_files = open_files};
    for (; fuse->thread_count < threads && fuse->thread_count < MAX_THREADS; fuse->thread_count++) {
        struct worker *worker = &fuse->workers[fuse->thread_count];
        *worker = (struct worker){.fuse = fuse, .buffer = vr_resident_buffer(BUFFER_BYTES)};
        int error = worker->buffer ? vr_thread_start(&worker->thread, "volrep-fuse", serve, worker) : -ENOMEM;
        if (error) {
            vr_release_buffer(worker->buffer, BUFFER_BYTES);
            vr_fuse_stop(fuse);
            return error;
        }
    }
    *result = fuse;
    return 0;
}

int64_t vr_fuse_open_files(const struct vr_fuse *fuse) { return LOAD(fuse->open_files); }

/* Answers every request already read, leaves the rest queued in the kernel, and returns the count of open files. */
int64_t vr_fuse_stop(struct vr_fuse *fuse) {
    STORE(fuse->stopping, 1);
    for (struct worker *worker = fuse->workers; worker < fuse->workers + fuse->thread_count; worker++) {
        vr_thread_interrupt_and_join(worker->thread);
        vr_release_buffer(worker->buffer, BUFFER_BYTES);
    }
    int64_t open_files = fuse->open_files;
    free(fuse);
    return open_files;
}
