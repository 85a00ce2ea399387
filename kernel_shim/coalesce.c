/* From a run of records to the patch that has the same effect: only the last write to each byte survives,
 * extents are sorted and merged, and blocks of zeros become ZERO extents.
 *
 *   vr_scan     records -> entries, in stream order
 *   vr_resolve  entries -> disjoint survivors, in disk order
 *   vr_pack     survivors and one slice of the records -> a table and its data
 *
 * Only vr_pack touches data, so a window can be far larger than memory. */
#include "shim.h"

#include <stdlib.h>
#include <string.h>

#define MAX_OFFSET ((uint64_t)VR_BLOCK_BYTES << VR_DISK_SHIFT)
#define MAX_DATA_BYTES (32u << 20)

static int is_sound(const struct vr_record *record) {
    if (record->kind < VR_DATA || record->kind > VR_GAP || record->disk >= VR_MAX_DISKS)
        return 0;
    if (record->kind != VR_GAP && !record->length)
        return 0;
    return vr_within(record->offset, record->length, MAX_OFFSET) &&
           (record->kind != VR_DATA || record->length <= MAX_DATA_BYTES);
}

/* Takes whole records only. It stops before a STALE or GAP record, unless `pass_holes`; then only before a GAP.
 * `entries` may be NULL. */
int vr_scan(const char *records, uint64_t length, uint64_t position, uint64_t max_count, int pass_holes,
            struct vr_entry *entries, struct vr_scan *result) {
    *result = (struct vr_scan){0};
    struct vr_record record;
    while (result->count < max_count && length - result->span >= sizeof record) {
        memcpy(&record, records + result->span, sizeof record);
        if (!is_sound(&record))
            return -EBADMSG;
        if (!result->count)
            result->first_time_ns = record.time_ns;
        if (record.kind == VR_GAP || (record.kind == VR_STALE && !pass_holes)) {
            result->stopped_by = record.kind;
            break;
        }
        uint64_t span = vr_record_span(record.kind, record.length);
        if (span > length - result->span)
            break;
        if (entries) {
            /* A ZERO record has no bytes, so its source is its header. */
            uint64_t source = position + result->span + (record.kind == VR_DATA ? sizeof record : 0);
            struct vr_extent extent = {record.offset, record.length, record.disk, record.kind};
            entries[result->count] = (struct vr_entry){extent, source};
        }
        result->count++, result->span += span, result->last_time_ns = record.time_ns;
        result->data_bytes += record.kind == VR_DATA ? record.length : 0;
    }
    return 0;
}

/* All disks laid end to end, so that one comparison orders them. */
static uint64_t begin_of(const struct vr_entry *entry) {
    return entry->extent.disk * MAX_OFFSET + entry->extent.offset;
}

static uint64_t last_of(const struct vr_entry *entry) { return begin_of(entry) + entry->extent.length - 1; }

struct start {
    uint64_t at, index;
};

static int compare_starts(const void *left, const void *right) {
    uint64_t a = ((const struct start *)left)->at, b = ((const struct start *)right)->at;
    return (a > b) - (a < b);
}

static void heap_push(uint64_t *heap, uint64_t *size, uint64_t value) {
    uint64_t at = (*size)++;
    for (; at && heap[(at - 1) / 2] < value; at = (at - 1) / 2)
        heap[at] = heap[(at - 1) / 2];
    heap[at] = value;
}

static void heap_pop(uint64_t *heap, uint64_t *size) {
    uint64_t value = heap[--*size], at = 0;
    for (uint64_t child; (child = 2 * at + 1) < *size; at = child) {
        child += child + 1 < *size && heap[child + 1] > heap[child];
        if (heap[child] <= value)
            break;
        heap[at] = heap[child];
    }
    heap[at] = value;
}

/* Sweeps along the disks with the covering entries in a heap, newest on top. `survivors` has room for 2 * count. */
int64_t vr_resolve(const struct vr_entry *entries, uint64_t count, struct vr_entry *survivors, uint64_t *data_bytes) {
    struct start *starts = malloc((count + 1) * (sizeof *starts + sizeof(uint64_t)));
    if (!starts)
        return -ENOMEM;
    uint64_t *heap = (uint64_t *)(starts + count), covering = 0, next = 0, at = 0, made = 0;
    for (uint64_t index = 0; index < count; index++)
        starts[index] = (struct start){begin_of(&entries[index]), index};
    qsort(starts, count, sizeof *starts, compare_starts);

    *data_bytes = 0;
    while (next < count || covering) {
        if (!covering)
            at = starts[next].at;
        for (; next < count && starts[next].at <= at; next++)
            heap_push(heap, &covering, starts[next].index);
        const struct vr_entry *newest = &entries[heap[0]];
        uint64_t last = next < count ? vr_min(last_of(newest), starts[next].at - 1) : last_of(newest);
        uint64_t skipped = at - begin_of(newest), length = last - at + 1;
        struct vr_entry *piece = &survivors[made++];
        *piece = *newest;
        piece->extent.offset += skipped, piece->extent.length = length;
        if (piece->extent.kind == VR_DATA)
            piece->source += skipped, *data_bytes += length;
        while (covering && last_of(&entries[heap[0]]) <= last)
            heap_pop(heap, &covering);
        at = last + 1;
    }
    free(starts);
    return (int64_t)made;
}

struct builder {
    struct vr_extent *table;
    char *data;
    uint64_t count, data_bytes;
};

static void add_extent(struct builder *builder, struct vr_extent extent) {
    struct vr_extent *previous = builder->count ? &builder->table[builder->count - 1] : NULL;
    if (previous && previous->disk == extent.disk && previous->kind == extent.kind &&
        previous->offset + previous->length == extent.offset)
        previous->length += extent.length;
    else
        builder->table[builder->count++] = extent;
}

static int is_zero(const char *bytes, uint64_t length) { return !bytes[0] && !memcmp(bytes, bytes + 1, length - 1); }

/* Adds at most `length / VR_BLOCK_BYTES + 2` rows. `bytes` may lie in the builder's own data, at or past its end. */
static void add(struct builder *builder, struct vr_extent extent, const char *bytes) {
    if (extent.kind != VR_DATA) {
        add_extent(builder, extent);
        return;
    }
    while (extent.length) {
        struct vr_extent step = extent;
        step.length = vr_min(extent.length, VR_BLOCK_BYTES - extent.offset % VR_BLOCK_BYTES);
        if (step.length == VR_BLOCK_BYTES && is_zero(bytes, step.length)) {
            step.kind = VR_ZERO;
        } else {
            if (builder->data + builder->data_bytes != bytes)
                memmove(builder->data + builder->data_bytes, bytes, step.length);
            builder->data_bytes += step.length;
        }
        add_extent(builder, step);
        bytes += step.length, extent.offset += step.length, extent.length -= step.length;
    }
}

/* Packs the survivors that lie in this slice of whole records. `table` has room for
 * 2 * count + length / VR_BLOCK_BYTES rows, and `data` for `length` bytes. */
int64_t vr_pack(const struct vr_entry *survivors, uint64_t count, const char *records, uint64_t position,
                uint64_t length, struct vr_extent *table, char *data, uint64_t *data_bytes) {
    struct builder builder = {table, data, 0, 0};
    for (const struct vr_entry *entry = survivors; entry < survivors + count; entry++) {
        if (entry->source < position || entry->source - position >= length)
            continue;
        if (entry->extent.kind == VR_DATA && !vr_within(entry->source - position, entry->extent.length, length))
            return -EBADMSG;
        add(&builder, entry->extent, records + (entry->source - position));
    }
    *data_bytes = builder.data_bytes;
    return (int64_t)builder.count;
}

/* Turns ranges and the bytes read from them into a patch, in place. `table` has room as for vr_pack. */
uint64_t vr_squeeze(const struct vr_extent *ranges, uint64_t count, struct vr_extent *table, char *data,
                    uint64_t *data_bytes) {
    struct builder builder = {table, data, 0, 0};
    for (const struct vr_extent *range = ranges; range < ranges + count; range++) {
        add(&builder, *range, data);
        data += range->kind == VR_DATA ? range->length : 0;
    }
    *data_bytes = builder.data_bytes;
    return builder.count;
}
