/* Checksums of blocks, in bulk. A *sum* is 0 if there is none, and otherwise a checksum with flags from bit 32 on.
 *
 * The checksum is 32 bits of XXH64, offset so that a block of zeros has 0. A CRC would be a little quicker, but it is
 * the same for every version of a block that ends in its own CRC, as ext4's directory blocks do. */
#include "shim.h"

#include <string.h>

#define PRIME_1 0x9E3779B185EBCA87ull
#define PRIME_2 0xC2B2AE3D27D4EB4Full
#define PRIME_3 0x165667B19E3779F9ull
#define PRIME_4 0x85EBCA77C2B2AE63ull
#define HASH_OF_ZEROS 0x32d8bbdbu

#define CHECKSUM_MASK 0xffffffffull
#define STORED_BITS 33
#define KNOWN (1ull << STORED_BITS)

static inline uint64_t rotate(uint64_t value, int bits) { return value << bits | value >> (64 - bits); }

static inline uint64_t mix(uint64_t lane, uint64_t input) { return rotate(lane + input * PRIME_2, 31) * PRIME_1; }

static inline uint64_t merge(uint64_t hash, uint64_t lane) { return (hash ^ mix(0, lane)) * PRIME_1 + PRIME_4; }

static inline uint64_t avalanche(uint64_t hash) {
    hash = (hash ^ hash >> 33) * PRIME_2;
    hash = (hash ^ hash >> 29) * PRIME_3;
    return hash ^ hash >> 32;
}

static inline uint64_t word_at(const char *bytes) {
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    return word;
}

static uint32_t checksum_of(const char *block) {
    uint64_t a = PRIME_1 + PRIME_2, b = PRIME_2, c = 0, d = -PRIME_1;
    for (const char *at = block; at < block + VR_BLOCK_BYTES; at += 32) {
        a = mix(a, word_at(at)), b = mix(b, word_at(at + 8));
        c = mix(c, word_at(at + 16)), d = mix(d, word_at(at + 24));
    }
    uint64_t hash = rotate(a, 1) + rotate(b, 7) + rotate(c, 12) + rotate(d, 18);
    return (uint32_t)avalanche(merge(merge(merge(merge(hash, a), b), c), d) + VR_BLOCK_BYTES) ^ HASH_OF_ZEROS;
}

void vr_sums_of_blocks(const char *data, uint64_t count, uint64_t flags, uint64_t *sums) {
    for (uint64_t index = 0; index < count; index++)
        sums[index] = checksum_of(data + index * VR_BLOCK_BYTES) | flags;
}

/* Lists the blocks that a row covers only in part, perhaps with repeats. */
uint64_t vr_partial_blocks(const struct vr_extent *table, uint64_t count, uint64_t *blocks) {
    uint64_t made = 0;
    for (const struct vr_extent *row = table; row < table + count; row++) {
        uint64_t base = (uint64_t)row->disk << VR_DISK_SHIFT, stop = row->offset + row->length;
        if (row->offset % VR_BLOCK_BYTES)
            blocks[made++] = base + row->offset / VR_BLOCK_BYTES;
        if (stop % VR_BLOCK_BYTES)
            blocks[made++] = base + stop / VR_BLOCK_BYTES;
    }
    return made;
}

/* Sorts the blocks that a patch writes whole into two lists, whose lengths go to `counts`: long runs of zeros as
 * (first, end) pairs, and the others with their sums. */
void vr_sums_of_patch(const struct vr_extent *table, uint64_t count, const char *data, uint64_t flags, uint64_t *blocks,
                      uint64_t *sums, uint64_t *zero_runs, uint64_t *counts) {
    uint64_t whole = 0, runs = 0;
    for (const struct vr_extent *row = table; row < table + count; row++) {
        uint64_t base = (uint64_t)row->disk << VR_DISK_SHIFT, stop = row->offset + row->length;
        uint64_t first = (row->offset + VR_BLOCK_BYTES - 1) / VR_BLOCK_BYTES, end = stop / VR_BLOCK_BYTES;
        if (row->kind != VR_DATA && end > first + VR_SUMS_SHORT_RUN) {
            zero_runs[runs++] = base + first, zero_runs[runs++] = base + end;
            continue;
        }
        for (uint64_t block = first; block < end; block++, whole++) {
            blocks[whole] = base + block;
            sums[whole] = flags;
            if (row->kind == VR_DATA)
                sums[whole] |= checksum_of(data + (block * VR_BLOCK_BYTES - row->offset));
        }
        data += row->kind == VR_DATA ? row->length : 0;
    }
    counts[0] = whole, counts[1] = runs;
}

/* The index of the first of the ascending `keys` that is not below `key`. */
static uint64_t search(const uint64_t *keys, uint64_t count, uint64_t key) {
    uint64_t low = 0;
    while (count > 1) {
        uint64_t half = count / 2;
        low += keys[low + half - 1] < key ? half : 0;
        count -= half;
    }
    return low + (count && keys[low] < key);
}

/* Applies a patch to `contents`, which holds these ascending blocks end to end. */
void vr_patch_blocks(const struct vr_extent *table, uint64_t count, const char *data, const uint64_t *blocks,
                     uint64_t block_count, char *contents) {
    for (const struct vr_extent *row = table; row < table + count; row++) {
        uint64_t base = (uint64_t)row->disk << VR_DISK_SHIFT, stop = row->offset + row->length;
        uint64_t index = search(blocks, block_count, base + row->offset / VR_BLOCK_BYTES);
        for (; index < block_count && blocks[index] <= base + (stop - 1) / VR_BLOCK_BYTES; index++) {
            uint64_t start = (blocks[index] - base) * VR_BLOCK_BYTES, from = start > row->offset ? start : row->offset;
            uint64_t length = vr_min(start + VR_BLOCK_BYTES, stop) - from;
            char *target = contents + index * VR_BLOCK_BYTES + (from - start);
            if (row->kind == VR_DATA)
                memcpy(target, data + (from - row->offset), length);
            else
                memset(target, 0, length);
        }
        data += row->kind == VR_DATA ? row->length : 0;
    }
}

/* Lists the keys whose sum has all of `flags`, and if `others` is given, another checksum than that. */
uint64_t vr_sums_select(const uint64_t *keys, const uint64_t *sums, const uint64_t *others, uint64_t count,
                        uint64_t flags, uint64_t *selected) {
    uint64_t made = 0;
    for (uint64_t index = 0; index < count; index++)
        if ((sums[index] & flags) == flags && (!others || (sums[index] ^ others[index]) & CHECKSUM_MASK))
            selected[made++] = keys[index];
    return made;
}

/* The pages that hold the sums of these keys, with fewer repeats. */
uint64_t vr_sums_pages(const uint64_t *keys, uint64_t count, uint32_t shift, uint64_t *pages) {
    uint64_t made = 0;
    for (uint64_t index = 0; index < count; index++)
        if (!made || pages[made - 1] != keys[index] >> shift)
            pages[made++] = keys[index] >> shift;
    return made;
}

/* Copies sums into `words`, or out of them. That holds the ascending `pages` end to end, and other keys are skipped. */
void vr_sums_move(const uint64_t *keys, uint64_t *sums, uint64_t count, const uint64_t *pages, uint64_t page_count,
                  uint32_t shift, uint64_t *words, int into_words) {
    for (uint64_t index = 0, at = 0; page_count && index < count; index++) {
        uint64_t page = keys[index] >> shift;
        if (page < pages[0] || page > pages[page_count - 1])
            continue;
        if (pages[at] != page && pages[at = search(pages, page_count, page)] != page)
            continue;
        uint64_t *word = &words[(at << shift) + (keys[index] - (page << shift))];
        if (into_words)
            *word = sums[index];
        else
            sums[index] = *word;
    }
}

/* A stored sum has a check in place of the flag KNOWN. It is never 0, so that a hole in the file holds no sum. */
static inline uint64_t sealed(uint64_t sum, uint64_t slot, uint64_t salt) {
    uint64_t kept = sum & (KNOWN - 1), check = avalanche((slot * PRIME_1 + salt) ^ kept) >> STORED_BITS;
    return kept | (check + !check) << STORED_BITS;
}

/* Turns sums into what is stored, or back. `places` has the number in the file of each page of `words`. */
void vr_sums_seal(uint64_t *words, const uint64_t *places, uint64_t page_count, uint32_t shift, uint64_t salt,
                  int seal) {
    for (uint64_t page = 0; page < page_count; page++)
        for (uint64_t slot = places[page] << shift; slot < (places[page] + 1) << shift; slot++, words++) {
            if (!*words)
                continue;
            uint64_t stored = sealed(*words, slot, salt);
            *words = seal ? stored : stored == *words ? (stored & (KNOWN - 1)) | KNOWN : 0;
        }
}
