"""Base images and wheels for a machine that reaches Debian's packages and PyPI, but no image registry."""

import os
import platform
import shutil
import sys
import tomllib
from pathlib import Path

from tests.compose.stack import run


def can_build() -> bool:
    return shutil.which("debootstrap") is not None and os.geteuid() == 0 and _mirror() is not None


def build_base(image: str, folder: Path, *, label: str) -> None:
    """Make one image that stands in for Python's, Redis's and Mosquitto's. Its children inherit `label`."""
    root = folder / "root"
    packages = "--include=python3-pip,python-is-python3,redis-server,mosquitto,mosquitto-clients"
    run("debootstrap", "--variant=minbase", packages, _suite(), str(root), str(_mirror()))
    for unused in ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale"):
        shutil.rmtree(root / unused)
    # As in the servers' own images; a new volume takes its folder's owner.
    for user, data in [("redis", "/data"), ("mosquitto", "/mosquitto/data")]:
        run("chroot", str(root), "install", "-d", "-o", user, "-g", user, data)
    archive = folder / "root.tar"
    run("tar", "--numeric-owner", "-C", str(root), "-cf", str(archive), ".")
    path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin"
    run("docker", "import", "--change", f"LABEL {label}", "--change", path, str(archive), image)
    shutil.rmtree(root)
    archive.unlink()


def fetch_wheels(project: Path, image: str) -> None:
    """Fill the project's wheels/ with what it takes to build and run it on the image's Python."""
    metadata = tomllib.loads((project / "pyproject.toml").read_text())
    wanted = metadata["build-system"]["requires"] + metadata["project"]["dependencies"]
    # pip judges a requirement's conditions by this Python, and redis-py needs this on Debian 12's 3.11.2.
    wanted.append("async-timeout")
    version = run("docker", "run", "--rm", "--network=none", image, "python", "--version").split()[1]
    options = ["--only-binary=:all:", f"--python-version={version}", f"--dest={project / 'wheels'}"]
    run(sys.executable, "-m", "pip", "download", *options, *wanted)


def _suite() -> str:
    return platform.freedesktop_os_release().get("VERSION_CODENAME", "")


def _mirror() -> str | None:
    """Where this machine's apt gets Debian itself, if it does."""
    if shutil.which("apt-get") is None:
        return None
    filters = ["Origin: Debian", f"Codename: {_suite()}", "Component: main"]
    return next(iter(run("apt-get", "indextargets", "--format", "$(REPO_URI)", *filters).split()), None)
