/* Tables from a peer. One that passes the check can be read, squeezed and applied without leaving its disks or
 * its data, and its blocks cover it. */
#include "harness.h"

static const uint64_t sizes[VR_MAX_DISKS] = {40000, 8192};

static int is_listed(uint64_t block, const uint64_t *blocks, uint64_t count, const uint64_t *runs, uint64_t run_count) {
    while (count--)
        if (blocks[count] == block)
            return 1;
    while (run_count--)
        if (runs[2 * run_count] <= block && block < runs[2 * run_count + 1])
            return 1;
    return 0;
}

static void check_blocks(const struct vr_extent *table, uint64_t count, int is_sound) {
    uint64_t *blocks = malloc(count * 32), *runs = malloc(count * 16), run_count;
    uint64_t made = vr_table_to_blocks((const char *)table, count, sizeof *table, blocks, count * 4, runs, &run_count);
    for (const struct vr_extent *row = table; is_sound && row < table + count; row++)
        for (uint64_t block = row->offset / 4096; block * 4096 < row->offset + row->length; block++)
            REQUIRE(is_listed((uint64_t)row->disk << VR_DISK_SHIFT | block, blocks, made, runs, run_count));
    struct vr_extent *rebuilt = malloc(made * sizeof *rebuilt);
    for (uint64_t row = vr_table_from_blocks(blocks, made, sizes, rebuilt); row--;)
        REQUIRE(rebuilt[row].offset + rebuilt[row].length <= sizes[rebuilt[row].disk]);
    free(blocks), free(runs), free(rebuilt);
}

static void use(const struct vr_extent *table, uint64_t count, uint64_t data_bytes) {
    struct vr_image images[2] = {{memory_file("image", sizes[0]), -1, sizes[0], 0},
                                 {memory_file("image", sizes[1]), -1, sizes[1], 0}};
    char *data = memset(malloc(data_bytes), 'x', data_bytes);
    struct vr_extent *squeezed = malloc((2 * count + data_bytes / VR_BLOCK_BYTES) * sizeof *squeezed);
    REQUIRE(!vr_images_apply(images, table, count, data) && !vr_images_read(images, table, count, data));
    uint64_t rows = vr_squeeze(table, count, squeezed, data, &data_bytes);
    REQUIRE(!vr_table_check(squeezed, rows, data_bytes, sizes, 2));
    for (int disk = 0; disk < 2; disk++)
        REQUIRE((uint64_t)lseek(images[disk].fd, 0, SEEK_END) == sizes[disk] && !close(images[disk].fd));
    free(data), free(squeezed);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length) {
    struct input input = {bytes, length};
    uint64_t data_bytes = draw(&input, 4), count = vr_min(input.left / sizeof(struct vr_extent), 64);
    struct vr_extent *table = copy_of(input.bytes, count * sizeof *table);
    if (data_bytes % 2) /* a matching size is too rare by chance */
        for (uint64_t row = data_bytes = 0; row < count; row++)
            data_bytes += table[row].kind == VR_DATA ? table[row].length : 0;
    int is_sound = !vr_table_check(table, count, data_bytes, sizes, 2);
    check_blocks(table, count, is_sound);
    if (is_sound)
        use(table, count, data_bytes);
    free(table);
    return 0;
}
