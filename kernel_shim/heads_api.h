/* What Python may call for a volume that is used on other nodes than its primary. It follows the rules of api.h.
 *
 *   head                                            primary
 *   frontend -> forwarder.c -> requests, in order -> head_server.c -> volume.c
 *                           <- replies, in order  <-
 */

enum { VR_MAX_HEADS = 32, VR_SLOTS = 64, VR_JOURNAL_ENTRIES = 128, VR_COPY_BUCKETS = 8192 };

/* On the link. A write's data follows it. Counters begin at 1 and rise by 1 for as long as the session lasts. */
struct vr_head_request {
    uint64_t counter, offset, length;
    uint32_t disk, op;
};

/* On the link. A read's data follows it.
 *
 * The reply reflects no write past `position` in the primary's stream. With `read_lease_ns`, every current backup holds
 * the stream up to there, and for that long from the request no write completes that this head's copy has not staged. */
struct vr_head_reply {
    uint64_t counter;
    int64_t result;
    uint64_t position;
    uint32_t data_bytes, read_lease_ns;
};

/* What a primary knows of one head's session. The journal has its latest writes, and where each ends in the stream. */
struct vr_journal_entry {
    uint64_t counter, end;
};
struct vr_head {
    /* Written by the agent, while no server runs for the head. */
    char node[32];
    uint64_t session, first_counter;
    /* Written by the agent. */
    uint64_t may_read;
    /* Written by the server. `heard_at_ns` is UINT64_MAX while it works on requests. */
    uint64_t failed_counter, heard_at_ns, reads_until_ns, entries;
    struct vr_journal_entry journal[128];
};

/* A primary's shared memory for its heads. The agent writes these fields. Times are CLOCK_BOOTTIME. */
struct vr_heads {
    uint64_t is_filled, start, write_through, replies_wait_until_ns;
    struct vr_head heads[32];
};

/* A head's shared memory for reading its node's own copy, written by the agent. The copy may be read while `epoch` is
 * odd. It has been told of the stream up to `staged`, and its images have it up to `applied`. Each bucket has the end of
 * the last group that wrote to its blocks. */
struct vr_copy {
    uint64_t epoch, stream, staged, applied;
    uint64_t buckets[8192];
};

/* How far a head has got. Its applications have seen the stream up to `position`, and writes up to `sent_counter`
 * may have reached a primary. `contact_ns` is when the last answered request was made, or the session began. */
struct vr_session {
    uint64_t stream, position, answered_counter, sent_counter, contact_ns, waiting_since_ns;
};

/* forwarder.c */
struct vr_forwarder;
int vr_forwarder_open(struct vr_forwarder **forwarder, int wake_fd, struct vr_copy *copy, const struct vr_image *images,
                      uint32_t disk_count, uint64_t stream, uint64_t position);
struct vr_device *vr_forwarder_device(struct vr_forwarder *forwarder, uint32_t disk);
void vr_forwarder_grow(struct vr_forwarder *forwarder, uint32_t disk, uint64_t size_bytes);
void vr_forwarder_session(struct vr_forwarder *forwarder, struct vr_session *session);
void vr_forwarder_resume(struct vr_forwarder *forwarder, const struct vr_session *session);
void vr_forwarder_relink(struct vr_forwarder *forwarder, uint64_t stream);
uint64_t vr_forwarder_pull(struct vr_forwarder *forwarder, char *buffer, uint64_t room);
int vr_forwarder_push(struct vr_forwarder *forwarder, const char *bytes, uint64_t length);
void vr_forwarder_fail(struct vr_forwarder *forwarder);
void vr_forwarder_close(struct vr_forwarder *forwarder);

/* clean_reads.c */
void vr_copy_open(struct vr_copy *copy, uint64_t stream, uint64_t position);
void vr_copy_close(struct vr_copy *copy);
void vr_copy_stage(struct vr_copy *copy, const struct vr_extent *table, uint64_t count, uint64_t end);

/* head_server.c */
struct vr_head_server;
int vr_head_server_start(struct vr_head_server **server, int socket_fd, struct vr_volume *volume,
                         struct vr_heads *heads, uint32_t number);
void vr_head_server_stop(struct vr_head_server *server);
int64_t vr_head_counter_at(const struct vr_head *head, uint64_t position);
