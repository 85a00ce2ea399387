/* Reads and writes for a device that is a round trip away. Those that have come together go to it together.
 *
 * A write's data stays in the connection's input, so the batch must run before that input is moved. */
#include "nbd.h"

#include <string.h>

/* A device begins to take batches in the middle of a connection if it is diverted. */
int vr_nbd_can_batch(struct vr_nbd *nbd) {
    if (!nbd->batch.reads && LOAD(nbd->device->batch))
        nbd->batch.reads = vr_resident_buffer(BUFFER_BYTES);
    return nbd->batch.reads != NULL;
}

void vr_nbd_run_batch(struct vr_nbd *nbd) {
    struct nbd_batch *batch = &nbd->batch;
    if (!batch->count)
        return;
    vr_nbd_send_replies(nbd);
    nbd->device->batch(nbd->device->self, batch->ios, batch->count);
    for (unsigned at = 0; at < batch->count; at++) {
        const struct vr_io *io = &batch->ios[at];
        if (io->op == VR_OP_READ && !io->result)
            memcpy(vr_nbd_reply_with_data(nbd, &batch->requests[at]), io->buffer, io->length);
        else
            vr_nbd_reply(nbd, &batch->requests[at], (int)io->result);
    }
    batch->count = 0, batch->read_bytes = 0;
}

/* The request is a read or a write of at most VR_MIB. */
void vr_nbd_add_to_batch(struct vr_nbd *nbd, const struct request *request, const char *payload) {
    struct nbd_batch *batch = &nbd->batch;
    size_t read_bytes = request->type == CMD_READ ? request->length : 0;
    if (batch->count == MAX_BATCH || batch->read_bytes + read_bytes > BUFFER_BYTES)
        vr_nbd_run_batch(nbd);
    if (!batch->count)
        batch->began_ns = vr_now_ns(CLOCK_MONOTONIC);
    batch->requests[batch->count] = *request;
    batch->ios[batch->count++] = (struct vr_io){
        .op = read_bytes ? VR_OP_READ : VR_OP_WRITE, .offset = request->offset, .length = request->length,
        .buffer = read_bytes ? batch->reads + batch->read_bytes : (char *)payload};
    batch->read_bytes += read_bytes;
}
