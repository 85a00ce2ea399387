/* Threads and memory for a data path that writeback depends on: it must make progress without allocating. */
#include "shim.h"

#include <malloc.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#ifndef PR_SET_IO_FLUSHER
#define PR_SET_IO_FLUSHER 57
#define PR_GET_IO_FLUSHER 58
#endif

#define INTERRUPT (SIGRTMIN + 1)
#define STACK_BYTES (256 << 10)
#define STACK_TOUCHED_BYTES (16 << 10)

static void interrupted(int number) { (void)number; }

int vr_thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument) {
    /* Without SA_RESTART, the signal makes a blocked read return EINTR. */
    struct sigaction action = {.sa_handler = interrupted};
    sigaction(INTERRUPT, &action, NULL);

    sigset_t blocked, before;
    sigfillset(&blocked);
    /* A fault whose signal is blocked kills the process without a report. */
    const int wanted[] = {INTERRUPT, SIGSEGV, SIGBUS, SIGILL, SIGFPE};
    for (size_t at = 0; at < sizeof wanted / sizeof *wanted; at++)
        sigdelset(&blocked, wanted[at]);
    pthread_sigmask(SIG_SETMASK, &blocked, &before);
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    int error = pthread_create(thread, &attributes, run, argument);
    pthread_attr_destroy(&attributes);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (!error)
        pthread_setname_np(*thread, name);
    return -error;
}

void vr_thread_enter(void) {
    char stack[STACK_TOUCHED_BYTES] = {0};
    vr_make_resident(stack, sizeof stack);
    prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
}

void vr_thread_interrupt(pthread_t thread) { pthread_kill(thread, INTERRUPT); }

/* While this process rests, its frontends finish the requests that they have and take no others. Unlike a stop, that
 * can be called off, so it may be tried on a request that waits for other nodes. */
static int resting;

void vr_set_resting(int is_resting) { STORE(resting, is_resting); }

int vr_is_resting(void) { return LOAD(resting); }

void vr_doze(void) { usleep(1000); }

/* The signal may land just before the thread blocks, so it is sent until the thread has gone. */
void vr_thread_interrupt_and_join(pthread_t thread) {
    for (;;) {
        vr_thread_interrupt(thread);
        uint64_t until = vr_now_ns(CLOCK_REALTIME) + 2000000;
        struct timespec deadline = {(time_t)(until / VR_NS_PER_S), (long)(until % VR_NS_PER_S)};
        if (pthread_timedjoin_np(thread, NULL, &deadline) != ETIMEDOUT)
            return;
    }
}

/* Locking needs a privilege. Without it the pages are at least allocated. */
void vr_make_resident(void *memory, size_t length) {
    if (mlock(memory, length) == 0)
        return;
    for (size_t at = 0; at < length; at += 4096)
        __atomic_fetch_or((char *)memory + at, 0, __ATOMIC_RELAXED);
}

static size_t with_guard_page(size_t length) { return length + (size_t)sysconf(_SC_PAGESIZE); }

/* An overrun faults on the page after the buffer, instead of changing data on its way to an image. */
void *vr_resident_buffer(size_t length) {
    void *memory = mmap(NULL, with_guard_page(length), PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED)
        return NULL;
    if (mprotect(memory, length, PROT_READ | PROT_WRITE)) {
        vr_release_buffer(memory, length);
        return NULL;
    }
    madvise(memory, length, MADV_DONTFORK); /* after a fork, the next write to each page would allocate */
    vr_make_resident(memory, length);
    return memory;
}

void vr_release_buffer(void *buffer, size_t length) {
    if (buffer)
        munmap(buffer, with_guard_page(length));
}

/* Asking needs the same capability as setting. */
int vr_may_be_flusher(void) { return prctl(PR_GET_IO_FLUSHER, 0, 0, 0, 0) >= 0; }

int vr_lock_memory(void) { return mlockall(MCL_CURRENT) ? -errno : 0; }

/* Unlike the above, this does not fill the stacks of Python's threads. Without the privilege it does nothing. */
int vr_lock_used_memory(void) { return mlockall(MCL_CURRENT | MCL_ONFAULT) ? -errno : 0; }

/* Batches are megabytes. Taking each from the kernel afresh costs more in page faults than copying it. */
void vr_tune_allocator(void) {
#ifdef __GLIBC__
    mallopt(M_ARENA_MAX, 1);
    mallopt(M_MMAP_THRESHOLD, 16 << 20);
    mallopt(M_TRIM_THRESHOLD, 32 << 20);
#endif
}

void vr_trim_allocator(void) {
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}

int vr_die_with_parent(void) { return prctl(PR_SET_PDEATHSIG, SIGKILL, 0, 0, 0) ? -errno : 0; }
