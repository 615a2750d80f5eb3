"""Debian's packages, unpacked into folders. Nothing is installed on the host, and no package script runs."""

import re
import shutil
import subprocess
from pathlib import Path

SYSTEM = (
    "base-files base-passwd bash busybox-static chrony coreutils dash dbus findutils gpsd grep iproute2 kmod "
    "libc-bin libstdc++6 linuxptp mount netbase procps python3 sed systemd tzdata udev util-linux"
)
HOST_PROGRAMS = {
    "qemu-system-x86_64": "qemu-system-x86",
    "gcc-12": "gcc-12",
    "make": "make",
    "mke2fs": "e2fsprogs",
    "fakeroot": "fakeroot",
    "xz": "xz-utils",
}


class BuildError(Exception):
    """The machine cannot be built. The message says what to do."""


def run(*command, text=True, **options):
    """Run a command for at most 20 minutes, and return its output."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=text, timeout=1200, **options)
    if done.returncode != 0:
        raise BuildError(f"{' '.join(words)} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}")
    return done.stdout


def check_host():
    """Raise BuildError unless this host can build and run the machine."""
    release = Path("/etc/debian_version")
    if not release.exists() or not release.read_text().startswith("12."):
        raise BuildError("the host must be Debian 12, whose packages make the guest; a container will do")
    if run("dpkg", "--print-architecture").strip() != "amd64":
        raise BuildError("the host must be amd64, because it compiles for the guest")
    missing = [package for program, package in HOST_PROGRAMS.items() if shutil.which(program) is None]
    if not Path("/usr/lib/python3.11/ensurepip").exists():
        missing.append("python3-venv")
    if missing:
        raise BuildError(f"programs are missing: apt-get install --no-install-recommends {' '.join(missing)}")


def kernel_release():
    """Return the release of the newest 6.12 kernel that apt knows, as `uname -r` prints it."""
    listing = run("apt-cache", "depends", "?exact-name(linux-image-6.12-amd64)")
    found = re.search(r"Depends: linux-image-(\S+)", listing)
    if found is None:
        raise BuildError("apt knows no linux-image-6.12-amd64: add bookworm-security, and run apt-get update")
    return found[1]


def unpack_system(root, downloads):
    """Unpack the guest's programs and all that they depend on."""
    for name in ("bin", "sbin", "lib", "lib64"):
        (root / "usr" / name).mkdir(parents=True)
        (root / name).symlink_to(f"usr/{name}")
    # With an empty list of installed packages, apt names every dependency.
    plan = run(
        *("apt-get", "install", "--simulate", "--no-install-recommends"),
        *("-o", "Dir::State::status=/dev/null", "-o", "Dir::Cache::pkgcache="),
        *SYSTEM.split(),
    )
    packages = re.findall(r"^Inst (\S+)", plan, re.MULTILINE)
    # apt would not install timesyncd beside chrony.
    unpack([*packages, "systemd-timesyncd"], root, downloads)


def unpack(packages, folder, downloads):
    """Unpack the named packages, without their dependencies."""
    folder.mkdir(parents=True, exist_ok=True)
    downloads.mkdir(parents=True, exist_ok=True)
    run("apt-get", "download", *packages, cwd=downloads)
    archive = downloads / "contents.tar"
    for package in packages:
        newest = max(downloads.glob(f"{package}_*.deb"), key=lambda path: path.stat().st_mtime)
        with archive.open("wb") as file:
            subprocess.run(["dpkg-deb", "--fsys-tarfile", newest], stdout=file, check=True, timeout=1200)
        run("tar", "-xf", archive, "-C", folder, "--keep-directory-symlink", "--no-same-owner")
    archive.unlink()
