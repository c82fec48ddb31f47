"""The disk cache of compiled kernels."""

import contextlib
import hashlib
import logging
import os
import tempfile
from pathlib import Path

import platformdirs

_MOST_BYTES = 512 * 2**20

logger = logging.getLogger("torch_riukf")


def read(key: str) -> bytes | None:
    """The entry under `key`, or None if there is none or it is damaged."""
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
    """Keep `code` if the disk allows. Another process sees all of it or nothing."""
    try:
        home = folder()
        with tempfile.TemporaryDirectory(dir=home) as scratch:
            draft = Path(scratch, key)
            draft.touch(mode=0o600)
            draft.write_bytes(_checksum(key, code) + code)
            draft.replace(home / f"{key}.kernel")
    except OSError as error:
        logger.warning("kernels are not being cached (%s); set RIUKF_CACHE to a folder", error)
        return
    with contextlib.suppress(OSError):  # another process may be pruning too
        _prune(home)


def folder() -> Path:
    """The cache folder. What is in it gets executed, so only its owner may write there."""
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


def _prune(home: Path) -> None:
    entries = sorted(
        ((path.stat(), path) for path in home.glob("*.kernel")), key=lambda e: -e[0].st_mtime
    )
    total = 0
    for info, path in entries:
        total += info.st_size
        if total > _MOST_BYTES:
            path.unlink()
