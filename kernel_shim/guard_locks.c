/* Asks the kernel whether a user of the file or of the loop device wants to be the only writer. */
#include "guard.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/* QEMU read-locks byte 100 + n for each permission that it uses, and 200 + n for each that it does not share. */
enum { QEMU_FIRST = 100, QEMU_WRITES = 101, QEMU_SHARES_NO_WRITES = 201, QEMU_LAST = 299 };

/* A write lock over both bytes, as on the whole file, says the same. A wider read lock is only a reader's. */
static void add_range(struct vr_locks *locks, int is_write_lock, uint64_t first, uint64_t last) {
    if (!is_write_lock && (first < QEMU_FIRST || last > QEMU_LAST))
        return;
    locks->writes |= first <= QEMU_WRITES && QEMU_WRITES <= last;
    locks->shares_no_writes |= first <= QEMU_SHARES_NO_WRITES && QEMU_SHARES_NO_WRITES <= last;
}

/* As in "1: OFDLCK ADVISORY  READ -1 00:2f:1 100 101". A waiter's line has an arrow more, and does not parse. */
static void add_line(struct vr_locks *locks, const char *line, uint64_t filesystem) {
    char kind[8], access[8];
    unsigned high, low;
    unsigned long long first, last = UINT64_MAX; /* stays so for "EOF" */
    if (sscanf(line, "%*d: %7s ADVISORY %7s %*d %x:%x:%*u %llu %llu", kind, access, &high, &low, &first, &last) < 5 ||
        makedev(high, low) != filesystem)
        return;
    if (strcmp(kind, "FLOCK"))
        add_range(locks, !strcmp(access, "WRITE"), first, last);
    else
        locks->has_flock |= !strcmp(access, "WRITE");
}

/* The list is read because opening the file would need one of the threads that call this. */
struct vr_locks vr_locks_on_file(uint64_t filesystem) {
    struct vr_locks locks = {0};
    char text[4096];
    int fd = open("/proc/locks", O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return locks;
    for (size_t have = 0;;) {
        ssize_t length = read(fd, text + have, sizeof text - have);
        if (length < 0 && errno == EINTR)
            continue;
        if (length <= 0)
            break;
        char *line = text, *end = text + have + length;
        for (char *next; (next = memchr(line, '\n', (size_t)(end - line))); line = next + 1) {
            *next = 0;
            add_line(&locks, line, filesystem);
        }
        memmove(text, line, have = (size_t)(end - line));
    }
    close(fd);
    return locks;
}

static void add_lock_at(struct vr_locks *locks, int fd, off_t byte) {
    struct flock found = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};
    if (!fcntl(fd, F_OFD_GETLK, &found) && found.l_type != F_UNLCK)
        add_range(locks, found.l_type == F_WRLCK, (uint64_t)found.l_start,
                  found.l_len ? (uint64_t)(found.l_start + found.l_len - 1) : UINT64_MAX);
}

/* `fd` is open on the device, so closing the claim is never a last close, which could take long. */
int vr_device_is_held(const char *path, int fd) {
    struct vr_locks locks = {0};
    add_lock_at(&locks, fd, QEMU_WRITES);
    add_lock_at(&locks, fd, QEMU_SHARES_NO_WRITES);
    if (vr_locks_bar_writers(locks) || (flock(fd, LOCK_SH | LOCK_NB) && errno == EWOULDBLOCK))
        return 1;
    flock(fd, LOCK_UN);
    int claim = open(path, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (claim < 0)
        return errno == EBUSY;
    close(claim);
    return 0;
}
