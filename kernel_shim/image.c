/* Reading and writing an image, which is a regular file or a block device. */
#include "shim.h"

#include <fcntl.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define SECTOR_BYTES 512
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

int vr_images_apply(struct vr_image *images, const struct vr_extent *table, uint64_t count, const char *data) {
    _Alignas(VR_BLOCK_BYTES) char scratch[VR_SCRATCH_BYTES];
    for (const struct vr_extent *row = table; row < table + count; row++) {
        struct vr_image *image = &images[row->disk];
        int error = row->kind == VR_DATA ? write_cached(image->fd, data, row->offset, row->length)
                                         : vr_image_zero(image, row->offset, row->length, 0, scratch);
        if (error)
            return error;
        data += row->kind == VR_DATA ? row->length : 0;
    }
    return 0;
}
