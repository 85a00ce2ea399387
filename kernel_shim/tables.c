/* Tables of extents: checking one from outside, and converting to and from block numbers.
 * A block number is `disk << VR_DISK_SHIFT | offset / VR_BLOCK_BYTES`. */
#include "shim.h"

#include <string.h>

#define SHORT_RUN_BLOCKS 8

int vr_table_check(const struct vr_extent *table, uint64_t count, uint64_t data_bytes, const uint64_t *sizes,
                   uint64_t disk_count) {
    for (const struct vr_extent *row = table; row < table + count; row++) {
        if (row->disk >= disk_count || !row->length || !vr_within(row->offset, row->length, sizes[row->disk]))
            return -ERANGE;
        if (row->kind == VR_DATA && row->length <= data_bytes)
            data_bytes -= row->length;
        else if (row->kind != VR_ZERO)
            return -EBADMSG;
    }
    return data_bytes ? -EBADMSG : 0;
}

/* `blocks` ascend, and `sizes` has VR_MAX_DISKS entries. Whatever lies past the end of a disk is left out. */
uint64_t vr_table_from_blocks(const uint64_t *blocks, uint64_t count, const uint64_t *sizes, struct vr_extent *table) {
    uint64_t made = 0;
    for (uint64_t index = 0; index < count; index++) {
        uint64_t disk = blocks[index] >> VR_DISK_SHIFT;
        uint64_t offset = (blocks[index] - (disk << VR_DISK_SHIFT)) * VR_BLOCK_BYTES;
        if (disk >= VR_MAX_DISKS || offset >= sizes[disk])
            continue;
        uint64_t length = vr_min(VR_BLOCK_BYTES, sizes[disk] - offset);
        struct vr_extent *previous = made ? &table[made - 1] : NULL;
        if (previous && previous->disk == disk && previous->offset + previous->length == offset)
            previous->length += length;
        else
            table[made++] = (struct vr_extent){offset, length, (uint32_t)disk, VR_DATA};
    }
    return made;
}

/* Lists the blocks that rows touch: those of short rows one by one, the rest as (first, end) pairs in `runs`.
 * Each row begins with a struct vr_extent. */
uint64_t vr_table_to_blocks(const char *rows, uint64_t count, uint64_t stride, uint64_t *blocks, uint64_t capacity,
                            uint64_t *runs, uint64_t *run_count) {
    uint64_t made = 0;
    *run_count = 0;
    for (uint64_t index = 0; index < count; index++) {
        struct vr_extent row;
        memcpy(&row, rows + index * stride, sizeof row);
        uint64_t base = (uint64_t)row.disk << VR_DISK_SHIFT, first = base + row.offset / VR_BLOCK_BYTES;
        uint64_t end = base + (row.offset + row.length + VR_BLOCK_BYTES - 1) / VR_BLOCK_BYTES;
        if (end - first <= vr_min(SHORT_RUN_BLOCKS, capacity - made)) {
            while (first < end)
                blocks[made++] = first++;
        } else {
            runs[2 * *run_count] = first, runs[2 * *run_count + 1] = end;
            ++*run_count;
        }
    }
    return made;
}
