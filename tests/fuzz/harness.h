/* What the C fuzz targets and the stress driver share. */
#include "shim.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define REQUIRE(condition)                                                               \
    do {                                                                                 \
        if (!(condition)) {                                                              \
            fprintf(stderr, "VIOLATION at %s:%d: %s\n", __FILE__, __LINE__, #condition); \
            abort();                                                                     \
        }                                                                                \
    } while (0)

/* A fuzzer's input. Past its end it reads as zeros. */
struct input {
    const uint8_t *bytes;
    size_t left;
};

static inline uint64_t draw(struct input *input, size_t length) {
    uint64_t value = 0;
    length = vr_min(length, input->left);
    memcpy(&value, input->bytes, length);
    input->bytes += length, input->left -= length;
    return value;
}

static inline uint64_t big_endian(const uint8_t *bytes, size_t length) {
    uint64_t value = 0;
    while (length--)
        value = value << 8 | *bytes++;
    return value;
}

/* Of exactly this size, so that AddressSanitizer sees the first byte of an overrun. */
static inline void *copy_of(const void *bytes, size_t length) { return memcpy(malloc(length), bytes, length); }

static inline int memory_file(const char *name, uint64_t size_bytes) {
    int fd = memfd_create(name, 0);
    REQUIRE(fd >= 0 && !ftruncate(fd, (off_t)size_bytes));
    return fd;
}
