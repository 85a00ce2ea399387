/* What fuse.c asks of fuse_attributes.c. A request lies directly after its header. */
#ifndef VOLREP_FUSE_ATTRIBUTES_H
#define VOLREP_FUSE_ATTRIBUTES_H

#include "shim.h"

#include <linux/fuse.h>

/* False for a block device and for a view, which are served as a file that only root and the device's group can use. */
int vr_has_image_file(const struct vr_device *device);

struct fuse_attr vr_attributes_get(const struct vr_device *device);
int vr_attributes_set(struct vr_device *device, const struct fuse_setattr_in *request);
int vr_attributes_have_set_id(const struct fuse_attr *attributes);
int vr_attributes_drop_set_id(struct vr_device *device);

/* These two return the length of their result. */
int64_t vr_xattr_get(const struct vr_device *device, const char *name, char *value, size_t room);
int64_t vr_xattr_list(const struct vr_device *device, const struct fuse_in_header *caller, char *names, size_t room);
int vr_xattr_set(struct vr_device *device, const struct fuse_in_header *header);
int vr_xattr_remove(struct vr_device *device, const struct fuse_in_header *header);

#endif
