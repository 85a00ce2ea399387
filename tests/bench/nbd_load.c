/* Random 4 KiB requests at depth 16 over NBD. fio cannot be given the certificates that a server with TLS needs.
 *
 * Usage: nbd_load URI read|write SECONDS [CERTIFICATES]. Prints the number of requests, and the seconds they took. */
#include <libnbd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <time.h>

enum { BLOCK_BYTES = 4096, DEPTH = 16 };

static int64_t check(int64_t result) {
    if (result < 0) {
        fprintf(stderr, "%s\n", nbd_get_error());
        exit(1);
    }
    return result;
}

static double now_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
    static char buffers[DEPTH][BLOCK_BYTES];
    int64_t cookies[DEPTH] = {0}, completed = 0;
    struct nbd_handle *nbd = nbd_create();
    if (argc < 4 || !nbd || getrandom(buffers, sizeof buffers, 0) != sizeof buffers)
        return 2;
    if (argc > 4)
        check(nbd_set_tls_certificates(nbd, argv[4]));
    check(nbd_connect_uri(nbd, argv[1]));
    int writes = !strcmp(argv[2], "write");
    int64_t blocks = check(nbd_get_size(nbd)) / BLOCK_BYTES;
    double began = now_seconds(), ends = began + atof(argv[3]);
    for (int is_sending = 1; is_sending || nbd_aio_in_flight(nbd); is_sending = now_seconds() < ends) {
        for (int slot = 0; slot < DEPTH; slot++) {
            if (cookies[slot] && check(nbd_aio_command_completed(nbd, cookies[slot])))
                cookies[slot] = 0, completed++;
            if (!cookies[slot] && is_sending) {
                uint64_t at = random() % blocks * BLOCK_BYTES;
                cookies[slot] = check(writes ? nbd_aio_pwrite(nbd, buffers[slot], BLOCK_BYTES, at, NBD_NULL_COMPLETION, 0)
                                             : nbd_aio_pread(nbd, buffers[slot], BLOCK_BYTES, at, NBD_NULL_COMPLETION, 0));
            }
        }
        if (nbd_aio_in_flight(nbd))
            check(nbd_poll(nbd, -1));
    }
    printf("%lld %f\n", (long long)completed, now_seconds() - began);
    return check(nbd_shutdown(nbd, 0));
}
