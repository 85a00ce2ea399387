/* Everything Python may call. cffi reads this file too, so it holds no preprocessor lines.
 * Functions return 0 or a count on success, and a negative errno on failure. */

enum { VR_MAX_DISKS = 16, VR_BLOCK_BYTES = 4096, VR_DISK_SHIFT = 48 };
enum { VR_REGION_BYTES = 4194304, VR_INTENT_BYTES = 34560, VR_SHARED_BYTES = 4096 };

enum vr_kind {
    VR_DATA = 1,  /* bytes follow */
    VR_ZERO = 2,  /* the range reads as zeros */
    VR_STALE = 3, /* the range changed, but its bytes were not kept */
    VR_GAP = 4    /* unknown ranges changed; the intent map covers them */
};

/* One write in the ring and in the log. Data follows, padded to a multiple of 32 bytes. */
struct vr_record {
    uint64_t offset, length, time_ns;
    uint32_t disk, kind;
};

/* One row of a patch's table. */
struct vr_extent {
    uint64_t offset, length;
    uint32_t disk, kind;
};

/* An extent, and the stream position at which its bytes lie. */
struct vr_entry {
    struct vr_extent extent;
    uint64_t source;
};

/* A suspension that has ended badly or for good. Any higher value is the deadline of one that lasts. */
enum { VR_SUSPENSION_FAILED = 1, VR_SUSPENSION_DIVERTED = 2 };

/* The first page of a volume's shared memory. The intent bits, the recent bits and the ring follow.
 * A position counts the stream's bytes; `position % ring_bytes` is its place in the ring. */
struct vr_shared {
    uint64_t layout, stream, ring_bytes, disk_count;
    int64_t clock_offset_ns;    /* added to CLOCK_BOOTTIME in every record */
    uint64_t opening_serial;    /* the intent map as this stream found it */
    uint64_t opening_time_ns;
    uint64_t opening_change_ns;
    uint64_t opening_quiet_ns;  /* the last-write note as this stream found it, or 0 */
    /* Written by the shim. */
    uint64_t head, begun, ended, written_bytes, intent_serial, hole_end, gap_end, flush_wanted;
    uint64_t size_bytes[16];
    /* Written by the agent. */
    uint64_t tail, wake_at, held, sync_flushes, fenced, lease_until_ns;
    uint32_t agent_bell, shim_bell;
    /* Written by the shim. A field added here keeps the layout, if 0 is right for a shim that never writes it. */
    uint64_t failed_io;
    uint64_t intent_is_void; /* the intent map on disk has been emptied, and is not being written */
    uint64_t can_suspend;
    uint64_t sound_head; /* where the last change that went well ends */
    /* Written by the agent: for how long a disk error may suspend requests, or 0. */
    uint64_t suspension_limit_ns;
    /* Written by both. See suspension.c. */
    uint64_t suspension;
    /* See unreadable.c. The shim writes the first line, and the agent the second. */
    uint64_t heals_asked, unreadable_disk, unreadable_offset, unreadable_length;
    uint64_t heals_answered, healing_limit_ns, healed_bytes;
};

struct vr_image {
    int fd, direct_fd; /* direct_fd is -1 unless the page cache must be avoided */
    uint64_t size_bytes;
    int refused_modes; /* the `fallocate` modes that it has turned out not to support */
};

/* One request to a device. `result` is an offset for a seek, and otherwise 0 or a negative errno. */
enum vr_op {
    VR_OP_PING, VR_OP_READ, VR_OP_WRITE, VR_OP_DISCARD, VR_OP_ZERO, VR_OP_FLUSH, VR_OP_SEEK_DATA, VR_OP_SEEK_HOLE
};
struct vr_io {
    uint32_t op, disk;
    uint64_t offset, length;
    void *buffer;
    int64_t result;
};

/* What a frontend serves. */
struct vr_guard;
struct vr_device {
    int (*read)(void *self, void *buffer, uint64_t offset, uint64_t length, int nowait);
    int (*write)(void *self, const void *buffer, uint64_t offset, uint64_t length);
    int (*zero)(void *self, uint64_t offset, uint64_t length, int keep_allocated);
    int (*flush)(void *self);
    int64_t (*seek)(void *self, uint64_t offset, int want_hole);
    void *self;
    uint64_t size_bytes;
    int read_only;
    int attributes_fd; /* whose owner, mode and times show through; may be -1 */
    int (*is_gated)(void *self); /* whether a flush may wait for other nodes; may be NULL */
    /* These enclose any call on `attributes_fd` that moves its times but changes no byte. NULL without one. */
    int (*begin_touch)(void *self);
    void (*end_touch)(void *self);
    /* Only a device that is a round trip away has this. Its `read` with `nowait` then gives -EREMOTE for one that
     * must make that trip. */
    void (*batch)(void *self, struct vr_io *ios, unsigned count);
    /* These are the frontends' own. */
    struct vr_guard *guard; /* may be NULL */
    uint32_t group;         /* if not 0, it may use a file that has no image file behind it */
};

/* volume.c: the write path. */
struct vr_volume;
uint64_t vr_ring_offset(uint64_t disk_count);
int vr_shared_create(int memory_fd, uint64_t disk_count, uint64_t ring_bytes, uint64_t stream, uint64_t start,
                     int64_t clock_offset_ns);
int vr_volume_open(struct vr_volume **volume, int memory_fd, int intent_fd, int note_fd,
                   const struct vr_image *images);
struct vr_device *vr_volume_device(struct vr_volume *volume, uint32_t disk);
uint64_t vr_volume_position(struct vr_volume *volume);
int vr_volume_sweep(struct vr_volume *volume, int clear, uint64_t *position);
void vr_volume_report_gap(struct vr_volume *volume, int everywhere);
int vr_volume_grow(struct vr_volume *volume, uint32_t disk, uint64_t size_bytes);
int vr_volume_rewrite(struct vr_volume *volume, uint64_t since, const struct vr_extent *range, const char *data);
int vr_volume_sync(struct vr_volume *volume, uint32_t disk, uint64_t *position);
struct vr_shared *vr_volume_shared(struct vr_volume *volume);
void vr_volume_abort_waits(struct vr_volume *volume);
void vr_volume_close(struct vr_volume *volume);

/* detour.c: what a primary's own frontends serve. */
struct vr_detour {
    struct vr_device device, *direct, *remote;
    struct vr_volume *volume;
    struct vr_shared *shared;
    uint64_t users, toucher;
};
void vr_detour_open(struct vr_detour *detour, struct vr_volume *volume, uint32_t disk);
void vr_detour_divert(struct vr_detour *detour, struct vr_device *remote);
void vr_detour_await_idle(struct vr_detour *detour);

/* suspension.c */
void vr_suspend_after(struct vr_shared *shared, int error);
uint64_t vr_suspension(struct vr_shared *shared);
int vr_end_suspension(struct vr_shared *shared, uint64_t outcome);

/* ring.c: the agent's side of the shared page. */
int vr_shared_map(struct vr_shared **shared, int memory_fd);
int vr_shared_detach(struct vr_shared *shared, int memory_fd);
void vr_shared_unmap(struct vr_shared *shared);
uint64_t vr_load(const uint64_t *field);
void vr_store(uint64_t *field, uint64_t value);
void vr_wait_for_writes(struct vr_shared *shared, uint32_t bell, uint64_t position, int timeout_ms, int is_sender);
void vr_ring_bell(uint32_t *bell);
void vr_release_flushes(struct vr_shared *shared, uint64_t held);
void vr_wake_senders(struct vr_shared *shared);
uint64_t vr_settled_head(struct vr_shared *shared);

/* image.c */
int vr_image_read(const struct vr_image *image, void *buffer, uint64_t offset, uint64_t length, int nowait);
int64_t vr_image_seek(const struct vr_image *image, uint64_t offset, int want_hole);
int vr_images_read(const struct vr_image *images, const struct vr_extent *table, uint64_t count, char *data);
int vr_images_apply(struct vr_image *images, const struct vr_extent *table, uint64_t count, const char *data);

/* coalesce.c */
struct vr_scan {
    uint64_t span, count, data_bytes, first_time_ns, last_time_ns;
    uint32_t stopped_by; /* VR_STALE or VR_GAP if such a record comes next, else 0 */
};
int vr_scan(const char *records, uint64_t length, uint64_t position, uint64_t max_count, int pass_holes,
            struct vr_entry *entries, struct vr_scan *result);
int64_t vr_resolve(const struct vr_entry *entries, uint64_t count, struct vr_entry *survivors, uint64_t *data_bytes);
int64_t vr_pack(const struct vr_entry *survivors, uint64_t count, const char *records, uint64_t position,
                uint64_t length, struct vr_extent *table, char *data, uint64_t *data_bytes);
uint64_t vr_squeeze(const struct vr_extent *ranges, uint64_t count, struct vr_extent *table, char *data,
                    uint64_t *data_bytes);

/* blame.c */
struct vr_blame {
    int fd;
    uint64_t offset;
    char verdict[8];
    const char *path;
};
void vr_blame_crashes_on(const struct vr_blame *blame);
int vr_condemn(const struct vr_blame *blame);

/* tables.c */
int vr_table_check(const struct vr_extent *table, uint64_t count, uint64_t data_bytes, const uint64_t *sizes,
                   uint64_t disk_count);
uint64_t vr_table_from_blocks(const uint64_t *blocks, uint64_t count, const uint64_t *sizes, struct vr_extent *table);
uint64_t vr_table_to_blocks(const char *rows, uint64_t count, uint64_t stride, uint64_t *blocks, uint64_t capacity,
                            uint64_t *runs, uint64_t *run_count);

/* checksums.c */
enum { VR_SUMS_SHORT_RUN = 4 };
void vr_sums_of_blocks(const char *data, uint64_t count, uint64_t flags, uint64_t *sums);
uint64_t vr_partial_blocks(const struct vr_extent *table, uint64_t count, uint64_t *blocks);
void vr_sums_of_patch(const struct vr_extent *table, uint64_t count, const char *data, uint64_t flags, uint64_t *blocks,
                      uint64_t *sums, uint64_t *zero_runs, uint64_t *counts);
void vr_patch_blocks(const struct vr_extent *table, uint64_t count, const char *data, const uint64_t *blocks,
                     uint64_t block_count, char *contents);
uint64_t vr_sums_select(const uint64_t *keys, const uint64_t *sums, const uint64_t *others, uint64_t count,
                        uint64_t flags, uint64_t *selected);
uint64_t vr_sums_pages(const uint64_t *keys, uint64_t count, uint32_t shift, uint64_t *pages);
void vr_sums_move(const uint64_t *keys, uint64_t *sums, uint64_t count, const uint64_t *pages, uint64_t page_count,
                  uint32_t shift, uint64_t *words, int into_words);
void vr_sums_seal(uint64_t *words, const uint64_t *places, uint64_t page_count, uint32_t shift, uint64_t salt,
                  int seal);

/* guard.c */
enum vr_way { VR_BY_FILE, VR_BY_NBD };
struct vr_guard_state {
    uint64_t admitted_ns[2];   /* by way: whoever opened it up to this CLOCK_MONOTONIC time may write */
    int64_t file_writers;      /* handles that can write, apart from the loop device's */
    int has_uncounted_writers; /* a release that did not count them has served the file */
    int device_is_first;       /* it was held before the file was, so a lock on the file does not bar it */
};
int vr_guard_open(struct vr_guard **guard, const char *file, const struct vr_guard_state *state);
int vr_guard_watch(struct vr_guard *guard, uint64_t filesystem, const char *device);
void vr_guard_close(struct vr_guard *guard, struct vr_guard_state *state);

/* fuse.c */
struct vr_fuse;
int vr_fuse_start(struct vr_fuse **fuse, int fuse_fd, struct vr_device *device, int threads, int64_t open_files);
int64_t vr_fuse_open_files(const struct vr_fuse *fuse);
int vr_fuse_is_at_rest(struct vr_fuse *fuse);
int64_t vr_fuse_stop(struct vr_fuse *fuse);

/* nbd.c */
struct vr_nbd;
int vr_nbd_start(struct vr_nbd **nbd, int socket_fd, struct vr_device *device, int structured, int allocation);
int vr_nbd_start_since(struct vr_nbd **nbd, int socket_fd, struct vr_device *device, int structured, int allocation,
                       uint64_t connected_ns);
int vr_nbd_ended(const struct vr_nbd *nbd);
int vr_nbd_is_at_rest(struct vr_nbd *nbd);
int vr_nbd_stop(struct vr_nbd *nbd);

/* threads.c */
void vr_thread_enter(void);
void vr_set_resting(int is_resting);
int vr_may_be_flusher(void);
int vr_lock_memory(void);
int vr_lock_used_memory(void);
void vr_tune_allocator(void);
void vr_trim_allocator(void);
int vr_die_with_parent(void);
