/* Log records. Whatever the bytes, scanning, resolving and packing stay within the room that their callers
 * give them, and the patch has the same effect as the records taken one by one. */
#include "harness.h"

#define WINDOW_BYTES 32768 /* the part of each disk that is compared */

typedef uint8_t disks[VR_MAX_DISKS][WINDOW_BYTES];

static void apply(disks target, struct vr_extent extent, const char *bytes) {
    if (extent.offset >= WINDOW_BYTES)
        return;
    size_t length = vr_min(extent.length, WINDOW_BYTES - extent.offset);
    uint8_t *at = target[extent.disk] + extent.offset;
    extent.kind == VR_DATA ? memcpy(at, bytes, length) : memset(at, 0, length);
}

static void replay(disks target, const char *records, uint64_t span) {
    struct vr_record record;
    for (uint64_t at = 0; at < span; at += 32 + (record.kind == VR_DATA ? (record.length + 31) / 32 * 32 : 0)) {
        memcpy(&record, records + at, sizeof record);
        apply(target, (struct vr_extent){record.offset, record.length, record.disk, record.kind}, records + at + 32);
    }
}

static void pack_and_apply(disks target, const struct vr_entry *survivors, uint64_t count, uint64_t surviving_bytes,
                           const char *records, uint64_t position, uint64_t length) {
    struct vr_extent *table = malloc((2 * count + length / VR_BLOCK_BYTES) * sizeof *table);
    char *slice = copy_of(records, length), *data = malloc(vr_min(length, surviving_bytes)), *next = data;
    uint64_t data_bytes, sizes[VR_MAX_DISKS];
    int64_t rows = vr_pack(survivors, count, slice, position, length, table, data, &data_bytes);
    memset(sizes, 0x7f, sizeof sizes);
    REQUIRE(rows >= 0 && !vr_table_check(table, (uint64_t)rows, data_bytes, sizes, VR_MAX_DISKS));
    for (struct vr_extent *row = table; row < table + rows; next += row->kind == VR_DATA ? row->length : 0, row++) {
        REQUIRE(row == table || row[-1].disk < row->disk ||
                (row[-1].disk == row->disk && row[-1].offset + row[-1].length <= row->offset));
        apply(target, *row, next);
    }
    free(table), free(slice), free(data);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length) {
    static disks replayed, patched;
    struct input input = {bytes, length};
    uint64_t position = draw(&input, 4), first_slice_count = draw(&input, 1), surviving_bytes;
    const char *records = (const char *)input.bytes;
    struct vr_entry *entries = malloc(input.left / 32 * sizeof *entries);
    struct vr_scan all, first;
    vr_scan(records, input.left, position, input.left / 32, 1, entries, &all);
    vr_scan(records, input.left, position, input.left / 32, 0, entries, &all);
    REQUIRE(all.span <= input.left && !vr_scan(records, all.span, position, first_slice_count, 0, NULL, &first));

    struct vr_entry *survivors = malloc(2 * all.count * sizeof *survivors);
    int64_t count = vr_resolve(entries, all.count, survivors, &surviving_bytes);
    REQUIRE(count >= 0 && surviving_bytes <= all.data_bytes);
    memset(replayed, 'o', sizeof replayed);
    memset(patched, 'o', sizeof patched);
    replay(replayed, records, all.span);
    /* Slices do not overlap, so the later one may go first. */
    pack_and_apply(patched, survivors, (uint64_t)count, surviving_bytes, records + first.span, position + first.span,
                   all.span - first.span);
    pack_and_apply(patched, survivors, (uint64_t)count, surviving_bytes, records, position, first.span);
    REQUIRE(!memcmp(replayed, patched, sizeof patched));
    free(entries), free(survivors);
    return 0;
}
