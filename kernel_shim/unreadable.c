/* Asking the agent to heal a range that the image cannot read. It rewrites the bad blocks from a backup.
 *
 * The shared memory has room for one range, so readers take turns. Each waits no longer than `healing_limit_ns`. */
#include "shim.h"

#define RECHECK_MS 20

struct wait {
    struct vr_volume *volume;
    struct vr_shared *shared;
    uint64_t deadline_ns;
};

/* Sleeps a little, and returns 0 if the wait must end. `bell` is from before the look at what is awaited. */
static int wait_on(const struct wait *wait, uint32_t bell) {
    struct vr_shared *shared = wait->shared;
    if (LOAD(shared->fenced) || LOAD(shared->suspension) || vr_volume_is_closing(wait->volume) ||
        vr_now_ns(CLOCK_BOOTTIME) >= wait->deadline_ns)
        return 0;
    vr_await_bell(&shared->shim_bell, bell, RECHECK_MS);
    return 1;
}

/* Returns whether the agent has answered, so that the read is worth another try. */
int vr_await_healing(struct vr_volume *volume, pthread_mutex_t *turn, uint32_t disk, uint64_t offset, uint64_t length) {
    struct vr_shared *shared = vr_volume_shared(volume);
    struct wait wait = {volume, shared, vr_now_ns(CLOCK_BOOTTIME) + LOAD(shared->healing_limit_ns)};
    for (uint32_t bell = LOAD(shared->shim_bell); pthread_mutex_trylock(turn); bell = LOAD(shared->shim_bell))
        if (!wait_on(&wait, bell))
            return 0;
    STORE(shared->unreadable_disk, disk);
    STORE(shared->unreadable_offset, offset);
    STORE(shared->unreadable_length, length);
    uint64_t number = ADD(shared->heals_asked, 1);
    vr_ring_bell(&shared->agent_bell);
    uint32_t bell = LOAD(shared->shim_bell);
    while (LOAD(shared->heals_answered) < number && wait_on(&wait, bell))
        bell = LOAD(shared->shim_bell);
    pthread_mutex_unlock(turn);
    return LOAD(shared->heals_answered) >= number;
}
