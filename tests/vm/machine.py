"""Builds the guest from Debian's packages, and runs it.

The guest's disk is a file that qemu maps as memory, and never writes. Its clock counts instructions, one
to a nanosecond. So its timing holds to microseconds however busy the host is.
A folder shared over 9p carries the job in and the results out.
"""

import hashlib
import os
import shutil
import subprocess
import zlib
from pathlib import Path

from tests.vm import debian
from tests.vm.debian import run

HERE = Path(__file__).resolve().parent
PROJECT = HERE.parent.parent
CACHE = PROJECT / ".vm"
DOWNLOADS = CACHE / "downloads"
KERNEL = CACHE / "kernel"
ROOT = CACHE / "root"
SHARE = CACHE / "share"
VENV = ROOT / "opt/synchrod"
PACKAGES = VENV / "lib/python3.11/site-packages"

# Debian's kernel is built without these two.
DRIVER_SOURCES = ("drivers/iio/adc/ti-ads131e08.c", "drivers/pps/clients/pps-gpio.c")
BOOT_MODULES = ("nfit", "nd_pmem", "crc32c_generic", "ext4", "9pnet_virtio", "9p")
OTHER_MODULES = (
    "drivers/iio drivers/acpi/nfit drivers/nvdimm drivers/net/ethernet/intel/e1000 drivers/usb/class "
    "drivers/usb/serial drivers/usb/common drivers/usb/core drivers/usb/gadget "
    "fs/9p fs/configfs fs/ext4 fs/jbd2 fs/netfs net/9p lib crypto"
)
# Without norandmaps, qemu would translate every program anew each time that it starts.
KERNEL_ARGUMENTS = (
    "console=ttyS0 quiet panic=-1 preempt=full net.ifnames=0 tsc=reliable "
    "norandmaps mitigations=off init_on_alloc=0 transparent_hugepage=never cryptomgr.notests "
    "systemd.setenv=NUMBA_CPU_NAME=generic systemd.mask=systemd-journal-flush.service"
)


def build():
    """Bring the kernel, the initrd and the disk up to date."""
    debian.check_host()
    release = debian.kernel_release()
    recipe = release + (HERE / "debian.py").read_text()
    _once("kernel", recipe, lambda: _unpack_kernel(release))
    _once("system", recipe + (PROJECT / "pyproject.toml").read_text(), _make_system)
    _once(
        "modules",
        _stamp("system") + OTHER_MODULES + (HERE / "board.c").read_text(),
        lambda: _make_modules(release),
    )
    _make_initrd(release)
    _once("disk", _stamp("modules") + _product_digest(), _make_disk)


def _stamp(step):
    path = CACHE / f"{step}.stamp"
    return path.read_text() if path.exists() else ""


def _once(step, inputs, make):
    """Call `make`, unless it has succeeded with the same inputs."""
    digest = hashlib.sha256(inputs.encode()).hexdigest()
    if _stamp(step) != digest:
        print(f"Building the {step}", flush=True)
        (CACHE / f"{step}.stamp").unlink(missing_ok=True)
        make()
        (CACHE / f"{step}.stamp").write_text(digest)


def _empty(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def _product_digest():
    digest = hashlib.sha256()
    for package in ("c37118", "synchrod", "pmud", "pdcd"):
        for path in sorted((PROJECT / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _unpack_kernel(release):
    version = release.removesuffix("-amd64")
    headers = [f"linux-headers-{release}", f"linux-headers-{version}-common", f"linux-kbuild-{version}"]
    debian.unpack([f"linux-image-{release}", *headers, "linux-source-6.12"], _empty(KERNEL), DOWNLOADS)
    sources = [f"linux-source-6.12/{path}" for path in DRIVER_SOURCES]
    archive = KERNEL / "usr/src/linux-source-6.12.tar.xz"
    run("tar", "-xf", archive, "-C", KERNEL, "--occurrence", "--transform=s,.*/,,", *sources)


def _make_system():
    debian.unpack_system(_empty(ROOT), DOWNLOADS)
    # The host's Debian has the same Python at the same path as the guest's.
    run("/usr/bin/python3", "-m", "venv", VENV)
    _pip_install(f"{PROJECT}[parquet,plot]")


def _pip_install(*arguments):
    run(VENV / "bin/python", "-I", "-m", "pip", "install", *arguments)


def _make_modules(release):
    work = _empty(CACHE / "modules")
    sources = [HERE / "board.c", *(KERNEL / Path(path).name for path in DRIVER_SOURCES)]
    for source in sources:
        shutil.copy(source, work)
    (work / "Kbuild").write_text("".join(f"obj-m += {source.stem}.o\n" for source in sources))
    headers = KERNEL / f"usr/src/linux-headers-{release}"
    common = KERNEL / f"usr/src/linux-headers-{release.removesuffix('-amd64')}-common"
    (headers / "Makefile").write_text(f"include {common}/Makefile\n")
    run("make", "-C", headers, f"M={work}", "CONFIG_DEBUG_INFO_BTF_MODULES=", "modules")

    shipped = KERNEL / "lib/modules" / release
    installed = _empty(ROOT / "usr/lib/modules" / release)
    for folder in OTHER_MODULES.split():
        shutil.copytree(shipped / "kernel" / folder, installed / "kernel" / folder)
    for path in [*shipped.glob("modules.*"), *shipped.glob("kernel/fs/mbcache.ko*"), *work.glob("*.ko")]:
        shutil.copy(path, installed)
    _kmod("depmod", "--basedir", ROOT, release)


def _kmod(tool, *arguments):
    """Run one of the guest's module tools on the host, which need not have them."""
    libraries = {"LD_LIBRARY_PATH": str(ROOT / "usr/lib/x86_64-linux-gnu")}
    return run(tool, *arguments, executable=ROOT / "usr/bin/kmod", env=libraries)


def _make_initrd(release):
    tree = _empty(CACHE / "initrd")
    (tree / "bin").mkdir()
    (tree / "modules").mkdir()
    shutil.copy(ROOT / "bin/busybox", tree / "bin")
    shutil.copy(HERE / "files/init", tree)
    plan = _kmod("modprobe", "-d", ROOT, "-S", release, "--show-depends", "--all", *BOOT_MODULES)
    modules = dict.fromkeys(line.split()[1] for line in plan.splitlines() if line.startswith("insmod"))
    for number, module in enumerate(modules):
        contents = run("xz", "--decompress", "--force", "--stdout", module, text=False)
        (tree / f"modules/{number:02}.ko").write_bytes(contents)
    names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    run(tree / "bin/busybox", "cpio", "-o", "-H", "newc", "-F", CACHE / "initrd.cpio", input=names, cwd=tree)
    shutil.copy(KERNEL / f"boot/vmlinuz-{release}", CACHE / "vmlinuz")


def _make_disk():
    _pip_install("--no-deps", "--force-reinstall", PROJECT)
    for name in ("pmud", "pdcd"):
        script = VENV / "bin" / name
        script.write_text(script.read_text().replace(str(ROOT), ""))
    _compile_estimator()
    run("/usr/bin/python3", "-m", "compileall", "-q", ROOT / "usr/lib/python3.11", PACKAGES / "pmud")
    (ROOT / "share").mkdir(exist_ok=True)
    disk = CACHE / "disk.img"
    disk.unlink(missing_ok=True)
    # Under fakeroot every file belongs to root.
    run("fakeroot", "mke2fs", "-q", "-t", "ext4", "-O", "^has_journal", "-d", ROOT, disk, "1536M")


def _compile_estimator():
    """Fill pmud's cache on the host, because compiling takes many minutes in the guest."""
    # Numba knows a source by its time, of which the disk keeps only whole seconds.
    for path in (PACKAGES / "pmud").rglob("*.py"):
        time = zlib.crc32(path.read_bytes()) % 10**9
        os.utime(path, (time, time))
    compiled = CACHE / "numba"
    variables = {"NUMBA_CACHE_DIR": str(compiled), "NUMBA_CPU_NAME": "generic"}
    run(VENV / "bin/python", "-I", "-m", "pmud", "estimators", "p", env=variables)
    # It names each folder of the cache by a hash of the source's folder, which differs in the guest.
    cache = _empty(ROOT / "var/cache/pmud")
    for folder in {path.parent for path in (PACKAGES / "pmud").rglob("*.py")}:
        on_host = compiled / _numba_name(folder)
        if on_host.exists():
            shutil.copytree(on_host, cache / _numba_name("/" / folder.relative_to(ROOT)))


def _numba_name(folder):
    return f"{folder.name}_{hashlib.sha1(bytes(folder)).hexdigest()}"


def boot(job, limit):
    """Start the guest on a shell command, and return qemu's process. It ends within `limit` seconds."""
    _empty(SHARE)
    for folder in ("config", "deploy", "tests/support", "tests/vm"):
        shutil.copytree(PROJECT / folder, SHARE / "project" / folder, ignore=shutil.ignore_patterns("*.pyc"))
    run("gcc-12", "-nostdlib", "-static", "-o", SHARE / "project/spin", HERE / "files/spin.s")
    (SHARE / "job").write_text(job + "\n")
    size = (CACHE / "disk.img").stat().st_size
    # qemu's threads wake each other at every timer, which is much cheaper on one processor.
    command = f"""
        timeout --kill-after=5 {limit} taskset --cpu-list {max(os.sched_getaffinity(0))} chrt --batch 0
        qemu-system-x86_64 -nodefaults -display none -no-reboot -serial file:share/console.log
        -accel tcg -icount shift=0,sleep=off -rtc clock=vm -cpu Nehalem
        -machine pc,nvdimm=on -m 1536M,slots=1,maxmem=4G
        -object memory-backend-file,id=disk,mem-path=disk.img,size={size},share=off -device nvdimm,memdev=disk
        -virtfs local,path=share,mount_tag=share,security_model=none
        -netdev hubport,id=first,hubid=0 -device e1000,netdev=first,romfile=
        -netdev hubport,id=second,hubid=0 -device e1000,netdev=second,romfile=
        -kernel vmlinuz -initrd initrd.cpio -append
    """
    with (SHARE / "qemu.log").open("w") as log:
        return subprocess.Popen(
            [*command.split(), KERNEL_ARGUMENTS], cwd=CACHE, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
