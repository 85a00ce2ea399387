/* How a frontend waits for its next request: by polling for a moment before it sleeps. */
#include "shim.h"

#include <sched.h>

#define POLL_NS 50000
#define CROWDED_NS 500000
#define REST_FACTOR 50

void vr_polling_begin(struct vr_polling *polling) { polling->began_ns = vr_now_ns(CLOCK_MONOTONIC); }

/* Going to sleep and being woken costs more than a small request, so a frontend polls for a moment first. It yields,
 * as the sender may be waiting for this very processor. If something else then keeps the processor, there is
 * none to spare, and a sleeper would have been served sooner. */
int vr_polling_again(struct vr_polling *polling) {
    uint64_t before = vr_now_ns(CLOCK_MONOTONIC);
    if (!polling->came_quickly || before < polling->resting_until_ns || before - polling->began_ns >= POLL_NS)
        return 0;
    sched_yield();
    uint64_t away_ns = vr_now_ns(CLOCK_MONOTONIC) - before;
    if (away_ns > CROWDED_NS)
        polling->resting_until_ns = before + vr_min(REST_FACTOR * away_ns, VR_NS_PER_S);
    return 1;
}

void vr_polling_end(struct vr_polling *polling) {
    polling->came_quickly = vr_now_ns(CLOCK_MONOTONIC) - polling->began_ns < POLL_NS;
}
