/* The intent map. The input is a list of writes and sweeps, then damage to the file. A region that was written
 * since the last sweep but one must load with its bit set, unless the damage changed both copies of its bit. */
#include "harness.h"

#define DISKS 2
#define INTENT_BITS (VR_INTENT_BYTES * 8ull)
#define FILE_BYTES (DISKS * 144 * 512)
#define MAX_WRITES 32

struct map {
    struct vr_shared shared;
    struct vr_intent intent;
};

struct write {
    uint32_t disk, period;
    uint64_t offset, length;
};

static void load(struct map *map, int fd) {
    *map = (struct map){.shared.disk_count = DISKS};
    map->intent = (struct vr_intent){fd, &map->shared, calloc(DISKS, VR_INTENT_BYTES), calloc(DISKS, VR_INTENT_BYTES),
                                     malloc(VR_BLOCK_BYTES)};
    REQUIRE(!vr_intent_load(&map->intent));
}

static void unload(struct map *map) { free(map->intent.bits), free(map->intent.recent), free(map->intent.page); }

static int bit_at(const uint8_t *bytes, uint64_t bit) { return bytes[bit / 8] >> bit % 8 & 1; }

static void damage(struct input *input, int fd, uint8_t *file) {
    uint64_t kept_bytes = draw(input, 1) % 4 ? FILE_BYTES : 1 + draw(input, 3) % FILE_BYTES;
    while (input->left) {
        uint64_t at = draw(input, 3) % FILE_BYTES, length = draw(input, 2) % 1024;
        memset(file + at, (int)draw(input, 1), vr_min(length, FILE_BYTES - at));
    }
    REQUIRE(pwrite(fd, file, FILE_BYTES, 0) == FILE_BYTES && !ftruncate(fd, (off_t)kept_bytes));
}

static void check(const struct map *map, const struct write *write, const uint8_t *before, const uint8_t *after) {
    uint64_t first = write->offset / VR_REGION_BYTES, last = (write->offset + write->length - 1) / VR_REGION_BYTES;
    for (uint64_t region = first; region <= last; region += 1 + (last - region) / 64) {
        uint64_t bit = write->disk * INTENT_BITS + region % INTENT_BITS;
        uint64_t plain = (bit / 1920 * 512 + 32) * 8 + bit % 1920, inverted = plain + 1920;
        REQUIRE(bit_at(before, plain) && !bit_at(before, inverted));
        REQUIRE(bit_at(map->intent.bits, bit) || (!bit_at(after, plain) && bit_at(after, inverted)));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length) {
    static uint8_t before[FILE_BYTES], after[FILE_BYTES];
    struct input input = {bytes, length};
    struct write writes[MAX_WRITES];
    struct map map;
    uint32_t count = draw(&input, 1) % MAX_WRITES, period = 0;
    int fd = memory_file("intent", 0);
    load(&map, fd);
    for (struct write *write = writes; write < writes + count; write++) {
        uint32_t choices = (uint32_t)draw(&input, 1);
        if (choices & 2) {
            REQUIRE(!vr_intent_sweep(&map.intent, choices & 4));
            period++;
        }
        write->disk = choices & 1, write->period = period;
        write->offset = draw(&input, 3) << 20;
        write->length = 1 + (draw(&input, 2) << (choices & 8 ? 25 : 12));
        REQUIRE(!vr_intent_set(&map.intent, write->disk, write->offset, write->length));
    }
    unload(&map);
    REQUIRE(pread(fd, before, FILE_BYTES, 0) == FILE_BYTES);
    damage(&input, fd, memcpy(after, before, FILE_BYTES));
    load(&map, fd);
    for (struct write *write = writes; write < writes + count; write++)
        if (write->period + 1 >= period)
            check(&map, write, before, after);
    unload(&map);
    return close(fd);
}
