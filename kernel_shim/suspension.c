/* Suspending a volume's requests when its disk fails, so that another primary can carry them out.
 *
 *   none --(a change or a sync fails)--> a deadline --(the agent resumes)--> none
 *                                             |--(the deadline passes, or the agent gives up)--> VR_SUSPENSION_FAILED
 *                                             '--(a session takes the frontends)--> VR_SUSPENSION_DIVERTED
 *
 * One word of the shared memory holds all of this, so the shim and the agent can both change it. The deadline is
 * checked by the requests that wait, and so holds without an agent.
 *
 * No change begins while the word is set. So `sound_head` stands still, and covers all that applications have seen. */
#include "shim.h"

static int swap_suspension(struct vr_shared *shared, uint64_t from, uint64_t to) {
    if (!__atomic_compare_exchange_n(&shared->suspension, &from, to, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST))
        return 0;
    vr_ring_bell(&shared->shim_bell);
    vr_ring_bell(&shared->agent_bell);
    return 1;
}

/* Call it before the failure is put into the ring, or the agent might give up the records before that one. */
void vr_suspend_after(struct vr_shared *shared, int error) {
    uint64_t limit_ns = LOAD(shared->suspension_limit_ns);
    if (limit_ns && vr_is_disk_error(error))
        swap_suspension(shared, 0, vr_now_ns(CLOCK_BOOTTIME) + limit_ns);
}

/* Returns the word, once it has failed if its deadline has passed. */
uint64_t vr_suspension(struct vr_shared *shared) {
    uint64_t suspension = LOAD(shared->suspension);
    if (suspension > VR_SUSPENSION_DIVERTED && vr_now_ns(CLOCK_BOOTTIME) >= suspension)
        swap_suspension(shared, suspension, VR_SUSPENSION_FAILED);
    return LOAD(shared->suspension);
}

/* Returns whether requests were still waiting. */
int vr_end_suspension(struct vr_shared *shared, uint64_t outcome) {
    uint64_t suspension = vr_suspension(shared);
    return suspension > VR_SUSPENSION_DIVERTED && swap_suspension(shared, suspension, outcome);
}
