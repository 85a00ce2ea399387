/* Leaves a verdict on the mapped file that a thread was using when it crashed.
 *
 * A read error or a bad page under a mapping is a signal, not an error code. Without the verdict, the next process
 * would use the same file and die the same way. */
#include "shim.h"

#include <signal.h>
#include <unistd.h>

static const int fatal[] = {SIGBUS, SIGSEGV, SIGABRT, SIGFPE};
#define FATAL_COUNT (sizeof fatal / sizeof *fatal)

static struct sigaction earlier[FATAL_COUNT];
static pthread_once_t installed = PTHREAD_ONCE_INIT;
static pthread_key_t accused; /* unlike a __thread variable in a loaded library, reading it never allocates */

/* Where the verdict cannot be written, as on a full disk, the file is emptied, which needs no space. */
int vr_condemn(const struct vr_blame *blame) {
    if (pwrite(blame->fd, blame->verdict, sizeof blame->verdict, (off_t)blame->offset) == sizeof blame->verdict)
        return 0;
    return truncate(blame->path, 0) || truncate(blame->path, 1) ? -errno : 0;
}

static void on_fatal_signal(int number, siginfo_t *info, void *context) {
    (void)context;
    const struct vr_blame *blame = pthread_getspecific(accused);
    int is_from_outside = info->si_code <= 0 && info->si_pid != getpid();
    if (blame && !is_from_outside)
        vr_condemn(blame);
    for (size_t at = 0; at < FATAL_COUNT; at++)
        sigaction(fatal[at], &earlier[at], NULL);
    raise(number);
}

static void install(void) {
    struct sigaction action = {.sa_sigaction = on_fatal_signal, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    pthread_key_create(&accused, NULL);
    for (size_t at = 0; at < FATAL_COUNT; at++)
        sigaction(fatal[at], &action, &earlier[at]);
}

/* Holds for the calling thread until it passes NULL. */
void vr_blame_crashes_on(const struct vr_blame *blame) {
    pthread_once(&installed, install);
    pthread_setspecific(accused, blame);
}
