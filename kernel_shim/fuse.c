/* A FUSE filesystem whose root is one regular file of fixed size, spoken directly over /dev/fuse.
 *
 * The file is always direct I/O, so `read` and `write` go past the kernel's cache. Only splicing and private
 * mappings fill it. The threads keep no state that they cannot find again but the count of open files: they
 * can stop between requests, and new ones can take over the same descriptor. */
#include "fuse_attributes.h"
#include "guard.h"

#include <fcntl.h>
#include <linux/limits.h>
#include <stdlib.h>
#include <string.h>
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
#define PREALLOCATION_STEP_BYTES (64 * VR_MIB)
#define LONGEST_COPY_BYTES (16 * VR_MIB)
#define WRITE_DROPS_SET_ID (1 << 2) /* FUSE_WRITE_KILL_SUIDGID, which older headers lack */
#define OPENED_FOR_LOOP_DEVICE O_ASYNC /* how loop.py marks its own `open`; the flag means nothing on a file */

/* The kernel keeps a handle for us, also through a reload. A writer's has the time of its `open` above these bits. */
enum { HANDLE_IS_SYNCHRONOUS = 1, HANDLE_OF_WRITER = 2, HANDLE_OF_DEVICE = 4, HANDLE_BITS = 7 };

struct worker {
    struct vr_fuse *fuse;
    pthread_t thread;
    char *buffer;
};

struct vr_fuse {
    int fd, stopping, thread_count;
    int resting_threads; /* and those that have ended */
    int has_set_id; /* as the kernel was last told, which it is at every open */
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
        struct fuse_getxattr_out xattr;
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
        /* AUTO_INVAL_DATA has a `stat` that finds a new modification time drop what splicing has cached. Sending
         * invalidations instead would wait for locked pages, and so for the threads that send them. */
        .flags = request->flags & (FUSE_ASYNC_READ | FUSE_ASYNC_DIO | FUSE_BIG_WRITES | FUSE_MAX_PAGES |
                                   FUSE_POSIX_ACL | FUSE_AUTO_INVAL_DATA),
        .max_background = 256,
        .congestion_threshold = 256,
        .max_write = VR_MIB,
        .time_gran = 1,
        .max_pages = (uint16_t)(VR_MIB / (unsigned long)sysconf(_SC_PAGESIZE)),
    };
    return ANSWER(reply, init);
}

static int get_attributes(struct vr_fuse *fuse, struct reply *reply) {
    reply->attributes.attr = vr_attributes_get(fuse->device);
    STORE(fuse->has_set_id, vr_attributes_have_set_id(&reply->attributes.attr));
    return ANSWER(reply, attributes);
}

static int set_attributes(struct vr_fuse *fuse, const struct fuse_setattr_in *request, struct reply *reply) {
    int error = vr_attributes_set(fuse->device, request);
    return error ? error : get_attributes(fuse, reply);
}

/* Answers GETXATTR and LISTXATTR. A caller with no room asks for the length. */
static int read_xattrs(struct worker *worker, const struct fuse_in_header *header, struct reply *reply) {
    const struct fuse_getxattr_in *request = (const void *)(header + 1);
    struct vr_device *device = worker->fuse->device;
    char *result = worker->buffer + BUFFER_BYTES - XATTR_SIZE_MAX; /* well past the name */
    int64_t length = header->opcode == FUSE_GETXATTR
                         ? vr_xattr_get(device, (const char *)(request + 1), result, XATTR_SIZE_MAX)
                         : vr_xattr_list(device, header, result, XATTR_SIZE_MAX);
    if (length < 0)
        return (int)length;
    if (!request->size) {
        reply->xattr.size = (uint32_t)length;
        return ANSWER(reply, xattr);
    }
    reply->body = result;
    reply->length = (size_t)length;
    return length > request->size ? -ERANGE : 0;
}

static int open_file(struct vr_fuse *fuse, const struct fuse_open_in *request, struct reply *reply) {
    if (fuse->device->read_only && (request->flags & O_ACCMODE) != O_RDONLY)
        return -EROFS;
    ADD(fuse->open_files, 1);
    reply->open.fh = request->flags & O_DSYNC ? HANDLE_IS_SYNCHRONOUS : 0;
    if (request->flags & OPENED_FOR_LOOP_DEVICE) {
        reply->open.fh |= HANDLE_OF_DEVICE;
    } else if (fuse->device->guard && (request->flags & O_ACCMODE) != O_RDONLY) {
        vr_guard_add_file_writer(fuse->device->guard);
        reply->open.fh |= HANDLE_OF_WRITER | (vr_now_ns(CLOCK_MONOTONIC) & ~(uint64_t)HANDLE_BITS);
    }
    reply->open.open_flags = FOPEN_DIRECT_IO | FOPEN_NOFLUSH | FOPEN_PARALLEL_DIRECT_WRITES;
    return ANSWER(reply, open);
}

static int release_file(struct vr_fuse *fuse, const struct fuse_release_in *request) {
    if (fuse->device->guard && request->fh & HANDLE_OF_WRITER)
        ADD(fuse->device->guard->state.file_writers, -1);
    ADD(fuse->open_files, -1);
    return 0;
}

static int is_second_writer(struct vr_device *device, uint64_t handle) {
    return handle & HANDLE_OF_DEVICE ? vr_guard_refuses_device(device->guard)
                                     : vr_guard_refuses(device->guard, VR_BY_FILE, handle & ~(uint64_t)HANDLE_BITS);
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

static int write_file(struct vr_fuse *fuse, const struct fuse_write_in *request, struct reply *reply) {
    struct vr_device *device = fuse->device;
    if (!vr_within(request->offset, request->size, LOAD(device->size_bytes)))
        return -ENOSPC;
    if (is_second_writer(device, request->fh))
        return -EBUSY;
    int error = 0;
    if (request->write_flags & WRITE_DROPS_SET_ID && LOAD(fuse->has_set_id))
        error = vr_attributes_drop_set_id(device);
    if (!error)
        error = device->write(device->self, request + 1, request->offset, request->size);
    /* With direct I/O the kernel may send no FSYNC for a synchronous write. */
    if (!error && request->flags & O_DSYNC)
        error = flush_file(device);
    reply->write.size = request->size;
    return error ? error : ANSWER(reply, write);
}

/* Left to itself, the kernel would copy from its cache, and could write outdated bytes. Both files are this one. */
static int copy_range(struct vr_device *device, struct fuse_copy_file_range_in request, char *data,
                      struct reply *reply) {
    uint64_t size = LOAD(device->size_bytes);
    uint64_t length = vr_min(vr_min(request.len, LONGEST_COPY_BYTES), size - vr_min(request.off_in, size));
    if (is_second_writer(device, request.fh_out))
        return -EBUSY;
    int error = vr_within(request.off_out, length, size) ? 0 : -ENOSPC;
    for (uint64_t at = 0; !error && at < length; at += VR_MIB) {
        uint64_t step = vr_min(length - at, VR_MIB);
        error = device->read(device->self, data, request.off_in + at, step, 0);
        if (!error)
            error = device->write(device->self, data, request.off_out + at, step);
    }
    if (!error && request.fh_out & HANDLE_IS_SYNCHRONOUS)
        error = flush_file(device);
    reply->write.size = (uint32_t)length;
    return error ? error : ANSWER(reply, write);
}

static int preallocate(struct vr_device *device, uint64_t offset, uint64_t length) {
    int error = 0;
    for (uint64_t at = 0; !error && at < length; at += PREALLOCATION_STEP_BYTES) {
        off_t step = (off_t)vr_min(length - at, PREALLOCATION_STEP_BYTES);
        if ((error = device->begin_touch(device->self)))
            break;
        do
            error = fallocate(device->attributes_fd, FALLOC_FL_KEEP_SIZE, (off_t)(offset + at), step) ? -errno : 0;
        while (error == -EINTR);
        device->end_touch(device->self);
    }
    return error == -ENOSYS ? -EOPNOTSUPP : error; /* ENOSYS would turn discards off too */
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
    if (mode && is_second_writer(device, request->fh))
        return -EBUSY;
    uint64_t length = vr_min(request->length, size - request->offset);
    int error = 0;
    if (mode)
        error = device->zero(device->self, request->offset, length, mode == FALLOC_FL_ZERO_RANGE);
    else if (vr_has_image_file(device) && !device->batch) /* a head's own image is only a copy */
        error = preallocate(device, request->offset, length);
    return !error && request->fh & HANDLE_IS_SYNCHRONOUS ? flush_file(device) : error;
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
    case FUSE_WRITE: return write_file(worker->fuse, request, reply);
    case FUSE_READ: return read_file(device, *(const struct fuse_read_in *)request, worker->buffer + HEADROOM, reply);
    case FUSE_FSYNC: return flush_file(device);
    case FUSE_FALLOCATE: return allocate(device, request);
    case FUSE_LSEEK: return seek(device, request, reply);
    case FUSE_GETATTR: return get_attributes(worker->fuse, reply);
    case FUSE_SETATTR: return set_attributes(worker->fuse, request, reply);
    case FUSE_GETXATTR:
    case FUSE_LISTXATTR: return read_xattrs(worker, header, reply);
    case FUSE_SETXATTR: return vr_xattr_set(device, header);
    case FUSE_REMOVEXATTR: return vr_xattr_remove(device, header);
    case FUSE_COPY_FILE_RANGE:
        return copy_range(device, *(const struct fuse_copy_file_range_in *)request, worker->buffer + HEADROOM, reply);
    case FUSE_OPEN: return open_file(worker->fuse, request, reply);
    case FUSE_RELEASE: return release_file(worker->fuse, request);
    case FUSE_STATFS: return describe_filesystem(device, reply);
    case FUSE_INIT: return initialise(request, reply);
    case FUSE_DESTROY: return 0;
    case FUSE_FORGET:
    case FUSE_BATCH_FORGET:
    case FUSE_INTERRUPT: return NO_REPLY;
    default: return -ENOSYS;
    }
}

/* A guard's thread that has the loop device open may be waiting for its writeback. */
static int is_surveyed(struct vr_fuse *fuse) { return fuse->device->guard && LOAD(fuse->device->guard->surveys); }

static int is_needed(struct vr_fuse *fuse) { return !LOAD(fuse->stopping) || is_surveyed(fuse); }

static int must_rest(struct vr_fuse *fuse) { return vr_is_resting() && !LOAD(fuse->stopping) && !is_surveyed(fuse); }

static void rest(struct vr_fuse *fuse) {
    ADD(fuse->resting_threads, 1);
    while (must_rest(fuse))
        vr_doze();
    ADD(fuse->resting_threads, -1);
}

static void *serve(void *argument) {
    struct worker *worker = argument;
    struct vr_fuse *fuse = worker->fuse;
    struct fuse_in_header *header = (struct fuse_in_header *)(worker->buffer + REQUEST_AT);
    vr_thread_enter();
    while (is_needed(fuse)) {
        if (vr_is_resting() && !is_surveyed(fuse)) {
            rest(fuse);
            continue;
        }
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
    ADD(fuse->resting_threads, 1);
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
    struct fuse_attr attributes = vr_attributes_get(device);
    *fuse = (struct vr_fuse){.fd = fuse_fd, .device = device, .open_files = open_files,
                             .has_set_id = vr_attributes_have_set_id(&attributes)};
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

/* Call it until it returns 1, as it also wakes the threads that sleep in `read`. */
int vr_fuse_is_at_rest(struct vr_fuse *fuse) {
    if (LOAD(fuse->resting_threads) == fuse->thread_count)
        return 1;
    for (struct worker *worker = fuse->workers; worker < fuse->workers + fuse->thread_count; worker++)
        vr_thread_interrupt(worker->thread);
    return 0;
}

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
