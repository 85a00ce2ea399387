/* Reading, writing and zeroing an image, which is a regular file or a block device. */
#include "shim.h"

#include <fcntl.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define SECTOR_BYTES 512
#define ZEROS_BYTES (64 << 10)
#define CACHED_PIECE_BYTES (64 << 10)

static int aligned(uint64_t bits) { return bits % SECTOR_BYTES == 0; }

static int write_all(int fd, const char *buffer, uint64_t offset, uint64_t length) {
    while (length) {
        ssize_t done = pwrite(fd, buffer, length, (off_t)offset);
        if (done < 0 && errno == EINTR)
            continue;
        if (done <= 0)
            return done ? -errno : -EIO;
        buffer += done, offset += (uint64_t)done, length -= (uint64_t)done;
    }
    return 0;
}

/* The page cache may make a folio as large as the write that fills it, and ext4 then walks the whole folio for
 * every small write into it. Pieces of this size are as quick as larger ones, and keep that walk short. */
static int write_cached(int fd, const char *buffer, uint64_t offset, uint64_t length) {
    int error = 0;
    for (uint64_t at = 0, step; at < length && !error; at += step) {
        step = vr_min(length - at, CACHED_PIECE_BYTES - (offset + at) % CACHED_PIECE_BYTES);
        error = write_all(fd, buffer + at, offset + at, step);
    }
    return error;
}

static int read_all(int fd, char *buffer, uint64_t offset, uint64_t length, int flags) {
    while (length) {
        struct iovec vector = {buffer, length};
        ssize_t done = preadv2(fd, &vector, 1, (off_t)offset, flags);
        if (done < 0 && flags && errno == EOPNOTSUPP) {
            flags = 0;
            continue;
        }
        if (done < 0 && errno == EINTR)
            continue;
        if (done <= 0) /* Some kernels answer RWF_NOWAIT with 0; otherwise the image was cut short under us. */
            return done ? -errno : flags ? -EAGAIN : -EIO;
        buffer += done, offset += (uint64_t)done, length -= (uint64_t)done;
    }
    return 0;
}

int vr_image_read(const struct vr_image *image, void *buffer, uint64_t offset, uint64_t length, int nowait) {
    /* Even a read that does not wait starts readahead, which fills the page cache. */
    if (image->direct_fd >= 0 && nowait)
        return -EAGAIN;
    if (image->direct_fd >= 0 && aligned(offset | length | (uintptr_t)buffer)) {
        int error = read_all(image->direct_fd, buffer, offset, length, 0);
        if (error != -EINVAL) /* the device may want larger sectors */
            return error;
    }
    return read_all(image->fd, buffer, offset, length, nowait ? RWF_NOWAIT : 0);
}

static int write_direct(int fd, const char *buffer, uint64_t offset, uint64_t length, void *bounce) {
    if (aligned((uintptr_t)buffer))
        return write_all(fd, buffer, offset, length);
    for (uint64_t at = 0; at < length; at += VR_MIB) {
        uint64_t step = vr_min(length - at, VR_MIB);
        int error = write_all(fd, memcpy(bounce, buffer + at, step), offset + at, step);
        if (error)
            return error;
    }
    return 0;
}

int vr_image_write(const struct vr_image *image, const void *buffer, uint64_t offset, uint64_t length, void *bounce) {
    if (image->direct_fd >= 0 && bounce && aligned(offset | length)) {
        int error = write_direct(image->direct_fd, buffer, offset, length, bounce);
        if (error != -EINVAL)
            return error;
    }
    return write_cached(image->fd, buffer, offset, length);
}

static int write_zeros(int fd, uint64_t offset, uint64_t length) {
    static const char zeros[ZEROS_BYTES];
    int error = 0;
    for (uint64_t at = 0; at < length && !error; at += ZEROS_BYTES)
        error = write_all(fd, zeros, offset + at, vr_min(length - at, ZEROS_BYTES));
    return error;
}

static int unsupported(int error) {
    return error == -EOPNOTSUPP || error == -EINVAL || error == -ENODEV || error == -ENOSYS;
}

static int zero_in_place(int fd, uint64_t offset, uint64_t length, int keep_allocated) {
    const int modes[] = {FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE};
    int error = -EOPNOTSUPP;
    for (int mode = keep_allocated ? 1 : 0; mode < 2 && unsupported(error); mode++)
        do
            error = fallocate(fd, modes[mode] | FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)length) ? -errno : 0;
        while (error == -EINTR);
    return error;
}

int vr_image_zero(const struct vr_image *image, uint64_t offset, uint64_t length, int keep_allocated) {
    int error = length ? zero_in_place(image->fd, offset, length, keep_allocated) : 0;
    if (!unsupported(error))
        return error;
    /* A block device zeroes only whole sectors. */
    uint64_t first = (offset + VR_BLOCK_BYTES - 1) / VR_BLOCK_BYTES * VR_BLOCK_BYTES;
    uint64_t last = (offset + length) / VR_BLOCK_BYTES * VR_BLOCK_BYTES;
    if (first >= last || zero_in_place(image->fd, first, last - first, keep_allocated))
        return write_zeros(image->fd, offset, length);
    error = write_zeros(image->fd, offset, first - offset);
    return error ? error : write_zeros(image->fd, last, offset + length - last);
}

/* Where the next hole or data begins, or the image's size. If the kernel cannot say, all is data. */
int64_t vr_image_seek(const struct vr_image *image, uint64_t offset, int want_hole) {
    uint64_t size = LOAD(image->size_bytes);
    off_t found = lseek(image->fd, (off_t)offset, want_hole ? SEEK_HOLE : SEEK_DATA);
    if (found >= 0)
        return (int64_t)vr_min((uint64_t)found, size);
    return (int64_t)(errno == ENXIO || want_hole ? size : vr_min(offset, size));
}

int vr_images_read(const struct vr_image *images, const struct vr_extent *table, uint64_t count, char *data) {
    for (const struct vr_extent *row = table; row < table + count; row++) {
        if (row->kind != VR_DATA)
            continue;
        int error = vr_image_read(&images[row->disk], data, row->offset, row->length, 0);
        if (error)
            return error;
        data += row->length;
    }
    return 0;
}

int vr_images_apply(const struct vr_image *images, const struct vr_extent *table, uint64_t count, const char *data) {
    for (const struct vr_extent *row = table; row < table + count; row++) {
        const struct vr_image *image = &images[row->disk];
        int error = row->kind == VR_DATA ? write_cached(image->fd, data, row->offset, row->length)
                                         : vr_image_zero(image, row->offset, row->length, 0);
        if (error)
            return error;
        data += row->kind == VR_DATA ? row->length : 0;
    }
    return 0;
}
