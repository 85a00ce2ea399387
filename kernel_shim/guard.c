/* Refuses writes through one frontend while a user of another has asked to be the only writer.
 *
 * The kernel keeps the locks and claims, so they go with their holders and outlast these threads. What is kept here is
 * only who came first. Whenever the kernel cannot be asked, the write is let in. */
#include "guard.h"

#include <fcntl.h>
#include <poll.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define CLOSE_RANGE 436 /* the system call, and its flag, which older headers lack */
#define UNSHARE_FIRST 2
#define ANSWER_SECONDS 2
#define PASS_NS VR_NS_PER_S
#define GRACE_STEPS 20
#define GRACE_STEP_MS 10

enum holding { UNKNOWN, FREE, HELD };

/* One look at the loop device, by a thread of its own: opening and closing it can wait for the FUSE threads. */
struct survey {
    struct vr_guard *guard;
    int drains, grace_steps, holding, users;
    sem_t answered;
    char device[sizeof((struct vr_guard *)0)->device];
};

static uint64_t now_ns(void) { return vr_now_ns(CLOCK_MONOTONIC); }

static void leave(struct survey *survey) {
    if (!ADD(survey->users, -1)) {
        sem_destroy(&survey->answered);
        free(survey);
    }
}

/* Somebody may have detached the device, and its number may be another's by now. */
static int lies_on(const char *device, const char *file) {
    char text[PATH_MAX + 1];
    snprintf(text, sizeof text, "/sys/block%s/loop/backing_file", strrchr(device, '/'));
    int fd = open(text, O_RDONLY);
    if (fd < 0)
        return 0;
    ssize_t length = read(fd, text, sizeof text);
    close(fd);
    return length == (ssize_t)strlen(file) + 1 && !memcmp(text, file, (size_t)length - 1);
}

/* The thread gives up the process's descriptors first. If it kept /dev/fuse open, and the process were killed while it
 * waits for the device, it would wait for ever. */
static void *run_survey(void *argument) {
    struct survey *survey = argument;
    struct vr_guard *guard = survey->guard;
    int may_open = !syscall(CLOSE_RANGE, 0, ~0u, UNSHARE_FIRST) && lies_on(survey->device, guard->file);
    int fd = may_open ? open(survey->device, O_RDONLY) : -1;
    int is_held = fd >= 0 && vr_device_is_held(survey->device, fd);
    for (int step = 0; is_held && step < survey->grace_steps; step++) {
        poll(NULL, 0, GRACE_STEP_MS);
        is_held = vr_device_is_held(survey->device, fd);
    }
    STORE(survey->holding, is_held ? HELD : FREE);
    sem_post(&survey->answered);
    if (survey->drains) {
        if (fd >= 0 && !is_held)
            sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER);
        ADD(guard->drains, -1);
    }
    if (fd >= 0)
        close(fd);
    leave(survey);
    ADD(guard->surveys, -1);
    return NULL;
}

/* The caller holds the lock. With `drains`, the device's writes pass until what it has cached now is written back.
 * Otherwise a holder that is new counts only if it stays: a tool that looks for users claims the device for a moment. */
static enum holding survey_device(struct vr_guard *guard, int drains) {
    struct survey *survey = guard->device[0] ? malloc(sizeof *survey) : NULL;
    if (!survey)
        return guard->device[0] ? UNKNOWN : FREE;
    int is_patient = !drains && now_ns() - guard->held_at_ns > PASS_NS;
    *survey = (struct survey){.guard = guard, .drains = drains, .grace_steps = is_patient * GRACE_STEPS, .users = 2};
    memcpy(survey->device, guard->device, sizeof survey->device);
    sem_init(&survey->answered, 0, 0);
    ADD(guard->surveys, 1), ADD(guard->drains, drains);
    pthread_t thread;
    if (vr_thread_start(&thread, "volrep-guard", run_survey, survey)) {
        ADD(guard->surveys, -1), ADD(guard->drains, -drains);
        leave(survey);
    } else {
        pthread_detach(thread);
        struct timespec deadline;
        clock_gettime(CLOCK_REALTIME, &deadline);
        deadline.tv_sec += ANSWER_SECONDS;
        while (sem_timedwait(&survey->answered, &deadline) && errno == EINTR)
            continue;
    }
    enum holding holding = LOAD(survey->holding);
    leave(survey);
    if (!drains)
        guard->held_at_ns = holding == HELD ? now_ns() : 0;
    return holding;
}

/* `flock IMAGE COMMAND` opens the file only to read. That is a script's mutex, and COMMAND may use any frontend. */
static int file_is_held(struct vr_guard *guard) {
    if (!LOAD(guard->state.file_writers) && !guard->state.has_uncounted_writers)
        return 0;
    struct vr_locks locks = vr_locks_on_file(guard->filesystem);
    return vr_locks_bar_writers(locks) || (locks.has_flock && LOAD(guard->state.file_writers));
}

/* Nobody holds the file, so whoever holds the device now has come before the file's next lock. */
static void note_who_is_first(struct vr_guard *guard) {
    STORE(guard->state.device_is_first, survey_device(guard, 1) != FREE);
}

void vr_guard_add_file_writer(struct vr_guard *guard) {
    pthread_mutex_lock(&guard->lock);
    if (!file_is_held(guard))
        note_who_is_first(guard);
    guard->opened_ns = now_ns();
    STORE(guard->device_passes_until_ns, 0);
    ADD(guard->state.file_writers, 1);
    pthread_mutex_unlock(&guard->lock);
}

int vr_guard_examine(struct vr_guard *guard, enum vr_way way) {
    pthread_mutex_lock(&guard->lock);
    uint64_t began_ns = now_ns();
    enum holding device = survey_device(guard, 0);
    if (device == FREE)
        STORE(guard->state.device_is_first, 0);
    int is_refused = way == VR_BY_NBD ? device == HELD || file_is_held(guard)
                                      : device == HELD && (guard->state.device_is_first || !file_is_held(guard));
    if (!is_refused)
        STORE(guard->state.admitted_ns[way], began_ns);
    pthread_mutex_unlock(&guard->lock);
    return is_refused;
}

/* Reading the locks takes milliseconds, so a pass lasts a while: the shorter, the sooner after an `open`, which is
 * when locks are taken. A refusal is never remembered. */
int vr_guard_examine_device(struct vr_guard *guard) {
    if (LOAD(guard->state.device_is_first) || LOAD(guard->drains) || now_ns() < LOAD(guard->device_passes_until_ns))
        return 0;
    pthread_mutex_lock(&guard->lock);
    uint64_t began_ns = now_ns();
    int is_due = !guard->state.device_is_first && !LOAD(guard->drains) && began_ns >= guard->device_passes_until_ns;
    int is_refused = is_due && file_is_held(guard);
    if (is_due && !is_refused) {
        note_who_is_first(guard);
        STORE(guard->device_passes_until_ns, began_ns + vr_min(began_ns - guard->opened_ns, PASS_NS));
    }
    pthread_mutex_unlock(&guard->lock);
    return is_refused;
}

int vr_guard_open(struct vr_guard **result, const char *file, const struct vr_guard_state *state) {
    if (strlen(file) >= PATH_MAX)
        return -ENAMETOOLONG;
    struct vr_guard *guard = vr_resident_buffer(sizeof *guard);
    if (!guard)
        return -ENOMEM;
    *guard = (struct vr_guard){.state = *state, .lock = PTHREAD_MUTEX_INITIALIZER};
    strcpy(guard->file, file);
    *result = guard;
    return 0;
}

int vr_guard_watch(struct vr_guard *guard, uint64_t filesystem, const char *device) {
    if (strlen(device) >= sizeof guard->device || (*device && *device != '/'))
        return -EINVAL;
    pthread_mutex_lock(&guard->lock);
    guard->filesystem = filesystem;
    strcpy(guard->device, device);
    pthread_mutex_unlock(&guard->lock);
    return 0;
}

/* The frontends have stopped. */
void vr_guard_close(struct vr_guard *guard, struct vr_guard_state *state) {
    while (LOAD(guard->surveys))
        poll(NULL, 0, 1);
    *state = guard->state;
    vr_release_buffer(guard, sizeof *guard);
}
