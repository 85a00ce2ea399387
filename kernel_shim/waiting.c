/* How a door waits for its next request: by polling for a moment, and by letting several gather. */
#include "shim.h"

#include <sched.h>
#include <stdlib.h>

#define POLL_NS 50000
#define CROWDED_NS 500000
#define REST_FACTOR 50
#define PAUSE_NS 10000
#define ROUND_REQUESTS 256
#define ROUNDS_PER_TRIAL 16
#define CLEAR_LEAD 3

void vr_polling_begin(struct vr_polling *polling) { polling->began_ns = vr_now_ns(CLOCK_MONOTONIC); }

/* Going to sleep and being woken costs more than a small request, so a door polls for a moment first. It yields,
 * as the sender may be waiting for this very processor. If something else then keeps the processor, there is
 * none to spare, and a sleeper would have been served sooner. */
int vr_polling_again(struct vr_polling *polling) {
    uint64_t before = vr_now_ns(CLOCK_MONOTONIC);
    if (!polling->brisk || before < polling->resting_until_ns || before - polling->began_ns >= POLL_NS)
        return 0;
    sched_yield();
    uint64_t away_ns = vr_now_ns(CLOCK_MONOTONIC) - before;
    if (away_ns > CROWDED_NS)
        polling->resting_until_ns = before + vr_min(REST_FACTOR * away_ns, VR_NS_PER_S);
    return 1;
}

void vr_polling_end(struct vr_polling *polling) {
    polling->brisk = vr_now_ns(CLOCK_MONOTONIC) - polling->began_ns < POLL_NS;
}

/* A client that is busy with a deep queue loses time to a door that answers each request at once, as the two then
 * contend for the socket. One that works in lockstep loses time to a pause. Nothing but its rate tells them apart,
 * so every so often a round is served the other way, and compared with the round before it. */
void vr_gathering_count(struct vr_gathering *gathering) {
    if (++gathering->requests % ROUND_REQUESTS)
        return;
    uint64_t now = vr_now_ns(CLOCK_MONOTONIC), took_ns = now - gathering->round_began_ns;
    uint64_t round = gathering->requests / ROUND_REQUESTS;
    if (gathering->is_trial) {
        uint64_t with_ns = gathering->is_on ? took_ns : gathering->last_round_ns;
        uint64_t without_ns = gathering->is_on ? gathering->last_round_ns : took_ns;
        int lead = gathering->lead + (with_ns + with_ns / 32 < without_ns ? 1 : -1);
        gathering->lead = abs(lead) > CLEAR_LEAD ? gathering->lead : lead;
    }
    gathering->is_trial = round % (abs(gathering->lead) < CLEAR_LEAD ? 2 : ROUNDS_PER_TRIAL) == 0;
    gathering->is_on = (gathering->lead > 0) != gathering->is_trial;
    gathering->round_began_ns = now, gathering->last_round_ns = took_ns;
}

void vr_gathering_pause(void) { nanosleep(&(struct timespec){0, PAUSE_NS}, NULL); }
