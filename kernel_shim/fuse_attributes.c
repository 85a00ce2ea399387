/* The FUSE file's owner, mode, access list and other extended attributes, which are those of its image.
 *
 * The kernel checks the caller's rights against them (`default_permissions`) and keeps none of them for later. These
 * threads act as root, so whatever check the kernel leaves to a filesystem is made here. */
#include "fuse_attributes.h"

#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#define ACCESS_LIST "system.posix_acl_access"
#define SET_ID_BITS (S_ISUID | S_ISGID)

/* `st_blksize`, by which programs size their buffers. The file has no cache, so each `read` is a round trip to these
 * threads. A larger value would cost the buffered readers that seek, as they fill the whole buffer each time. */
#define ADVISED_IO_BYTES (128 << 10)

/* The request of protocol 7.31, which later headers have extended. The name and the value follow. */
struct setxattr_request {
    uint32_t size, flags;
};

static int has_prefix(const char *name, const char *prefix) { return !strncmp(name, prefix, strlen(prefix)); }

static int stat_image(const struct vr_device *device, struct stat *status) {
    return device->attributes_fd >= 0 && !fstat(device->attributes_fd, status) && S_ISREG(status->st_mode);
}

int vr_has_image_file(const struct vr_device *device) { return stat_image(device, &(struct stat){0}); }

/* ENOSYS would make the kernel stop asking, and then ignore the access list. */
static int last_error(void) { return errno == ENOSYS ? -EOPNOTSUPP : -errno; }

struct fuse_attr vr_attributes_get(const struct vr_device *device) {
    uint64_t size = LOAD(device->size_bytes);
    struct stat status;
    gid_t group = LOAD(device->group);
    if (!stat_image(device, &status))
        status = (struct stat){.st_mode = S_IFREG | (group ? 0660 : 0600), .st_uid = geteuid(),
                               .st_gid = group ? group : getegid(), .st_blocks = (blkcnt_t)(size / 512)};
    return (struct fuse_attr){
        .ino = FUSE_ROOT_ID, .size = size, .blocks = (uint64_t)status.st_blocks, .blksize = ADVISED_IO_BYTES,
        .atime = (uint64_t)status.st_atim.tv_sec, .atimensec = (uint32_t)status.st_atim.tv_nsec,
        .mtime = (uint64_t)status.st_mtim.tv_sec, .mtimensec = (uint32_t)status.st_mtim.tv_nsec,
        .ctime = (uint64_t)status.st_ctim.tv_sec, .ctimensec = (uint32_t)status.st_ctim.tv_nsec,
        .mode = status.st_mode, .nlink = 1, .uid = status.st_uid, .gid = status.st_gid,
    };
}

/* Owner and mode pass through. Times do not: the image's own are how a change made offline is noticed. */
int vr_attributes_set(struct vr_device *device, const struct fuse_setattr_in *request) {
    int fd = device->attributes_fd, error;
    if (request->valid & FATTR_SIZE && request->size != LOAD(device->size_bytes))
        return -EPERM;
    if (!(request->valid & (FATTR_UID | FATTR_GID | FATTR_MODE)))
        return 0;
    if (!vr_has_image_file(device))
        return -EPERM;
    if ((error = device->begin_touch(device->self)))
        return error;
    if (request->valid & (FATTR_UID | FATTR_GID) && fchown(fd, request->valid & FATTR_UID ? request->uid : (uid_t)-1,
                                                           request->valid & FATTR_GID ? request->gid : (gid_t)-1))
        error = -errno;
    if (!error && request->valid & FATTR_MODE && fchmod(fd, request->mode & 07777))
        error = -errno;
    device->end_touch(device->self);
    return error;
}

static int drop_mode_bits(struct vr_device *device, mode_t bits) {
    struct stat status;
    if (!stat_image(device, &status) || !(status.st_mode & bits))
        return 0;
    return vr_attributes_set(device, &(struct fuse_setattr_in){.valid = FATTR_MODE, .mode = status.st_mode & ~bits});
}

/* The image's filesystem would do this for the user who writes, but does not for root. */
int vr_attributes_drop_set_id(struct vr_device *device) { return drop_mode_bits(device, SET_ID_BITS); }

int vr_attributes_have_set_id(const struct fuse_attr *attributes) { return !!(attributes->mode & SET_ID_BITS); }

int64_t vr_xattr_get(const struct vr_device *device, const char *name, char *value, size_t room) {
    if (!vr_has_image_file(device))
        return -ENODATA;
    ssize_t length = fgetxattr(device->attributes_fd, name, value, room);
    if (length >= 0)
        return length;
    /* Where there are no access lists the mode decides. Any other answer would fail the kernel's check. */
    return last_error() == -EOPNOTSUPP && !strcmp(name, ACCESS_LIST) ? -ENODATA : last_error();
}

/* Only root is shown the names in the `trusted` namespace. */
int64_t vr_xattr_list(const struct vr_device *device, const struct fuse_in_header *caller, char *names, size_t room) {
    ssize_t length = vr_has_image_file(device) ? flistxattr(device->attributes_fd, names, room) : 0;
    if (length < 0)
        return last_error();
    char *kept = names;
    for (char *name = names, *next; name < names + length; name = next) {
        next = name + strlen(name) + 1;
        if (!caller->uid || !has_prefix(name, "trusted."))
            kept = (char *)memmove(kept, name, (size_t)(next - name)) + (next - name);
    }
    return kept - names;
}

/* Removes the attribute if `value` is NULL. */
static int change_xattr(struct vr_device *device, const struct fuse_in_header *caller, const char *name,
                        const char *value, struct setxattr_request request) {
    int fd = device->attributes_fd, error;
    struct stat status;
    if (!stat_image(device, &status))
        return -EOPNOTSUPP;
    /* This namespace holds every kind of access list, and the kernel may let anyone's request for it through. */
    if (has_prefix(name, "system.") && caller->uid && caller->uid != status.st_uid)
        return -EPERM;
    /* Else an owner could make a program that runs as a group to which that owner does not belong. */
    if (value && !strcmp(name, ACCESS_LIST) && caller->uid && caller->gid != status.st_gid &&
        (error = drop_mode_bits(device, S_ISGID)))
        return error;
    if ((error = device->begin_touch(device->self)))
        return error;
    if (value ? fsetxattr(fd, name, value, request.size, (int)request.flags) : fremovexattr(fd, name))
        error = last_error();
    device->end_touch(device->self);
    return error;
}

int vr_xattr_set(struct vr_device *device, const struct fuse_in_header *header) {
    const struct setxattr_request *request = (const void *)(header + 1);
    const char *name = (const char *)(request + 1);
    return change_xattr(device, header, name, name + strlen(name) + 1, *request);
}

int vr_xattr_remove(struct vr_device *device, const struct fuse_in_header *header) {
    return change_xattr(device, header, (const char *)(header + 1), NULL, (struct setxattr_request){0});
}
