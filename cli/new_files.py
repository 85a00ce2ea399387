"""Files that get their names only once they are whole, and never in place of others."""

import contextlib
import os
from collections.abc import Iterator, Sequence

from volrep.agent.base.errors import BadValue, Refused, VolrepError, describe


@contextlib.contextmanager
def new_files(paths: Sequence[str], command: str) -> Iterator[list[int]]:
    """Either all of them appear, or none."""
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise BadValue("A file is named twice. Give each disk a file of its own.")
    with contextlib.ExitStack() as opened:
        files = [opened.enter_context(contextlib.closing(_NewFile(path, command))) for path in paths]
        yield [file.fd for file in files]
        with contextlib.ExitStack() as named:
            for file in files:
                file.publish()
                named.callback(os.unlink, file.path)
            named.pop_all()


class _NewFile:
    def __init__(self, path: str, command: str) -> None:
        self.path, self._draft = path, None
        self._exists = Refused(f"{path} exists, and {command} never overwrites. Remove it, or choose another name.")
        if os.path.lexists(path):
            raise self._exists
        try:
            try:
                self.fd = os.open(os.path.dirname(path), os.O_TMPFILE | os.O_RDWR, 0o600)
            except OSError:
                self._draft = f"{path}.{os.getpid()}.part"
                self.fd = os.open(self._draft, os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o600)
        except OSError as error:
            raise BadValue(f"Cannot create {path}: {error.strerror}. Choose another place.") from None

    def publish(self) -> None:
        path, draft = self.path, self._draft
        directory = os.open(os.path.dirname(path), os.O_RDONLY)
        try:
            try:
                os.link(draft or f"/proc/self/fd/{self.fd}", path, dst_dir_fd=directory, follow_symlinks=True)
            except OSError as error:
                if os.path.lexists(path):
                    raise self._exists from None
                if not draft:
                    raise VolrepError(f"Cannot create {path}: {describe(error)}. Choose another place.") from None
                os.rename(draft, path)  # a filesystem without links
            os.fsync(directory)
        finally:
            os.close(directory)

    def close(self) -> None:
        os.close(self.fd)
        if self._draft and os.path.exists(self._draft):
            os.unlink(self._draft)
