/* What the frontends ask of guard.c before they change a disk. A device without a guard refuses nobody. */
#ifndef VOLREP_GUARD_H
#define VOLREP_GUARD_H

#include "shim.h"

#include <limits.h>

struct vr_guard {
    struct vr_guard_state state;
    uint64_t filesystem; /* the number of the FUSE mount */
    uint64_t opened_ns;  /* when the file was last opened for writing */
    uint64_t device_passes_until_ns, held_at_ns;
    int surveys; /* threads that have the loop device open */
    int drains;  /* those of them that are writing its cache back */
    pthread_mutex_t lock;
    char device[64], file[PATH_MAX];
};

int vr_guard_examine(struct vr_guard *guard, enum vr_way way);
int vr_guard_examine_device(struct vr_guard *guard);
void vr_guard_add_file_writer(struct vr_guard *guard);

/* For a handle of the file or an NBD connection that was opened at `since_ns`. Once let in, it stays in. */
static inline int vr_guard_refuses(struct vr_guard *guard, enum vr_way way, uint64_t since_ns) {
    return guard && since_ns > LOAD(guard->state.admitted_ns[way]) && vr_guard_examine(guard, way);
}

/* Nobody sees the loop device being opened, so each of its writes is judged while the file has a writer too. */
static inline int vr_guard_refuses_device(struct vr_guard *guard) {
    return guard && LOAD(guard->state.file_writers) > 0 && vr_guard_examine_device(guard);
}

/* guard_locks.c */
struct vr_locks {
    int writes, shares_no_writes, has_flock;
};
struct vr_locks vr_locks_on_file(uint64_t filesystem);
int vr_device_is_held(const char *path, int fd);

static inline int vr_locks_bar_writers(struct vr_locks locks) { return locks.writes && locks.shares_no_writes; }

#endif
