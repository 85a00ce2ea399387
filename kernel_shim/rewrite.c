/* Whether a range may be rewritten with what it held at an earlier position: only if no write has touched it since.
 *
 * The ring's records stay in place after the agent has released them, until the head has gone round. */
#include "shim.h"

#include <string.h>

int vr_ring_is_untouched(const struct vr_shared *shared, const char *ring, uint64_t since,
                         const struct vr_extent *range) {
    uint64_t head = shared->head;
    if (since > head || head - since > shared->ring_bytes || since % sizeof(struct vr_record))
        return 0;
    /* A GAP stands for later writes too, until the agent has passed it. */
    if (shared->gap_end > since || (shared->gap_end == since && LOAD(shared->tail) < since))
        return 0;
    struct vr_record record;
    for (; since < head; since += vr_record_span(record.kind, record.length)) {
        memcpy(&record, ring + since % shared->ring_bytes, sizeof record);
        if (record.length > UINT64_MAX / 2) /* `since` was not the start of a record */
            return 0;
        if (record.disk == range->disk && record.offset < range->offset + range->length &&
            range->offset < record.offset + record.length)
            return 0;
    }
    return since == head;
}
