/* The transmission phase of one NBD connection.
 *
 *   nbd.c           the connection's thread: takes in as many requests as have arrived, and has them served in order
 *   nbd_requests.c  serves one, and adds its reply to the batch
 *   nbd_batch.c     gathers reads and writes for a device on another node
 *   nbd_socket.c    moves the batches, and decides how to wait
 *
 * The connection can stop between requests with nothing buffered, and be started again. */
#ifndef VOLREP_NBD_H
#define VOLREP_NBD_H

#include "shim.h"

enum { CMD_READ, CMD_WRITE, CMD_DISC, CMD_FLUSH, CMD_TRIM, CMD_CACHE, CMD_WRITE_ZEROES, CMD_BLOCK_STATUS };

#define REQUEST_BYTES 28
#define BATCH_BYTES (32 << 10)
#define MAX_PAYLOAD (32 * VR_MIB)
#define BUFFER_BYTES (VR_MIB + (64 << 10))
#define MAX_HELPERS 8
#define MAX_JOBS 64
#define MAX_BATCH 32

struct request {
    uint16_t flags, type;
    uint64_t cookie, offset;
    uint32_t length;
};

struct helper {
    struct vr_nbd *nbd;
    pthread_t thread;
    char *buffer;
};

struct nbd_batch {
    struct request requests[MAX_BATCH];
    struct vr_io ios[MAX_BATCH];
    unsigned count;
    uint64_t began_ns;
    char *reads; /* BUFFER_BYTES for their data, if the device takes batches */
    size_t read_bytes;
};

struct vr_nbd {
    int fd, structured, allocation, broken, ended, stopping, rests;
    struct vr_polling polling;
    size_t cached_reply_bytes;    /* of the last request, if that was a read from the page cache */
    unsigned flushes_to_delegate; /* counts down from when the client last sent something during a flush */
    uint64_t stalled_ns;          /* spent waiting for the client while stopping */
    uint64_t connected_ns;
    struct vr_device *device;
    pthread_t thread;
    char *in, *out;
    size_t in_begin, in_end, out_bytes;
    struct nbd_batch batch;

    pthread_mutex_t sending, queue_lock;
    pthread_cond_t queued;
    struct request jobs[MAX_JOBS];
    unsigned first_job, job_count, helper_count, idle_helpers, closing;
    struct helper helpers[MAX_HELPERS];
};

/* nbd_socket.c */
void vr_nbd_hang_up(struct vr_nbd *nbd);
void vr_nbd_send(struct vr_nbd *nbd, const char *bytes, size_t length);
void vr_nbd_send_replies(struct vr_nbd *nbd);
int vr_nbd_has_input(const struct vr_nbd *nbd);
int vr_nbd_receive(struct vr_nbd *nbd, char *buffer, size_t *have, size_t need, size_t room, int between_requests);
const char *vr_nbd_take(struct vr_nbd *nbd, size_t length, int is_header);

/* nbd_requests.c */
void vr_nbd_reply(struct vr_nbd *nbd, const struct request *request, int error);
char *vr_nbd_reply_with_data(struct vr_nbd *nbd, const struct request *request);
void vr_nbd_dispatch(struct vr_nbd *nbd, const struct request *request, const char *payload);
void vr_nbd_join_helpers(struct vr_nbd *nbd);

/* nbd_batch.c */
int vr_nbd_can_batch(struct vr_nbd *nbd);
void vr_nbd_add_to_batch(struct vr_nbd *nbd, const struct request *request, const char *payload);
void vr_nbd_run_batch(struct vr_nbd *nbd);

#endif
