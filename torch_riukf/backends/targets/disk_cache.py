"""The disk cache of compiled kernels."""

import contextlib
import hashlib
import logging
import os
import tempfile
from pathlib import Path

import platformdirs

_MAX_BYTES = 512 * 2**20

logger = logging.getLogger("torch_riukf")


def read(key: str) -> bytes | None:
    """Return the entry under `key`, or None if there is none or it is damaged."""
    try:
        path = folder() / f"{key}.kernel"
        content = path.read_bytes()
    except OSError:
        return None
    if content[:32] != _checksum(key, content[32:]):
        logger.info("the cached kernel %s is damaged, and will be built again", path)
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return content[32:]


def write(key: str, code: bytes) -> None:
    """Store `code` under `key` if the disk allows. Another process sees all of it or nothing."""
    try:
        cache_folder = folder()
        with tempfile.TemporaryDirectory(dir=cache_folder) as scratch:
            temporary = Path(scratch, key)
            temporary.touch(mode=0o600)
            temporary.write_bytes(_checksum(key, code) + code)
            temporary.replace(cache_folder / f"{key}.kernel")
    except OSError as error:
        logger.warning("kernels are not being cached (%s); set RIUKF_CACHE to a folder", error)
        return
    with contextlib.suppress(OSError):  # another process may be evicting too
        _evict_oldest(cache_folder)


def folder() -> Path:
    """Create and return the cache folder.

    Its contents get executed, so this raises `PermissionError` if another user can write there.
    """
    path = Path(
        os.environ.get("RIUKF_CACHE") or platformdirs.user_cache_dir("torch-riukf"), "kernels"
    )
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    info = path.stat()
    if os.name == "posix" and (info.st_uid != os.geteuid() or info.st_mode & 0o022):
        raise PermissionError(f"other users can write to {path}")
    return path


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _evict_oldest(cache_folder: Path) -> None:
    """Delete the least recently used entries that exceed the size limit."""
    entries = sorted(
        ((path.stat(), path) for path in cache_folder.glob("*.kernel")),
        key=lambda e: -e[0].st_mtime,
    )
    total = 0
    for info, path in entries:
        total += info.st_size
        if total > _MAX_BYTES:
            path.unlink()
