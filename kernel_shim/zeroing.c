/* Making a range of an image read as zeros.
 *
 * The filesystem or device is asked first. If it cannot do it, zeros are written: everywhere if the range is to be
 * allocated, and otherwise only over blocks that hold something else, so that a sparse or thin image does not grow.
 * FALLOC_FL_ZERO_RANGE is no substitute for a hole: it allocates, and on a device the kernel may write it all out. */
#include "shim.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define IN_PLACE_STEP_BYTES (8 * VR_MIB)
#define WRITTEN_STEP_BYTES VR_MIB

static _Alignas(VR_BLOCK_BYTES) char zeros[VR_SCRATCH_BYTES];

static uint64_t round_down(uint64_t offset, uint64_t unit) { return offset / unit * unit; }
static uint64_t round_up(uint64_t offset, uint64_t unit) { return round_down(offset + unit - 1, unit); }

/* The end of the part that begins at `at`. Every later part is aligned to `unit`. */
static uint64_t part_end(uint64_t at, uint64_t end, uint64_t unit) { return vr_min(round_up(at + 1, unit), end); }

static int mode_for(int keep_allocated) { return keep_allocated ? FALLOC_FL_ZERO_RANGE : FALLOC_FL_PUNCH_HOLE; }

static int write_zeros(const struct vr_image *image, uint64_t at, uint64_t end) {
    int error = 0;
    for (uint64_t next; at < end && !error; at = next) {
        next = part_end(at, end, sizeof zeros);
        error = vr_image_write(image, zeros, at, next - at, zeros); /* an aligned buffer is never bounced */
    }
    return error;
}

/* `content` is what the range holds. */
static int overwrite_blocks(const struct vr_image *image, uint64_t start, uint64_t end, const char *content) {
    uint64_t run = start;
    for (uint64_t at = start, next; at < end; at = next) {
        next = part_end(at, end, VR_BLOCK_BYTES);
        if (memcmp(content + (at - start), zeros, next - at))
            continue;
        int error = write_zeros(image, run, at);
        if (error)
            return error;
        run = next;
    }
    return write_zeros(image, run, end);
}

/* What cannot be read is overwritten too, which is also how a disk repairs a bad sector. */
static int overwrite_data(const struct vr_image *image, uint64_t at, uint64_t end, char *scratch) {
    int error = 0;
    for (uint64_t next; !error && at < end && (at = (uint64_t)vr_image_seek(image, at, 0)) < end; at = next) {
        next = part_end(at, end, VR_SCRATCH_BYTES);
        error = vr_image_read(image, scratch, at, next - at, 0) ? write_zeros(image, at, next)
                                                                : overwrite_blocks(image, at, next, scratch);
    }
    return error;
}

static int zero_by_writing(const struct vr_image *image, uint64_t at, uint64_t end, int keep_allocated, char *scratch) {
    return keep_allocated ? write_zeros(image, at, end) : overwrite_data(image, at, end, scratch);
}

/* A block device empties its page cache for the range before it finds that it cannot zero it. A folio that straddles
 * an end of the range is then zeroed in memory without being marked dirty, so reading it proves nothing. */
static int overwrite_straddling_folios(const struct vr_image *image, uint64_t start, uint64_t end) {
    struct stat status;
    if (fstat(image->fd, &status))
        return -errno;
    if (!S_ISBLK(status.st_mode))
        return 0;
    uint64_t page_bytes = (uint64_t)sysconf(_SC_PAGESIZE), largest_folio = page_bytes / sizeof(uint64_t) * page_bytes;
    uint64_t first = vr_min(round_up(start, largest_folio), end), last = round_down(end, largest_folio);
    int error = write_zeros(image, start, first);
    return error ? error : write_zeros(image, last > first ? last : first, end);
}

/* Returns -EOPNOTSUPP if the range is left to be written. */
static int zero_in_place(struct vr_image *image, uint64_t start, uint64_t end, int keep_allocated) {
    int mode = mode_for(keep_allocated), error;
    if (start >= end || LOAD(image->refused_modes) & mode)
        return -EOPNOTSUPP;
    do
        error = fallocate(image->fd, mode | FALLOC_FL_KEEP_SIZE, (off_t)start, (off_t)(end - start)) ? -errno : 0;
    while (error == -EINTR);
    if (error == -EINVAL || error == -EBUSY) /* not whole sectors, or a device that another descriptor has claimed */
        return -EOPNOTSUPP;
    if (error != -EOPNOTSUPP && error != -ENODEV && error != -ENOSYS)
        return error;
    if ((error = overwrite_straddling_folios(image, start, end)))
        return error;
    __atomic_or_fetch(&image->refused_modes, mode, __ATOMIC_SEQ_CST);
    return -EOPNOTSUPP;
}

int vr_image_zero(struct vr_image *image, uint64_t offset, uint64_t length, int keep_allocated, char *scratch) {
    uint64_t end = offset + length;
    int error = zero_in_place(image, offset, end, keep_allocated);
    if (error != -EOPNOTSUPP)
        return error;
    /* A block device zeroes only whole sectors. */
    uint64_t first = round_up(offset, VR_BLOCK_BYTES), last = round_down(end, VR_BLOCK_BYTES);
    if (first != offset || last != end)
        error = zero_in_place(image, first, last, keep_allocated);
    if (error)
        return error == -EOPNOTSUPP ? zero_by_writing(image, offset, end, keep_allocated, scratch) : error;
    error = zero_by_writing(image, offset, first, keep_allocated, scratch);
    return error ? error : zero_by_writing(image, last, end, keep_allocated, scratch);
}

/* How much of the range can be zeroed in a short time. The holes at its start cost a discard nothing. */
uint64_t vr_image_zero_step(const struct vr_image *image, uint64_t offset, uint64_t length, int keep_allocated) {
    uint64_t step = LOAD(image->refused_modes) & mode_for(keep_allocated) ? WRITTEN_STEP_BYTES : IN_PLACE_STEP_BYTES;
    if (length <= step)
        return length;
    uint64_t data = keep_allocated ? offset : (uint64_t)vr_image_seek(image, offset, 0);
    return part_end(data, offset + length, step) - offset;
}
