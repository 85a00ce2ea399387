/* A multiboot guest that writes numbered sectors round its first IDE disk for ever.
 *
 * Write N goes to place N % PLACES, and fills the sector with N. The guest checks each sector after writing it, and
 * again a lap later, before it is overwritten. So a write that is lost, or an old one that lands late, is seen within a
 * lap. On the serial port it prints the number of each finished lap, or one line that begins with ERROR. */
#include <stdint.h>

enum { WORDS = 128, WRITES_PER_FLUSH = 32, SERIAL = 0x3f8 };
enum { DATA = 0x1f0, COUNT = 0x1f2, LBA = 0x1f3, DRIVE = 0x1f6, COMMAND = 0x1f7, STATUS = 0x1f7 };
enum { READ = 0x20, WRITE = 0x30, FLUSH = 0xe7, LBA_MODE = 0xe0, BUSY = 0x80, FAILED = 0x21 };

__asm__(".text; .align 4; .long 0x1badb002, 0, -0x1badb002;" /* the multiboot header */
        ".globl _start; _start: cli; mov $0x80000, %esp; call check_disk");

static void out(uint16_t port, uint8_t value) { __asm__ volatile("outb %0, %1" : : "a"(value), "Nd"(port)); }

static uint8_t in(uint16_t port) {
    uint8_t value;
    __asm__ volatile("inb %1, %0" : "=a"(value) : "Nd"(port));
    return value;
}

static void print(const char *text, uint32_t number) {
    while (*text)
        out(SERIAL, *text++);
    for (uint32_t unit = 1000000000; unit; unit /= 10)
        out(SERIAL, '0' + number / unit % 10);
    out(SERIAL, '\n');
}

static void fail(const char *text, uint32_t number) {
    print(text, number);
    for (;;)
        __asm__ volatile("hlt");
}

static void await_disk(uint32_t number) {
    while (in(STATUS) & BUSY)
        __asm__ volatile("pause");
    if (in(STATUS) & FAILED)
        fail("ERROR from the disk at write ", number);
}

static void begin(uint8_t command, uint32_t number) {
    uint32_t sector = number % PLACES * STRIDE_SECTORS;
    out(DRIVE, LBA_MODE);
    out(COUNT, 1);
    for (int byte = 0; byte < 3; byte++)
        out(LBA + byte, sector >> 8 * byte);
    out(COMMAND, command);
    await_disk(number);
}

static void expect(uint32_t number, uint32_t content) {
    begin(READ, number);
    for (int word = 0; word < WORDS; word++) {
        uint32_t found;
        __asm__ volatile("inl %1, %0" : "=a"(found) : "Nd"((uint16_t)DATA));
        if (found != content)
            fail("ERROR in the content of write ", content);
    }
}

void check_disk(void) {
    for (uint32_t number = 1;; number++) {
        expect(number, number > PLACES ? number - PLACES : 0);
        begin(WRITE, number);
        for (int word = 0; word < WORDS; word++)
            __asm__ volatile("outl %0, %1" : : "a"(number), "Nd"((uint16_t)DATA));
        await_disk(number);
        expect(number, number);
        if (number % WRITES_PER_FLUSH == 0)
            begin(FLUSH, number);
        if (number % PLACES == 0)
            print("", number / PLACES);
    }
}
