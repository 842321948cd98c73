"""Which files are ours. Nothing else is ever replaced or deleted, by any command.

A file is ours if what is in it shows that we wrote it: a folder's record (report.json or
summary.json) and a model by their fields, and any other result by its checksum in that record.
A link is never ours, nor is what lies behind one. Release 0.1.0 kept no checksums, so its files
are known by their names, times and first bytes. A hidden folder of unfinished work is ours if it
holds only names that its run declared, or files with their checksums.
"""

import hashlib
import json
import os
import re
import shutil
import zipfile
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from rpca_cli.errors import OutputError

REPORT, SUMMARY = "report.json", "summary.json"
CHECKSUMS = "sha256"
# In a folder of unfinished work: the names that its run declared, a line for each.
DECLARED = ".rpca-files"
ANIMALS_TABLE = "animals.csv"
# The folders among the results. They may hold other people's files too.
CLIPS = "clips"
MASKS = "masks"
RESULT_FOLDERS = (CLIPS, MASKS)
# The pictures of a ProRes file, while they are given their sound.
SILENT_PRORES = "foreground_prores.silent.mov"

# Besides `schema_version` and `files`, a record has one of these sets of fields.
_RECORD_FIELDS = {
    REPORT: [
        {"rpca_version", "input", "settings", "timings"},
        {"input", "truth", "rows", "warnings"},
        {"experiment", "quick", "paper", "rows"},
    ],
    SUMMARY: [{"rpca_version", "done", "skipped", "failed"}],
}
_VIEWS = "(background|foreground|mask|overlay|side-by-side|residual)"
# For files with no checksum and no list of names: those of releases 0.1.0 and 0.2.0, and how they
# begin, with our encoders' settings where they show. A new output needs no line here.
_OPENINGS = {
    rf"({_VIEWS}|input)\.mp4": rb"....ftyp.*? stitchable=1 ",
    r"foreground_alpha\.mov": rb"....ftypqt",
    rf"{_VIEWS}\.mkv": rb"\x1aE\xdf\xa3.{,4096}?FFV1",
    rf"{_VIEWS}\.tif": rb"II\+|MM\0\+",
    r"background\.png": rb"\x89PNG(?>.*?IDAT).[\0-\x3f]",
    r"panorama(_\d+)?\.png": rb"\x89PNG",
    r"(comparison|plot)\.png": rb"\x89PNG.{,99}Matplotlib",
    r"(factors|sparse)\.npz": rb"PK",
    r"(low_rank|sparse)\.npy": rb"\x93NUMPY",
    r"(report|index)\.html": rb"<!doctype html>.*?\xc2\xb7 rpca</title>",
    r"(frames|part)\.csv": rb"frame,time,foreground_fraction\s",
    r"(events|part)\.json": rb'\{\s+"(schema_version|first)"',
    r"summary\.csv": rb"input,output,status,frames,motion,peak_motion,",
    r"comparison\.csv": rb"method,seconds,solve_seconds,",
    r"rows\.csv": rb"(\xef\xbb\xbf)?row,score,is_outlier\s",
    r"outliers\.csv": rb"(\xef\xbb\xbf)?row,column,value,expected,score\s",
    # It opens as the user's table does. Release 0.1.0 never wrote one, so a checksum must tell.
    r"cleaned\.csv": rb"(?!)",
    r"table\.csv": rb"[^\n]*,",
    r"table\.md": rb"In the paper: ",
    r"\d{4,}_\d{2,}h\d\dm\d\ds(\.silent)?\.mp4": rb"....ftyp",
    r"events\.edl": rb"TITLE: ",
    r"boxes\.csv": rb"frame,time,id,x,y,width,height\s",
}
# An MP4's index comes first, and this holds that of a day's video.
_OPENING_BYTES = 1 << 25
# The record is written last, but a copy may have given the files new times in any order.
_SECONDS_TO_COPY = 300
_WORKING_NAMES = (
    r"(report|summary)\.json|part\.jsonl|video\.mp4|truth\.mkv|\.rpca-lock|\.obsolete"
    r"|bin\d{6,}\.png"
)
# What macOS, Windows and NFS put beside any file.
_SYSTEM_NAMES = r"\._.*|\.DS_Store|Thumbs\.db|\.nfs[0-9a-f]+"


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_record(path: Path) -> dict[str, Any] | None:
    """The contents of a report.json or summary.json, if it is one of ours."""
    try:
        record = json.loads(path.read_bytes()) if _is_plain_file(path) else None
    except (OSError, ValueError, RecursionError):
        return None
    is_ours = (
        isinstance(record, dict)
        and "schema_version" in record
        and isinstance(record.get("files"), list)
        and isinstance(record.get(CHECKSUMS, {}), dict)
        and any(fields <= record.keys() for fields in _RECORD_FIELDS[path.name])
    )
    return record if is_ours else None


def our_results(folder: Path, record_name: str) -> set[Path]:
    """The record in `folder`, and those of its files that are still as we wrote them."""
    record = read_record(folder / record_name)
    checksums = (record or {}).get(CHECKSUMS)
    if checksums is not None:
        names = list(checksums)
    elif record_name == SUMMARY:
        # These open unmistakably, and release 0.1.0 wrote them ahead of their record.
        names = ["index.html", "summary.csv"]
    else:
        names = record["files"] if record else []
    listed = [folder / name for name in names if isinstance(name, str) and _is_in(folder, name)]
    ours = {path for path in listed if _is_unchanged(path, folder / record_name, checksums)}
    return ours | ({folder / record_name} if record else set())


def _is_in(folder: Path, name: str) -> bool:
    for inner in RESULT_FOLDERS:
        if name == f"{inner}/{Path(name).name}":
            return not (folder / inner).is_symlink()
    return name == Path(name).name


def _is_unchanged(path: Path, record: Path, checksums: dict[str, str] | None) -> bool:
    opening = next((v for k, v in _OPENINGS.items() if re.fullmatch(k, path.name)), None)
    if not _is_plain_file(path) or (opening is None and checksums is None):
        return False
    if path.stat().st_size == 0:
        # A crash or a failed copy has emptied it, and there is nothing left to lose.
        return True
    if checksums is not None:
        return checksum(path) == checksums[path.relative_to(record.parent).as_posix()]
    assert opening is not None
    if record.exists() and path.stat().st_mtime > record.stat().st_mtime + _SECONDS_TO_COPY:
        return False
    with path.open("rb") as file:
        return re.match(opening, file.read(_OPENING_BYTES), re.DOTALL) is not None


def is_our_model(path: Path) -> bool:
    import numpy as np

    if not _is_plain_file(path):
        return False
    try:
        with zipfile.ZipFile(path) as archive, archive.open("header.npy") as member:
            header = json.loads(str(np.lib.format.read_array(member, allow_pickle=False)))
            return any(
                {"model_version", "frames", last} <= set(header)
                for last in ("tolerance", "contrast")
            )
    except Exception:
        # Other people's files fail these readers with every kind of exception.
        return False


def check_replaceable(
    paths: Iterable[Path], ours: Collection[Path], overwrite: bool, inputs: Iterable[Path] = ()
) -> None:
    """Refuse unless each path is free, or is ours, is not being read, and may be overwritten."""
    existing = sorted(path for path in paths if os.path.lexists(path))
    if not existing:
        return
    read = {_identity(path) for path in inputs} - {None}
    for path in existing:
        if _identity(path) in read:
            raise OutputError(f"The output {path} would replace an input. Choose another place.")
    for path in existing:
        if path not in ours:
            raise _refusal(path)
    if not overwrite:
        raise OutputError(f"{existing[0]} exists. Add --overwrite, or choose another place.")


def check_result_folder(path: Path) -> None:
    if os.path.lexists(path) and (path.is_symlink() or not path.is_dir()):
        raise _refusal(path)


def check_lock(path: Path) -> None:
    """Taking a lock empties its file, and ours are empty."""
    if os.path.islink(path) or os.path.isdir(path):  # noqa: PTH112, PTH114
        raise _refusal(path)
    try:
        if path.stat().st_size:
            raise _refusal(path)
    except FileNotFoundError:
        return


def stranger_in(working: Path) -> Path | None:
    """Something that is not ours in a hidden working folder, or in the place of one."""
    if not os.path.lexists(working):
        return None
    if working.is_symlink() or not working.is_dir():
        return working
    known = "|".join([*_OPENINGS, _WORKING_NAMES, re.escape(SILENT_PRORES), _SYSTEM_NAMES])
    for path in working.rglob("*"):
        if path.is_symlink():
            return path
        if path.is_file() and not (re.fullmatch(known, path.name) or _is_accounted_for(path)):
            return path
    return None


def _is_accounted_for(path: Path) -> bool:
    declared = path.with_name(DECLARED)
    if _is_plain_file(declared):
        return path.name in (DECLARED, *declared.read_text("utf-8", "replace").splitlines())
    return path in our_results(path.parent, REPORT)


def check_working_folder(working: Path) -> None:
    if (stranger := stranger_in(working)) is not None:
        raise _refusal(stranger)


def remove_working_folder(working: Path) -> None:
    """Remove one that an earlier run or another process made, unless it holds more than ours."""
    if stranger_in(working) is None:
        shutil.rmtree(working, ignore_errors=True)


def _refusal(path: Path) -> OutputError:
    if path.is_symlink() or path.is_dir():
        what = "is a link" if path.is_symlink() else "is a folder"
    else:
        what = "was not written by rpca, or has been changed since"
    return OutputError(f"{path} {what}, so it is not replaced. Move it, or choose another place.")


def _is_plain_file(path: Path) -> bool:
    return not path.is_symlink() and path.is_file()


def _identity(path: Path) -> tuple[int, int | str] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    # Some network disks on Windows number every file 0.
    return status.st_dev, status.st_ino or os.path.realpath(path)
