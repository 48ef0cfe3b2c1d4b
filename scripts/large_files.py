"""Measure the time and memory that large data files take, and how oversized ones are refused.

Each file is read by `aggsim run --check` in a process of its own, so the figures include Python.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

ROWS, CAP = 6_000_000, 10**9
# By kind of file: its dimension, its header, and the row for an index i of n.
KINDS = {
    "points": (2, "x,y\n", lambda i, n: f"{i * 0.618034 % 1:.5f},{i / n:.5f}\n"),
    "density": (
        2,
        "x,y,rho\n",
        lambda i, n: f"{i % 2000 / 2000:.4f},{i // 2000 / 5e3:.4f},{i % 7}\n",
    ),
    "profile": (1, "x,rho\n", lambda i, n: f"{(i / n + 1) ** 2 / 4:.8f},{i % 97 / 10:.2f}\n"),
    "spreadsheet": (2, "\ufeffx;y\r\n", lambda i, n: f"0,{i % 9973:04};0,{i % 99991:05}\r\n"),
    "picked": (1, "Well,Position,Time\n", lambda i, n: f"A{i % 9},{i / n:.8f},{i % 2}\n"),
}
PICKS = {"picked": {"columns": {"x": "Position"}, "time": 1}}


def check(path, dimension, cap=None, **picks):
    """Return the seconds, the peak of memory in bytes, and the message of a refusal."""
    config = path.with_suffix(".yaml")
    keys = {"diffusion": 1, "initial": [{"file": path.name, **picks}], "final_time": 1e-3}
    config.write_text(json.dumps(keys | {"grid": {"domain": [[0, 1]] * dimension, "cells": 32}}))
    limit = cap and (lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)))
    command = [sys.executable, "-m", "aggsim", "run", config, "--check"]
    started = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, preexec_fn=limit
    ) as process:
        said = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - started, peak, said.rpartition(f"{path}: ")[2] * bool(status)


def measure(folder, kind):
    dimension, header, row = KINDS[kind]
    path, figures = folder / "large.csv", []
    for rows in (ROWS // 10, ROWS):
        with path.open("w", encoding="utf-8", newline="") as file:
            file.write(header)
            file.writelines(row(index, rows) for index in range(rows))
        figures.append(check(path, dimension, **PICKS.get(kind, {})))
        assert not figures[-1][2], figures[-1][2]
    (short, _, _), (seconds, peak, _), size = *figures, path.stat().st_size
    print(
        f"{kind:12} {size / 1e6:3.0f} MB: {peak / 1e6:3.0f} MB of memory, {peak / size:.1f} times "
        f"its size; {seconds:.1f} s, {seconds / short:.1f} times a tenth of it"
    )


def refuse(folder):
    text, archive = folder / "huge.csv", folder / "huge.npz"
    with text.open("w") as file:
        file.writelines("0.5,0.5\n" * 10**5 for _ in range(130))
    # 2 GB of zeros, which compress to a few megabytes.
    header = "{'descr': '<f8', 'fortran_order': False, 'shape': (250000000,), }".ljust(117) + "\n"
    with (
        zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zipped,
        zipped.open("x.npy", "w", force_zip64=True) as member,
    ):
        member.write(b"\x93NUMPY\x01\x00\x76\x00" + header.encode())
        for _ in range(200):
            member.write(bytes(10**7))
    for path in (text, archive):
        seconds, peak, said = check(path, 1, CAP)
        assert said
        print(
            f"{path.name} under a cap of 1 GB: {seconds:.1f} s, {peak / 1e6:.0f} MB: {said}", end=""
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for kind in sys.argv[1:] or KINDS:
            measure(Path(name), kind)
        refuse(Path(name))
