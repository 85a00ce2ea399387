"""`doctor`: this node's images as the rest of the machine sees them."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

from volrep.agent.base.frontend_names import export_names
from volrep.agent.operations.udev_rules import DeviceImage, device_images
from volrep.agent.volume.api import Home
from volrep.kernel_shim import devices
from volrep.kernel_shim.probing import output_of, signature_of


@dataclass
class Image:
    """`path` is as the operator gave it. `node` is where it can be read, if it is there. A file has no `device`."""

    volume: str
    export: str
    path: str
    node: str | None
    device: DeviceImage | None

    @functools.cached_property
    def partitions(self) -> list[str]:
        if not self.device or self.device.number is None:
            return []
        return [node for number in devices.partitions_of(self.device.number) if (node := devices.node_of(number))]

    @functools.cached_property
    def signatures(self) -> dict[str, dict[str, str]]:
        """What the image and each of its partitions hold."""
        return {node: signature_of(node) for node in (self.node, *self.partitions) if node}

    @functools.cached_property
    def volume_groups(self) -> list[str]:
        """Whatever LVM's filter says. It cannot read a file, so that is read through the volume's device."""
        nodes = self.holding("LVM2_member")
        if nodes and not self.device:
            nodes = [f"/dev/volrep/{self.export}"]
        return ask_lvm("vg_name", f"--devices={','.join(nodes)}") if nodes else []

    def holding(self, *types: str) -> list[str]:
        return [node for node, signature in self.signatures.items() if signature.get("ID_FS_TYPE") in types]


def images_of(homes: Iterable[Home]) -> list[Image]:
    found = []
    for home in homes:
        name, on_devices = home.local.descriptor.name, {image.path: image for image in device_images(home)}
        for export, path, place in zip(
            export_names(name, len(home.images)), home.given_images, home.images, strict=True
        ):
            device = on_devices.get(path)
            found.append(Image(name, export, path, device.node if device else place, device))
    return found


def ask_lvm(field: str, *selection: str) -> list[str]:
    """A field of each physical volume that LVM finds. It takes no lock and writes nothing."""
    options = ["--readonly", "--nohints", "--noheadings", f"--options={field}"]
    return (output_of("lvm", "pvs", *options, *selection) or "").split()
