/* The intent map: one bit for each 4 MiB region that may differ between the image, the log and a backup.
 *
 * A bit is on disk before its region is written. The file is a row of 512-byte sectors, 144 for each
 * disk, so a torn write leaves every sector either old or new. A sector holds its bits twice, the second
 * time inverted, and a bit counts as set if either copy says so: rot and zeroed sectors only set bits.
 * Regions past the last bit (about 1 TiB) wrap around, which also only sets more bits.
 *
 * A page that cannot be written, as on a full copy-on-write filesystem, does not fail the application's write. The map
 * is made void instead: one hole, which needs no space and reads as all set. The bits then change in memory alone,
 * until a sweep finds room to write them out. */
#include "shim.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define SECTOR_INTENT_BYTES 240
#define SECTORS_PER_PAGE 8
#define PAGE_INTENT_BYTES (SECTOR_INTENT_BYTES * SECTORS_PER_PAGE)
#define PAGES_PER_DISK (VR_INTENT_BYTES / PAGE_INTENT_BYTES)
#define INTENT_BITS (VR_INTENT_BYTES * 8ull)
#define FORMAT 0x31746e6574697276ull /* "vritent1" */
#define REGIONS_AHEAD 8
#define ROOM_TO_RESTORE_BYTES (4 * VR_MIB)

struct sector {
    uint64_t format, serial, time_ns, inverted_serial;
    uint8_t bits[SECTOR_INTENT_BYTES], inverted[SECTOR_INTENT_BYTES];
};

_Static_assert(sizeof(struct sector) == 512, "a sector is written whole or not at all");
_Static_assert(VR_INTENT_BYTES % PAGE_INTENT_BYTES == 0, "a page belongs to one disk");

static uint64_t page_count(const struct vr_intent *intent) { return intent->shared->disk_count * PAGES_PER_DISK; }

/* The descriptor has O_DSYNC. The serial lets a backup notice that the file was put back to an older copy. */
static int write_page(struct vr_intent *intent, uint64_t page, const uint8_t *bits) {
    uint64_t serial = intent->shared->intent_serial + 1, now = vr_now_ns(CLOCK_REALTIME);
    struct sector *sectors = (struct sector *)intent->page;
    for (struct sector *sector = sectors; sector < sectors + SECTORS_PER_PAGE; sector++) {
        sector->format = FORMAT, sector->serial = serial, sector->inverted_serial = ~serial, sector->time_ns = now;
        for (int at = 0; at < SECTOR_INTENT_BYTES; at++, bits++)
            sector->bits[at] = *bits, sector->inverted[at] = (uint8_t)~*bits;
    }
    ssize_t done;
    do
        done = pwrite(intent->fd, sectors, VR_BLOCK_BYTES, (off_t)(page * VR_BLOCK_BYTES));
    while (done < 0 && errno == EINTR);
    if (done != VR_BLOCK_BYTES)
        return vr_count_failure(intent->shared, done < 0 ? -errno : -EIO);
    STORE(intent->shared->intent_serial, serial);
    return 0;
}

/* btrfs keeps a reserve for deleting when even truncating fails. A missing map has every block compared too. */
static int delete_map(int fd, const struct stat *status) {
    char link[32], path[PATH_MAX] = {0};
    struct stat named;
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) <= 0 || path[0] != '/')
        return -1;
    if (status->st_nlink &&
        (lstat(path, &named) || named.st_dev != status->st_dev || named.st_ino != status->st_ino || unlink(path)))
        return -1;
    strrchr(path, '/')[1] = 0;
    int folder = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0)
        return -1;
    int result = fsync(folder);
    close(folder);
    return result;
}

/* Returns whether the next start will compare everything, whatever happens now. */
static int make_void(struct vr_intent *intent) {
    struct stat status;
    if (fstat(intent->fd, &status) || !S_ISREG(status.st_mode))
        return 0;
    off_t size = (off_t)(page_count(intent) * VR_BLOCK_BYTES);
    if ((ftruncate(intent->fd, 0) || ftruncate(intent->fd, size) || fsync(intent->fd)) &&
        delete_map(intent->fd, &status))
        return 0;
    ADD(intent->shared->intent_serial, 1); /* a state that is saved from now on is newer than a missing map */
    STORE(intent->shared->intent_is_void, 1);
    return 1;
}

/* On success, the disk has at least these bits set. */
static int store_page(struct vr_intent *intent, uint64_t page, const uint8_t *bits) {
    int error = intent->shared->intent_is_void ? 0 : write_page(intent, page, bits);
    return error && !make_void(intent) ? error : 0;
}

static int store_all(struct vr_intent *intent) {
    int error = 0;
    for (uint64_t page = 0; !error && page < page_count(intent); page++)
        error = store_page(intent, page, intent->bits + page * PAGE_INTENT_BYTES);
    return error;
}

/* This is safe at every step, because a page that is not yet written still reads as all set. */
static int restore(struct vr_intent *intent) {
    struct statvfs space;
    if (fstatvfs(intent->fd, &space) || (uint64_t)space.f_bavail * space.f_frsize < ROOM_TO_RESTORE_BYTES)
        return 0;
    STORE(intent->shared->intent_is_void, 0);
    return store_all(intent);
}

static void load_sector(struct vr_intent *intent, const struct sector *sector, uint8_t *bits) {
    struct vr_shared *shared = intent->shared;
    int sound = sector->format == FORMAT && sector->serial == ~sector->inverted_serial;
    for (int at = 0; at < SECTOR_INTENT_BYTES; at++)
        bits[at] = sound ? sector->bits[at] | (uint8_t)~sector->inverted[at] : 0xff;
    if (sound && sector->serial > shared->opening_serial)
        shared->opening_serial = sector->serial, shared->opening_time_ns = sector->time_ns;
}

/* An empty file is a new map. It is written out in full, so that setting a bit as a rule needs no free space. */
int vr_intent_load(struct vr_intent *intent) {
    struct stat status;
    if (fstat(intent->fd, &status))
        return -errno;
    intent->shared->opening_change_ns =
        (uint64_t)status.st_ctim.tv_sec * VR_NS_PER_S + (uint64_t)status.st_ctim.tv_nsec;
    if (status.st_size == 0)
        return store_all(intent);
    for (uint64_t page = 0; page < page_count(intent); page++) {
        uint8_t *bits = intent->bits + page * PAGE_INTENT_BYTES;
        if (pread(intent->fd, intent->page, VR_BLOCK_BYTES, (off_t)(page * VR_BLOCK_BYTES)) != VR_BLOCK_BYTES)
            memset(intent->page, 0, VR_BLOCK_BYTES);
        for (int sector = 0; sector < SECTORS_PER_PAGE; sector++)
            load_sector(intent, (struct sector *)intent->page + sector, bits + sector * SECTOR_INTENT_BYTES);
        intent->shared->intent_serial = intent->shared->opening_serial;
    }
    memcpy(intent->recent, intent->bits, page_count(intent) * PAGE_INTENT_BYTES);
    return 0;
}

static uint64_t bit_of(uint32_t disk, uint64_t region) { return disk * INTENT_BITS + region % INTENT_BITS; }

static int is_set(const uint8_t *bits, uint64_t bit) { return bits[bit / 8] >> bit % 8 & 1; }

static void set(uint8_t *bits, uint64_t bit) { bits[bit / 8] |= (uint8_t)(1 << bit % 8); }

/* Sets the bits from `*region` to `last`, as far as they share a page. Memory changes only after the disk. */
static int set_in_page(struct vr_intent *intent, uint32_t disk, uint64_t *region, uint64_t last) {
    const uint64_t page_bits = PAGE_INTENT_BYTES * 8;
    uint64_t page = bit_of(disk, *region) / page_bits;
    uint8_t *current = intent->bits + page * PAGE_INTENT_BYTES, next[PAGE_INTENT_BYTES];
    memcpy(next, current, sizeof next);
    for (; *region <= last && bit_of(disk, *region) / page_bits == page; ++*region) {
        set(next, bit_of(disk, *region) % page_bits);
        set(intent->recent, bit_of(disk, *region));
    }
    int error = store_page(intent, page, next);
    if (!error)
        memcpy(current, next, sizeof next);
    return error;
}

int vr_intent_set(struct vr_intent *intent, uint32_t disk, uint64_t offset, uint64_t length) {
    uint64_t first = offset / VR_REGION_BYTES, last = (offset + length - 1) / VR_REGION_BYTES;
    last = vr_min(last, first + INTENT_BITS - 1);
    for (uint64_t region = first; region <= last;) {
        if (is_set(intent->bits, bit_of(disk, region))) {
            set(intent->recent, bit_of(disk, region++));
            continue;
        }
        /* A write that continues from the previous region is likely sequential, so one sync sets bits ahead too. */
        int sequential =
            region && offset <= region * VR_REGION_BYTES && is_set(intent->recent, bit_of(disk, region - 1));
        int error = set_in_page(intent, disk, &region, sequential ? last + REGIONS_AHEAD : last);
        if (error)
            return error;
    }
    return 0;
}

/* Optionally clears the bits of regions not written since the previous sweep, then starts a new period. */
int vr_intent_sweep(struct vr_intent *intent, int clear) {
    int failure = intent->shared->intent_is_void ? restore(intent) : 0;
    if (failure)
        return failure;
    /* The agent sweeps only while bits are set, so a void map keeps its bits until it is restored. */
    clear = clear && !intent->shared->intent_is_void;
    for (uint64_t page = 0; clear && page < page_count(intent); page++) {
        uint8_t *bits = intent->bits + page * PAGE_INTENT_BYTES, *recent = intent->recent + page * PAGE_INTENT_BYTES;
        uint8_t cleared = 0;
        for (int at = 0; at < PAGE_INTENT_BYTES; at++)
            cleared |= bits[at] & ~recent[at], bits[at] &= recent[at];
        /* If this fails, the disk has more bits set than memory, which is safe. */
        int error = cleared ? write_page(intent, page, bits) : 0;
        if (error)
            return error;
    }
    memset(intent->recent, 0, page_count(intent) * PAGE_INTENT_BYTES);
    return 0;
}
